//! The options and the output of the commands that `crate::extras` implements.

pub mod build;
pub mod bundle;
pub mod deps;
mod deps_report;
pub mod races;
