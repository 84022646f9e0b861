//! Laws of the language and of the commands, tried on generated input.

mod builds;
mod edited_mamfiles;
mod expansion;
mod project;
mod seeds;

use seeds::{let_children_be_interrupted, seeded};
