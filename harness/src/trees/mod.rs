//! Builds copies of a user's source tree, in order to compare implementations on it and to time them.
//! This is the core behind `mamtest compare` and `bench`. See `docs/trees.md`.
//!
//! A *build* is one execution of the tree's build command. A *run* is one invocation of the
//! implementation of `mamake`, so a recursive build has many runs.

pub mod action_text;
pub mod bench;
pub mod bootstrap;
pub mod clean_builds;
pub mod compare;
pub mod copy;
mod hang;
pub mod lock;
pub mod observe;
mod processes;
pub mod relay;
mod relocation;
pub mod replay;
mod run_cost;
mod shell_log;
pub mod snapshot;
pub mod stamp;
pub mod timeline;
pub mod tree_copy;
mod wrappers;
