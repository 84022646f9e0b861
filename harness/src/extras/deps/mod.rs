//! Holds what the actions of one serial build read and write against what is declared.
//! See `docs/trees.md`.
//!
//! ```text
//! builder -> watch -> build_log -> survey (races) -> patch -> examine -> finding
//! ```

// Only the watching needs Linux, but without it the rest has no use.
#![cfg_attr(not(any(target_os = "linux", target_os = "android")), allow(dead_code))]

pub mod accepted;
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
mod survey;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod watch;

#[cfg(any(target_os = "linux", target_os = "android"))]
pub use examine::examine;

#[cfg(not(any(target_os = "linux", target_os = "android")))]
pub fn examine(
    _: super::tree_copy::TreeCopy,
    _: Option<&std::path::Path>,
    _: bool,
    _: impl FnMut(&finding::Finding) -> bool,
) -> anyhow::Result<finding::Examination> {
    anyhow::bail!("deps needs Linux's inotify, which this system lacks; 'mamtest races' works here")
}
