//! Laws of the language and of the commands, tried on generated input.

mod builds;
mod build_edited_mamfiles;
mod expansion;
mod project;
mod seeds;
#[path = "../cli/threads.rs"]
mod threads;

use seeds::{let_children_be_interrupted, seeded};
