//! The language, as `docs/spec.md` defines it. The first comment of each module names its clauses.
//!
//! Start at `interpreter`, which takes each line to the method for its command.

mod actions;
mod ages;
mod attributes;
mod bind;
mod blocks;
pub mod build;
pub mod command;
pub mod dialect;
pub mod expansion;
mod failure;
pub mod hooks;
mod include;
pub mod input;
pub mod interpreter;
pub mod lines;
mod loops;
mod memory;
pub mod options;
mod parallel;
mod probe;
pub mod recursion;
mod reference;
pub mod rules;
mod shell;
mod shim;
mod state;
pub mod variables;
pub mod viewpath;
