//! General helpers for the whole harness: processes, clean-up, worker threads, progress and text.
//! Nothing here knows about cases or trees.

pub mod cleanup;
pub mod difference;
pub mod forwarding;
pub mod implementation;
pub mod machine;
pub mod memory;
pub mod process;
pub mod progress;
pub mod random;
pub mod saving;
pub mod scope;
pub mod script;
pub mod socket;
pub mod stderr;
pub mod suspension;
pub mod text;
pub mod workers;
