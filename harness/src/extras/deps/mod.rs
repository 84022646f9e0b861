//! Implements `mamtest deps`, which finds missing dependencies. It compares what the actions of one
//! serial build read and write with what the Mamfiles declare. See `docs/trees.md`.
//!
//! ```text
//! builder -> watch -> build_log -> analysis (races) -> patch -> examine -> finding
//! ```
//!
//! A *run* is one invocation of the reference. The *journal* is the stream of records in which the
//! reference reports its rules and actions. A *defect* is a problem that the analysis of one run has
//! found, and a *finding* is a defect as it is reported, with names and paths in place of ids.

// File accesses can be watched only on Linux. On other systems the remaining modules still compile, but
// nothing calls them.
#![cfg_attr(not(any(target_os = "linux", target_os = "android")), allow(dead_code))]

pub mod accepted;
mod analysis;
mod build_log;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod builder;
mod defect;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod examine;
pub mod finding;
mod folders;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod patch;
mod paths;
mod races;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod watch;

#[cfg(any(target_os = "linux", target_os = "android"))]
pub use examine::examine;

#[cfg(not(any(target_os = "linux", target_os = "android")))]
pub fn examine(
    _: crate::trees::tree_copy::TreeCopy,
    _: Option<&std::path::Path>,
    _: bool,
    _: impl FnMut(&finding::Finding) -> bool,
) -> anyhow::Result<finding::Examination> {
    anyhow::bail!("deps needs Linux's inotify, which this system lacks; 'mamtest races' works here")
}
