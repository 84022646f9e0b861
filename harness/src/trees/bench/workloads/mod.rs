//! The workloads, which are generated builds that `mamtest bench` times when it is given no tree.
//! `cargo bench` uses them too.
//!
//! ```text
//! catalogue (shapes, objects, ksh_shape) -> project -> runner -> report
//! ```

pub mod catalogue;
mod ksh_shape;
pub mod objects;
pub mod project;
pub mod report;
pub mod runner;
mod shapes;
