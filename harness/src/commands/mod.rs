//! The command line, with a module for each command.

mod bench;
mod browse;
mod compare;
mod export;
mod fuzz;
mod manual;
mod races;
mod record;
mod run;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};

/// What a command that could do its job has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    AllWell,
    Difference,
}

impl Finding {
    pub fn difference_if(found: bool) -> Finding {
        if found { Finding::Difference } else { Finding::AllWell }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum PlainFormat {
    Text,
    Json,
}

/// Tests implementations of MAM, the language of the Mamfiles that build ksh 93u+m.
#[derive(Debug, Parser)]
#[command(name = "mamtest", version, after_help = include_str!("examples.txt"))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run the conformance cases
    Run(run::Run),
    /// List the cases
    List(browse::List),
    /// Print a case and the clauses that it cites
    Show(browse::Show),
    /// Lay a case out in a folder, and print the commands that play it
    Export(export::Export),
    /// Fill in the missing expectations of a case file from a run
    Record(record::Record),
    /// Compare implementations on generated builds, or one with itself under -j
    Fuzz(fuzz::Fuzz),
    /// Build a real tree with the reference and with another implementation
    Compare(compare::Compare),
    /// Find the dependencies that a Mamfile fails to declare
    Races(races::Races),
    /// Time a real tree under each implementation, and show where the time goes
    Bench(bench::Bench),
    /// Print completions for a shell
    Completions(manual::Completions),
    /// Print the manual page, for `man -l -`
    Manual,
}

impl Command {
    pub fn execute(self) -> Result<Finding> {
        match self {
            Command::Run(command) => command.execute(),
            Command::List(command) => command.execute(),
            Command::Show(command) => command.execute(),
            Command::Export(command) => command.execute(),
            Command::Record(command) => command.execute(),
            Command::Fuzz(command) => command.execute(),
            Command::Compare(command) => command.execute(),
            Command::Races(command) => command.execute(),
            Command::Bench(command) => command.execute(),
            Command::Completions(command) => command.execute(),
            Command::Manual => manual::print_manual(),
        }
    }
}
