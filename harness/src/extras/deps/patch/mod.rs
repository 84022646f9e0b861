//! Finds edits of the Mamfiles that fix the findings of `deps`, and verifies them with trial builds.
//!
//! `search` looks for the largest patch that works. For each attempt, `plan` chooses the prerequisites
//! to add, `edits` writes them as Mamfile lines, `diff` applies those lines, and `proof` builds with
//! them.
//!
//! These terms are used throughout:
//!
//! - A *need* is a defect that the patch should fix.
//! - An *addition* is one prerequisite to add to one rule. That rule is its *site*.
//! - An *edit* is the text that is inserted at one place in a Mamfile.
//! - A *round* is one reading of a block. A block in a loop or in a shared include has several.
//! - The *proof* is the set of trial builds that the edits must pass before they are offered.

mod cost;
mod diff;
mod edit;
mod edit_sites;
mod edits;
mod mamfiles;
mod plan;
mod proof;
mod rounds;
mod search;
mod spelling;
mod unwritten;

pub use plan::{EditStyle, Need, Needs};
pub use search::{Patch, find};
