//! Finds out what each action of a serial build does to files, keeps its outputs, and restores them.
//! `deps` and replay both use it.
//!
//! ```text
//! journal -> recorder -> events, files (links), reuse -> restore, history
//! ```
//!
//! Only the watching of files needs Linux.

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
