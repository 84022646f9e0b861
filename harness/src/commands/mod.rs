//! A module for each command. They parse options and print.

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
