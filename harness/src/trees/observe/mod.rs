//! Finds out what each action of a serial build does to files, keeps copies of its outputs, and
//! restores them later. Both `deps` and replay use this module. Data flows through it as follows:
//!
//! ```text
//! journal -> recorder -> events, files (links), reuse -> restore, history
//! ```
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
