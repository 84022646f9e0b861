//! The folder in which `mamtest build` keeps its copy of a tree, from one build to the next.
//!
//! ```text
//! record + listing -> changes -> plan -> update -> build -> half_made
//!                                                    |
//!                           each run's survey -> server -> checker, with the ledger
//! ```
//!
//! The update deals with files: a changed one is dated later than every product. The checker deals
//! with what no date can tell, such as a changed action.

mod aside;
mod build;
mod changes;
mod checker;
mod folder;
mod half_made;
mod ledger;
mod open;
mod plan;
mod record;
mod server;
mod update;
mod watchdog;

#[cfg(any(target_os = "linux", target_os = "android"))]
pub use folder::ACTIONS;
pub use open::BuildDir;
