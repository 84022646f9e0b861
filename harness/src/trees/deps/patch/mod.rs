//! Mends what `deps` has found, by edits that it has proved.
//!
//! ```text
//! search -> plan (hosts, spelling) -> edits (rounds) -> diff -> proof (cost)
//! ```

mod cost;
mod diff;
mod edits;
mod hosts;
mod mamfiles;
mod plan;
mod proof;
mod rounds;
mod search;
mod spelling;

pub use plan::{Manner, Need};
pub use search::{Patch, find};
