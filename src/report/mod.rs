//! Turns results into pictures and tables.

mod axis;
mod charts;
pub mod comparison;
mod page;
mod slices;
mod verdict;

pub use charts::convergence;
pub use page::render;

pub const FILE: &str = "report.html";

/// A number with at most this many significant digits, with an exponent if it is very large or small.
pub fn significant(value: f64, digits: usize) -> String {
    let rounded: f64 = format!("{value:.*e}", digits - 1).parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..1e7).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}
