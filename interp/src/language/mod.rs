//! The MAM language, as `docs/spec.md` defines it.
//!
//! Start at `interpreter`, which reads each line and calls the method for its command. To find the
//! code for a clause of the specification, search for the clause's name. A comment gives that name
//! on the function or branch that implements the clause.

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
