//! Processes, signals, temporary files, shell quoting and the two output streams. Nothing here
//! knows about rules or options.

pub mod console;
pub mod jobs;
mod output_stream;
pub mod quoting;
pub mod scratch;
mod signals;
mod spawn;
