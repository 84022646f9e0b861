//! Code that `mamake`, `mamtest` and `mamfrom` share: text, files, signals and the process table,
//! and the records that the reference interpreter writes for the harness.
//!
//! This crate has no stable interface. The three programs are released together, and each of them
//! requires the exact version of this crate.

pub mod descendants;
pub mod files;
pub mod journal;
pub mod mtime;
pub mod process_table;
pub mod save;
pub mod signals;
pub mod text;
pub mod trace;
