//! Tests implementations of MAM, the language of Mamfiles. The main interface is the `mamtest` command.
//!
//! An implementation in Rust can also run the conformance cases under `cargo test`, through [`Suite`].

mod commands;
mod conformance;
#[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "`deps` needs Linux"))]
mod extras;
mod fuzz;
mod support;
mod test_suite;
#[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "recording a build needs Linux"))]
mod trees;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use clap::Parser;
use commands::cli::Cli;
use commands::output::Conclusion;
use extras::survey::{self, surveyor};
use mamake::Ending;
use support::{cleanup, implementation, progress, script};
pub use test_suite::Suite;
use trees::relay;
use trees::replay::{meter, player};

/// The entry point of a helper process. A helper is this program, started under another name inside a
/// build. The entry point takes the path under which the helper was started, and its arguments.
type Helper = fn(&Path, &[OsString]) -> anyhow::Result<Ending>;

/// Runs the `mamtest` command with `arguments`. The first argument is the name of the program. If
/// that name is `mamake`, this function runs the reference interpreter instead.
///
/// A run takes over the process's signals and children. Call it once, from `main`.
pub fn run(arguments: Vec<OsString>) -> Ending {
    let name = Path::new(arguments.first().map_or(OsStr::new(""), OsString::as_os_str));
    if name.ends_with(implementation::NAME) {
        return mamake::run(arguments);
    }
    if name.ends_with(script::STARTER) {
        return script::run_as_starter(name, &arguments[1..]);
    }
    let helpers: [(&str, Helper); 4] = [
        (player::NAME, player::run),
        (meter::NAME, meter::run),
        (relay::NAME, |name, arguments| relay::run(name, arguments, survey::client::run_checked)),
        (surveyor::NAME, surveyor::run),
    ];
    if let Some((_, helper)) = helpers.iter().find(|(own_name, _)| name.ends_with(own_name)) {
        return helper(name, &arguments[1..]).unwrap_or_else(|error| {
            progress::say(&format!("mamake: {error:#}"));
            Ending::Status(126)
        });
    }
    let command = Cli::parse_from(arguments).command;
    let outcome = cleanup::take_charge().and_then(|()| command.execute());
    cleanup::kill_strays();
    if let Some(signal) = cleanup::interruption() {
        return Ending::Signal(signal);
    }
    Ending::Status(match outcome {
        Ok(Conclusion::Success) => 0,
        Ok(Conclusion::Difference) => 1,
        Err(error) => {
            // A broken pipe only means that a reader such as `head` has finished, so it gets no message.
            let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if kind != Some(io::ErrorKind::BrokenPipe) {
                progress::say(&format!("mamtest: {error:#}"));
            }
            2
        }
    })
}

/// Returns the error in a case, if it has one. This is for the fuzz target of the case parser, and is
/// not a stable interface.
#[doc(hidden)]
pub fn fault_in_case(origin: &str, source: &[u8]) -> Option<String> {
    conformance::case::Case::parse(origin, origin, source).err().map(|error| error.to_string())
}

/// Whether this system has everything that the case in `file` needs. This is for this package's tests,
/// and is not a stable interface.
#[doc(hidden)]
pub fn meets_needs_of(file: &Path) -> anyhow::Result<bool> {
    let case = conformance::suite::load_file(file)?;
    let unmet =
        conformance::needs::first_unmet(&case.needs, case.fractions(), &std::env::temp_dir())?;
    Ok(unmet.is_none())
}

/// The generators of the built-in workloads. They are for this package's benchmarks, and are not a
/// stable interface.
#[doc(hidden)]
pub mod workloads {
    pub use crate::trees::bench::workloads::catalogue::Workload;
    pub use crate::trees::bench::workloads::objects::ObjectGraph;
    pub use crate::trees::bench::workloads::project::{Project, numbered};
}
