//! A *survey* is a dry run of the reference that lists the rules of one run of `mamake`, with the
//! script of each action. `mamtest build` uses surveys to find the targets whose scripts have
//! changed.
//!
//! ```text
//! relay: survey -> server sets targets aside -> real run -> survey -> server records digests
//! ```
//!
//! The *relay* is the wrapper that the build starts in place of `mamake`, and the *server* is a
//! thread of the main `mamtest` process. The relay takes surveys around every run, and not once
//! around the whole build. That way each survey uses the run's own folder, operands and environment,
//! and sees the files that earlier runs have made.

pub mod client;
pub mod protocol;
pub mod surveyor;
