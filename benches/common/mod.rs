//! What the benchmarks of whole programs run, and on what.

pub mod tools;
pub mod trees;
