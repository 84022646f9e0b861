//! Builds a copy, and finds out what each action does to files.
//!
//! ```text
//! builder -> watch -> recorder -> events, files, reuse -> history
//! ```

mod builder;
mod events;
mod files;
mod history;
mod recorder;
mod reuse;
mod watch;

pub use builder::Builder;
