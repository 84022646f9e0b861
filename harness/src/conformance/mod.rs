//! Judges implementations on cases.
//!
//! ```text
//! suite -> candidate -> play (in a sandbox) -> judge -> excuse (by a profile) -> verdict -> report, revision
//! ```

pub mod bundle;
pub mod candidate;
pub mod case;
mod curriculum;
pub mod deviations;
mod excuse;
pub mod export;
pub mod history;
pub mod judge;
mod needs;
mod pattern;
mod pin;
pub mod play;
pub mod profile;
pub mod profile_text;
pub mod recording;
pub mod report;
pub mod revision;
pub mod sandbox;
pub mod sanitizer;
pub mod spec;
pub mod suite;
pub mod terms;
pub mod verdict;
