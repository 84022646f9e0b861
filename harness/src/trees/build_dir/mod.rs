//! The folder in which `mamtest build` keeps its copy of a tree, from one build to the next.
//!
//! ```text
//! record + listing -> changes -> plan (by the roles that Mamfiles give to files) -> update -> build
//! ```

mod build;
mod changes;
mod folder;
mod open;
mod outline;
mod plan;
mod record;
mod roles;
mod update;
mod watchdog;

pub use folder::ACTIONS;
pub use open::{BuildDir, lock};
pub use record::{SECOND, Stamp, StoredPath, Time, digest_of, digest_of_bytes};
