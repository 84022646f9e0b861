//! Defines the command line of `mamtest`, and dispatches to its commands.

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use super::extras::{build, bundle, deps, races};
use super::output::Conclusion;
use super::{bench, browse, compare, export, fuzz, manual, record, run};

/// Tests implementations of MAM, the language of the Mamfiles that build ksh 93u+m.
#[derive(Debug, Parser)]
#[command(name = "mamtest", version, after_help = include_str!("examples.txt"))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run the conformance cases on the reference or on your implementation
    #[command(after_help = "Example:\n  mamtest run --impl ./mymake --max-level 3 viewpath/")]
    Run(run::RunArgs),
    /// Extra: write the suite as a folder that runs with only sh and cc
    #[command(
        after_help = "Example:\n  mamtest bundle suite --profile ksh-2026-03 && sh suite/run ./mamake"
    )]
    Bundle(bundle::BundleArgs),
    /// List the cases
    #[command(after_help = "Example:\n  mamtest list --tier required loop/")]
    List(browse::ListArgs),
    /// Print a case, a clause of the specification, a known deviation or a built-in profile
    #[command(
        after_help = "Examples:\n  mamtest show rules/nested-block-runs-first\n  mamtest show ages.stale\n  mamtest show killed-action\n  mamtest show ksh-2026-03 > mine.toml"
    )]
    Show(browse::ShowArgs),
    /// Write a case's files to a folder, and print the commands that run it
    #[command(after_help = "Example:\n  mamtest export rules/nested-block-runs-first try")]
    Export(export::ExportArgs),
    /// Run a case file, and fill in its missing expectations from the results
    #[command(after_help = "Example:\n  mamtest record new.case")]
    Record(record::RecordArgs),
    /// Compare two implementations on generated builds, or test the -j option of one
    #[command(after_help = "Example:\n  mamtest fuzz --impl ./mymake --count 2000 --out findings")]
    Fuzz(fuzz::FuzzArgs),
    /// Extra: build a copy of a source tree, such as ksh's, with one implementation of your choice
    #[command(after_help = "Example:\n  mamtest build ksh out -- bin/package make CCFLAGS=-O0")]
    Build(build::BuildArgs),
    /// Build a real tree with two implementations, and report the differences
    #[command(
        after_help = "Examples:\n  mamtest compare ksh --impl ./mymake -- bin/package make\n  mamtest compare ksh --replay ksh.rec --impl ./mymake -- bin/package make -j16"
    )]
    Compare(compare::CompareArgs),
    /// Extra: find the dependencies that a Mamfile fails to declare, by watching one build
    #[command(
        after_help = "Example:\n  mamtest deps ksh --accept known.txt -- bin/package make CCFLAGS=-O0"
    )]
    Deps(deps::DepsArgs),
    /// Extra: find races by building in other orders that the language allows
    #[command(after_help = "Example:\n  mamtest races ksh --quick -- bin/package make")]
    Races(races::RacesArgs),
    /// Time the built-in workloads or a real tree under each implementation
    #[command(
        after_help = "Examples:\n  mamtest bench --baseline ./old --impl ./new --fail-above 1.5\n  mamtest bench ksh --jobs 1,4 --html times.html -- bin/package make\n  mamtest bench ksh --replay ksh.rec --impl ./mymake --jobs 1,8,64"
    )]
    Bench(bench::BenchArgs),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  mamtest completions bash > mamtest.bash")]
    Completions(manual::CompletionsArgs),
    /// Print the manual page. To read it, pipe it to `man -l -`
    #[command(long_flag = "manual")]
    Manual,
}

impl Command {
    pub fn execute(self) -> Result<Conclusion> {
        match self {
            Command::Run(command) => command.execute(),
            Command::Bundle(command) => command.execute(),
            Command::List(command) => command.execute(),
            Command::Show(command) => command.execute(),
            Command::Export(command) => command.execute(),
            Command::Record(command) => command.execute(),
            Command::Fuzz(command) => command.execute(),
            Command::Build(command) => command.execute(),
            Command::Compare(command) => command.execute(),
            Command::Deps(command) => command.execute(),
            Command::Races(command) => command.execute(),
            Command::Bench(command) => command.execute(),
            Command::Completions(command) => command.execute(Cli::command()),
            Command::Manual => manual::print_manual(Cli::command()),
        }
    }
}
