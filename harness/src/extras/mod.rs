//! The extras: commands that go beyond testing and timing an implementation. The core does not
//! depend on anything here. See `docs/architecture.md`.
//!
//! - `build_dir` and `survey` implement `mamtest build`.
//! - `deps`, `races` and `bundle` implement the commands of those names.

pub mod build_dir;
pub mod bundle;
pub mod deps;
pub mod races;
pub mod survey;
