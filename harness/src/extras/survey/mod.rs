//! Asks the reference what each run of `mamake` would do, so that `build` can tell which targets
//! were made by another script than today's.
//!
//! ```text
//! relay: survey -> server sets targets aside -> real run -> survey -> server records digests
//! ```
//!
//! The relay does this around every run, and not once around the build. So the survey has the
//! run's own folder, operands and environment, and sees the files that earlier runs have made.

pub mod client;
pub mod protocol;
pub mod surveyor;
