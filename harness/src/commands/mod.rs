//! A module for each command. They parse options and print.

mod bench;
mod browse;
mod build;
mod bundle;
pub mod cli;
mod compare;
mod compare_replay;
mod deps;
mod deps_report;
mod export;
mod fuzz;
mod manual;
pub mod output;
mod profile_file;
mod races;
mod record;
mod run;
mod scope;
