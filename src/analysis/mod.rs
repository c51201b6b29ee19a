//! Questions to a problem or a result: checks, diagnostics, the verdict, queries and design.

pub mod answer;
pub mod check;
pub mod design;
pub mod diagnostics;
pub mod export;
mod parameters;
pub mod prediction;
pub mod query;
mod run;
mod summary;
#[cfg(test)]
mod tests;
pub mod verdict;

pub use run::complete;
