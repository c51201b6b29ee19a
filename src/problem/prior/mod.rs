//! What a config leaves open of its prior: the level of log k, and where a fit starts.

pub(super) mod level;
pub mod scan;
pub mod start;
