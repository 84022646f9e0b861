//! Judges implementations on cases.
//!
//! ```text
//! suite -> case -> play (in a sandbox) -> judge -> verdict (under a profile) -> report
//! ```

pub mod case;
mod curriculum;
pub mod export;
pub mod history;
pub mod judge;
mod pattern;
pub mod play;
pub mod profile;
pub mod recording;
pub mod report;
pub mod sandbox;
pub mod spec;
pub mod suite;
pub mod verdict;
