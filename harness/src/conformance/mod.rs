//! Judges implementations on cases.
//!
//! ```text
//! suite -> candidate -> case_run (in a sandbox) -> judge -> expected_failure (by a profile) -> verdict -> report, revision
//! ```

pub mod candidate;
pub mod case;
pub mod case_run;
pub mod deviations;
pub mod expected_failure;
pub mod export;
pub mod history;
pub mod judge;
mod learning_order;
pub mod needs;
mod pattern;
pub mod pin;
mod pin_pattern;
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
