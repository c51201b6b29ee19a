//! Settings and small problems that the unit tests share.
