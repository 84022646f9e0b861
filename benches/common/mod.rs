//! The build tools that the whole-program benchmarks run, and the trees that those tools build.

pub mod tools;
pub mod trees;
