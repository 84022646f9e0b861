//! Runs the makefiles of other makes, or translates them to MAM. The interface is the `mamfrom`
//! command; see `docs/frontends.md`.
//!
//! The modules `mk`, `am` and `potato` each read one kind of makefile and produce a `graph`. Then
//! `scheduler` builds the graph, or `emit` writes it as a Mamfile.

mod am;
mod emit;
mod error;
mod frontier;
mod graph;
mod interruption;
mod mk;
mod mtimes;
mod potato;
mod scheduler;
mod script;
mod session;
mod source;
mod through_mam;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{env, thread};

use error::{Error, Result, print};
use lexopt::{Arg, Parser};
use mamake::Ending;
use session::Session;

/// When this option is the first argument, the program acts as the reference MAM interpreter.
const AS_REFERENCE: &str = "--as-mamake";
/// The stack size of the thread that does the work. The stack must be large, because graphs are
/// walked recursively to a depth of up to `graph::MAX_DEPTH`.
const STACK_BYTES: usize = 256 << 20;

/// Runs the `mamfrom` command with `arguments`, the first of which is the program's name.
///
/// A run takes over the process's signal handlers, so call this function only once, from `main`.
pub fn run(mut arguments: Vec<OsString>) -> Ending {
    if arguments.get(1).is_some_and(|first| first == AS_REFERENCE) {
        arguments.remove(1);
        return mamake::run(arguments);
    }
    let name = arguments.first().and_then(|name| Path::new(name).file_name());
    let make = name
        .filter(|&name| ["mk", "am", "guile"].map(OsStr::new).contains(&name))
        .map(OsString::from);
    let words = make.into_iter().chain(arguments.into_iter().skip(1)).collect();
    let mut label = "mamfrom";
    let outcome = thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        let thread = builder.spawn_scoped(scope, || dispatch(words, &mut label));
        let thread = thread.map_err(Error::system("cannot start a thread"))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    outcome.map_or_else(|error| error.report(label), |()| Ending::Status(0))
}

/// Parses the options of `mamfrom` itself in `words`, and runs the front end that `words` names, such
/// as `mk`. Also sets `label` to the program name with which error messages must begin.
fn dispatch(words: Vec<OsString>, label: &mut &str) -> Result<()> {
    let misuse = |cause: &dyn std::fmt::Display| {
        Error::new(format!("{cause}; see mamfrom --help")).with_status(2)
    };
    let mut parser = Parser::from_args(words);
    let mut mamake = env::var_os(through_mam::VARIABLE).filter(|path| !path.is_empty());
    let mut emit: Option<PathBuf> = None;
    let make = loop {
        match parser.next().map_err(|error| misuse(&error))? {
            Some(Arg::Long("mamake")) => {
                mamake = Some(parser.value().map_err(|error| misuse(&error))?)
            }
            Some(Arg::Long("emit")) => {
                emit = Some(parser.value().map_err(|error| misuse(&error))?.into())
            }
            Some(Arg::Long("help") | Arg::Short('h')) => return print(include_bytes!("help.txt")),
            Some(Arg::Long("manual")) => return print(include_bytes!("../mamfrom.1")),
            Some(Arg::Long("version") | Arg::Short('V')) => {
                return print(concat!("mamfrom ", env!("CARGO_PKG_VERSION"), "\n").as_bytes());
            }
            Some(Arg::Value(make)) => break make,
            Some(other) => return Err(misuse(&other.unexpected())),
            None => return Err(misuse(&"name a make: mk, am or potato")),
        }
    };
    let arguments: Vec<Vec<u8>> =
        parser.raw_args().map_err(|error| misuse(&error))?.map(OsString::into_vec).collect();
    if arguments.first().is_some_and(|first| first == b"--help") && make != "guile" {
        return print(include_bytes!("help.txt"));
    }
    let session = Session::new(mamake.as_deref())?;
    match make.to_str() {
        Some("mk") => {
            *label = "mk";
            mk::main(&session, arguments, emit.as_deref())
        }
        Some("am") => {
            *label = "am";
            am::main(&session, arguments, emit.as_deref())
        }
        Some("potato") => {
            *label = "potato";
            potato::main(&session, arguments, emit.as_deref())
        }
        Some("guile") if emit.is_none() => {
            *label = "potato";
            potato::as_guile(&session, arguments)
        }
        _ => Err(misuse(&format!("unknown make '{}': choose mk, am or potato", make.display()))),
    }
}

/// The entry point of the fuzz target. It parses the bytes in `file` as a makefile for mk and for
/// am, and translates the results to Mamfiles. It never opens a file or runs a command.
#[doc(hidden)]
pub fn read_without_effects(file: &[u8]) {
    let world = source::FakeWorld(file);
    let _ = mk::translate_first_rule(&world).map(|translation| emit::mamfile::text(&translation));
    let _ = am::translate_first_rule(&world).map(|translation| emit::mamfile::text(&translation));
}
