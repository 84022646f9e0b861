//! Processes, signals, files and the two output streams. Nothing here knows a rule or an option.

pub mod console;
pub mod descendants;
pub mod files;
pub mod jobs;
mod outlet;
pub mod process_table;
pub mod quoting;
pub mod save;
pub mod scratch;
pub mod signals;
mod spawn;
