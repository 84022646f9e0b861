//! Finds out what each action of a serial build does to files, keeps copies of its outputs, and
//! restores them later. Both `deps` and replay use this module. Its parts are:
//!
//! - `journal` reads the reference interpreter's reports of when each action starts and ends.
//! - `recorder` finds out what happened to files meanwhile, with `events`, `files` and `links`.
//! - `history` stores what each action has read and written.
//! - `reuse` decides whether an action would do the same as in an earlier build.
//! - `restore` puts the stored outputs of an action back into the tree.
//!
//! Only the parts that watch files need Linux, because they use inotify.

pub mod clock;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod events;
#[cfg(any(target_os = "linux", target_os = "android"))]
pub mod files;
pub mod history;
pub mod journal;
#[cfg(any(target_os = "linux", target_os = "android"))]
pub mod links;
pub mod names;
#[cfg(any(target_os = "linux", target_os = "android"))]
pub mod recorder;
pub mod restore;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod reuse;
pub mod usage;
