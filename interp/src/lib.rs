//! The reference interpreter for MAM, the language of Mamfiles.
//!
//! The modules follow the chapters of `docs/spec.md`, and data flows one way:
//!
//! ```text
//! options -> input -> expand -> command -> interpreter -> action -> jobs
//! ```
//!
//! Start reading at `interpreter`, which has one method for each command.

mod action;
mod advice;
mod build;
mod command;
mod console;
mod diagnostic;
mod dialect;
mod expand;
mod input;
mod interpreter;
mod jobs;
mod limits;
mod names;
mod options;
mod outlet;
mod quoting;
mod recurse;
mod rules;
mod schedule;
mod scratch;
mod shell;
mod text;
mod trace;
mod variables;
mod viewpath;

/// What `mamtest`, which is released in step with this crate, shares with it. Not an interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::{ExitCode, Termination};

use build::Build;
use console::Console;
use diagnostic::{Result, Stop};
use options::{Options, Request};

/// How a run ended. Return it from `main` to end the process in the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The run finished with this exit status.
    Status(u8),
    /// This signal interrupted the run, and its jobs have been stopped.
    Signal(i32),
}

impl Termination for Ending {
    fn report(self) -> ExitCode {
        match self {
            Ending::Status(status) => ExitCode::from(status),
            Ending::Signal(signal) => ExitCode::from(jobs::signals::die_of(signal)),
        }
    }
}

/// Does all that the `mamake` command does with `arguments`, the first of which is its name.
///
/// A run takes over the process: it may change the working directory, handles signals,
/// and collects every child. Call it once, from `main`.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> Ending {
    let mut arguments = arguments.into_iter();
    let program = arguments.next().map_or_else(|| b"mamake".to_vec(), OsString::into_vec);
    let mut options = Options::new(program);
    let request = options.parse(arguments);
    let console = Console::new(&options);
    let outcome = match request {
        Ok(Request::Build) => build(&options, &console),
        Ok(Request::Print(text)) => console.print(text.as_bytes()),
        Ok(Request::Decline) => return Ending::Status(1),
        Err(misuse) => {
            console.misuse(misuse, &options.usage());
            Ok(())
        }
    };
    match outcome.or_else(|stop| console.absorb(stop)) {
        Err(Stop::Signal(signal)) => Ending::Signal(signal),
        _ => Ending::Status(console.status()),
    }
}

fn build(options: &Options, console: &Console) -> Result<()> {
    let mut build = Build::new(options, console)?;
    let outcome = match &options.leaf_pattern {
        Some(pattern) => recurse::make_leaves(&mut build, pattern),
        None => interpreter::interpret(&mut build),
    };
    outcome.and(build.trace.as_mut().map_or(Ok(()), trace::Trace::close))
}
