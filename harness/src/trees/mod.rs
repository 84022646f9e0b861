//! Examines a user's tree, in copies that a `tree_copy` builds. See `docs/trees.md`.

pub mod action_text;
pub mod bench;
pub mod bootstrap;
pub mod build_dir;
mod clean_builds;
pub mod compare;
mod copy;
pub mod deps;
mod hang;
mod observe;
mod processes;
pub mod races;
pub mod relay;
mod relocation;
pub mod replay;
mod run_cost;
mod shell_log;
mod snapshot;
pub mod survey;
pub mod timeline;
pub mod tree_copy;
mod wrappers;
