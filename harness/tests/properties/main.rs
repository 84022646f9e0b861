//! Property tests, which check general rules of the language and of the commands on generated input.

mod build_edited_mamfiles;
mod builds;
mod expansion;
mod interruption;
mod project;
mod seeds;
#[path = "../cli/threads.rs"]
mod threads;

use seeds::{let_children_be_interrupted, seeded};
