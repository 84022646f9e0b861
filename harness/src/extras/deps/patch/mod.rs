//! Mends what `deps` has found, by edits that it has proved.
//!
//! ```text
//! search -> plan (sites, spelling) -> edits (rounds) -> diff -> proof (cost)
//! ```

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
