//! The commands of `mamtest`, one module for each. These modules parse options and print reports.

mod bench;
mod browse;
pub mod cli;
mod compare;
mod compare_replay;
mod export;
mod extras;
mod fuzz;
mod manual;
pub mod output;
mod profile_file;
mod record;
mod run;
mod scope;
