//! Manages the build folder, in which `mamtest build` keeps its copy of a tree from one build to the
//! next.
//!
//! The diagram shows how data flows between the modules. It starts from the record of the previous
//! build and a listing of the source files.
//!
//! ```text
//! record + listing -> changes -> plan -> update -> build -> half_made
//!                                                    |
//!                           each run's survey -> server -> checker, with the ledger
//! ```
//!
//! Before a build, `update` copies each changed file from the user's source folder and gives it a
//! modification time (mtime) later than that of every output. During the build, `checker` handles the
//! changes that mtimes cannot show, such as a changed action.
//!
//! These terms are used throughout:
//!
//! - The *tree* is the user's source folder, and the *copy* is its counterpart in the build folder.
//! - An *output* is a file that a build has written. A *side output* is one that is no rule's target.
//! - A *user's file* is a file in the copy that the user has created or edited there.
//! - A *fresh copy* has no outputs. Every later build must give the same result as a fresh copy.
//! - A *run* is one invocation of `mamake` by the build command.
//! - A *survey* is a dry run of the reference that lists the rules and the scripts of one run.
//! - The *ledger* records which script has made each target.
//! - A *stamp* is the metadata of a file: its mode, size, inode, mtime and ctime.
//! - To *set a file aside* is to move it into `.mamtest-aside` instead of deleting it.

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
