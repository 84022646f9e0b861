//! What judging cases and examining trees both need. Nothing here knows a case or a tree.

mod children;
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
