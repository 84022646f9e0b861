//! Judges implementations of MAM, the language of Mamfiles. The interface is the `mamtest` command.
//!
//! ```text
//! suite -> case -> play (in a sandbox) -> judge -> verdict (under a profile) -> report
//! ```

mod bench;
mod case;
mod cleanup;
mod commands;
mod fuzz;
mod implementation;
mod judge;
mod play;
mod process;
mod profile;
mod progress;
mod races;
mod random;
mod recording;
mod report;
mod sandbox;
mod scope;
mod spec;
mod suite;
mod suspension;
mod text;
mod timeline;
mod tree;
mod verdict;
mod workers;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use clap::Parser;
use mamake::Ending;

use commands::{Cli, Finding};

/// Does all that the `mamtest` command does with `arguments`, the first of which is its name.
/// Under the name `mamake` it is the reference interpreter.
///
/// A run takes over the process's signals and children. Call it once, from `main`.
pub fn run(arguments: Vec<OsString>) -> Ending {
    if arguments.first().is_some_and(|name| Path::new(name).ends_with(implementation::NAME)) {
        return mamake::run(arguments);
    }
    let command = Cli::parse_from(arguments).command;
    let outcome = take_charge().and_then(|()| command.execute());
    cleanup::kill_strays();
    if let Some(signal) = cleanup::interruption() {
        return Ending::Signal(signal);
    }
    Ending::Status(match outcome {
        Ok(Finding::AllWell) => 0,
        Ok(Finding::Difference) => 1,
        Err(error) => {
            // A reader such as `head` has seen enough, and wants no complaint.
            let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if kind != Some(io::ErrorKind::BrokenPipe) {
                let _ = writeln!(io::stderr(), "mamtest: {}", text::inert(&format!("{error:#}")));
            }
            2
        }
    })
}

fn take_charge() -> anyhow::Result<()> {
    cleanup::take_charge()?;
    Ok(suspension::pass_on_to_children()?)
}

/// For the fuzz target of the case parser. Not an interface.
#[doc(hidden)]
pub fn fault_in_case(origin: &str, source: &[u8]) -> Option<String> {
    case::parse(origin, origin, source).err().map(|error| error.to_string())
}
