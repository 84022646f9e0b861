//! Runs the conformance cases on an implementation of MAM, and judges the results.
//!
//! ```text
//! suite -> candidate -> retry -> case_run (in a sandbox) -> judge -> expected_failure -> verdict
//! verdict -> report, revision
//! ```
//!
//! These terms are used throughout:
//!
//! - A *candidate* is an implementation under test, together with its profile and settings.
//! - A *variant* is one edition and strict level at which a case runs. An *attempt* is the result of
//!   one variant, which may take several runs. A *verdict* combines all attempts of a case.
//! - A *profile* says what an implementation supports and how it is known to fail.
//! - A *deviation* is a named bug or difference in a profile, with the cases that it affects.
//! - A *fact* is one thing that a failing step did, such as its exit status or its wrong output.
//! - A *pin* lists the facts of a known failure, so that a different failure of the case is noticed.
//! - *Wording* is the exact text of diagnostics. It is judged only on request, or for the reference.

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
mod retry;
pub mod revision;
pub mod sandbox;
pub mod sanitizer;
pub mod spec;
pub mod suite;
pub mod terms;
pub mod verdict;
