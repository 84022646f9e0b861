//! The reference interpreter for MAM, the language of Mamfiles.
//!
//! The module `language` is the specification in executable form. It uses `system` for processes and
//! output. The module `extras` adds the reference's own options, such as `--trace`.

mod diagnostic;
mod extras;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod language;
mod limits;
mod names;
mod system;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::{ExitCode, Termination};

use diagnostic::{Result, Stop};
use extras::extra_options::ExtraOptions;
use extras::{Extras, hints};
use language::build::Build;
use language::options::{NoBuild, Options};
use language::{interpreter, recursion};
use system::console::Console;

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
            Ending::Signal(signal) => ExitCode::from(mamake_common::signals::die_of(signal)),
        }
    }
}

/// Runs the `mamake` command with `arguments`. The first argument is the name of the program.
///
/// A run takes over the process: it may change the working directory, handles signals,
/// and collects every child. Call it once, from `main`.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> Ending {
    run_with(&mut arguments.into_iter())
}

/// Does the work of `run`. This function is not generic, so it is compiled once, in this crate and
/// with this crate's optimization level. That makes the start of a debug `mamtest` noticeably faster.
fn run_with(arguments: &mut dyn Iterator<Item = OsString>) -> Ending {
    let program = arguments.next().map_or_else(|| b"mamake".to_vec(), OsString::into_vec);
    let mut options = Options::new(program);
    let extra_options = ExtraOptions::parse(arguments, &mut options);
    let console = Console::new(options.label(), options.debug_level, hints::for_error);
    build_or_reply(extra_options, &options, &console, |extras| build(&options, &extras, &console))
}

/// Calls `build` if the command line has asked for a build. Otherwise prints the answer to the
/// command line, such as the version or a usage error.
fn build_or_reply<T>(
    parsed: std::result::Result<T, NoBuild>,
    options: &Options,
    console: &Console,
    build: impl FnOnce(T) -> Result<()>,
) -> Ending {
    let outcome = match parsed {
        Ok(parsed) => build(parsed),
        Err(NoBuild::Print(text)) => console.print(text.as_bytes()),
        Err(NoBuild::Decline) => return Ending::Status(1),
        Err(NoBuild::Misuse(diagnostic)) => {
            console.misuse(diagnostic, &options.usage());
            Ok(())
        }
    };
    match outcome.or_else(|stop| console.report(stop)) {
        Err(Stop::Signal(signal)) => Ending::Signal(signal),
        _ => Ending::Status(console.status()),
    }
}

fn build(options: &Options, extra_options: &ExtraOptions, console: &Console) -> Result<()> {
    let mut build = Build::new(options, console)?;
    let mut extras = Extras::new(extra_options, &build)?;
    let outcome = match &options.leaf_pattern {
        Some(pattern) => recursion::make_leaves(&mut build, pattern),
        None => interpreter::interpret(&mut build, &mut extras)
            .and_then(|rules| console.print(extras.overview(&rules, options).as_slice())),
    };
    outcome.and(extras.finish())
}
