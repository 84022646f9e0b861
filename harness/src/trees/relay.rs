//! The *relay* is `mamtest` started under the name `mamtest-relay`. Every call of `mamake` in a tree's
//! build starts the relay instead. The relay logs the run, and then executes the implementation under
//! test. So `mamtest` knows of every run.
//!
//! A *run* is one invocation of the implementation. An *outermost* run is one that no other run has
//! started. A *stub* is a small script in the relay's folder that starts the relay.
//!
//! The relay reads its settings from a file in its folder, because a build command such as `env -i`
//! clears the environment.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;
use std::{env, io};

use anyhow::{Context, Result};
use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::{IDLE_LOG_VARIABLE, RunOptions};
use mamake_common::journal;
use mamake_common::process_table::Process;
use mamake_common::signals::{sigpipe_was_ignored, start_by_fork};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::run_cost::{self, RunCost};
use super::shell_log;
use crate::support::forwarding::SignalForwarder;
use crate::support::implementation::{self, this_program};
use crate::support::process::End;
use crate::support::script;

pub const NAME: &str = "mamtest-relay";
/// This environment variable is set for every process that a run starts. A run that does not inherit
/// it is therefore an outermost run.
pub const NESTED_RUN_VARIABLE: &str = "MAMTEST_BELOW";

const SHELL_STUB: &str = "shell";

/// The relay's folder, which holds its stubs, its settings and its logs.
#[derive(Clone)]
pub struct Relay {
    folder: PathBuf,
    /// Whether a run of `mamake` is waiting for `mamtest` to finish some work of its own. The build
    /// looks idle during that time, and the hang detection must not report it as hung.
    pub is_pausing_a_run: Arc<AtomicBool>,
}

/// What the relay is to do during one build.
#[derive(Default, Deserialize, Serialize)]
pub struct Settings {
    /// The executable of the implementation.
    pub program: OsString,
    /// Environment variables to set for an outermost run, unless they are set already.
    pub variables: Vec<(String, OsString)>,
    /// The job count to give to an outermost run that has no `-j` option of its own.
    pub jobs: Option<usize>,
    /// Whether to record the exit status of outermost runs. The status of the build command is not
    /// enough, because AT&T's `bin/package` exits with 0 even if `mamake` has failed.
    pub notes_status: bool,
    /// Whether the relay makes an outermost run fail if its command line names a target that has no
    /// rule. This imitates a tree whose own `mamake` is older than 2023-04-16. Later versions only
    /// print a warning.
    pub refuses_unknown_targets: bool,
    /// Whether to record the folder, arguments and environment of each outermost run.
    pub notes_launches: bool,
    /// Whether to record the time and memory that each run takes.
    pub measures_runs: bool,
    /// Whether to record each script that a run gives to its shell.
    pub logs_scripts: bool,
    /// Whether `mamtest build` checks each run for targets that are outdated in spite of their mtimes.
    /// The check lists the run's rules with a dry run of the reference. It moves each outdated target
    /// away, so that the target is made again.
    pub checks_targets: bool,
    /// Whether the build command is `mamake` itself. No script can then have changed `PATH`, so a
    /// search of `PATH` for `mamake` is certain to find the relay.
    pub is_direct: bool,
}

/// The function through which `mamtest build` takes control of a run if `checks_targets` is set. It
/// gets the relay's folder, the run's command, the signal forwarder, and a closure that runs the
/// command once. The function is passed in so that this core module does not depend on the code of
/// `mamtest build`.
pub type RunChecked = fn(
    &Path,
    &mut Command,
    &SignalForwarder,
    &mut dyn FnMut(&mut Command) -> Result<End>,
) -> Result<End>;

/// Everything that is needed to start an outermost run again.
#[derive(Deserialize, Serialize)]
pub struct Launch {
    pub folder: OsString,
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
}

/// The log entry for one run of the implementation.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Invocation {
    pub pid: u32,
    pub is_outermost: bool,
    pub jobs: usize,
    /// Whether the run is a dry run, with the option `-n` or `-N`.
    pub is_dry: bool,
}

impl Invocation {
    pub fn new(pid: u32, is_outermost: bool, command: &Command) -> Invocation {
        let arguments: Vec<OsString> = command.get_args().map(OsString::from).collect();
        let RunOptions { jobs, is_dry } = RunOptions::parse(&arguments);
        Invocation { pid, is_outermost, jobs: jobs.unwrap_or(1), is_dry }
    }

    pub fn is(&self, process: &Process) -> bool {
        process.pid.as_raw_pid() as u32 == self.pid
    }
}

impl Relay {
    /// Creates the relay's folder and its stubs, the small scripts that start the relay. `folder` must
    /// be new, and its path must not need quoting in a shell.
    pub fn install(folder: PathBuf) -> Result<Relay> {
        let relay = Relay { folder, is_pausing_a_run: Arc::default() };
        fs::create_dir_all(relay.bin())?;
        let starter = relay.folder.join(NAME);
        symlink(this_program()?, &starter)?;
        script::write_stub(&relay.mamake(), &starter)?;
        script::write_stub(&relay.prefix(), &starter)?;
        script::write_stub(&relay.folder.join(SHELL_STUB), &starter)?;
        Ok(relay)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Returns the folder to put first in `PATH`. It holds the stub named `mamake`.
    pub fn bin(&self) -> PathBuf {
        self.folder.join("bin")
    }

    pub fn mamake(&self) -> PathBuf {
        self.bin().join(implementation::NAME)
    }

    /// Returns the script to put in `MAMAKE_DEBUG_PREFIX`. A build puts that variable in front of its
    /// calls of `mamake`, so the script gets the path of the tree's own `mamake` as its first
    /// argument. The script starts the relay, which discards that argument.
    pub fn prefix(&self) -> PathBuf {
        self.folder.join("prefix")
    }

    /// Writes the settings and empties the logs. Call this before each build.
    pub fn reset(&self, settings: &Settings) -> Result<()> {
        fs::write(self.folder.join("settings"), serde_json::to_vec(settings)?)?;
        fs::write(self.folder.join("status"), "")?;
        fs::write(self.folder.join("costs"), "")?;
        fs::write(self.folder.join("scripts"), "")?;
        Ok(fs::write(self.folder.join("log"), "")?)
    }

    pub fn log(&self, invocation: Invocation) -> Result<()> {
        self.append("log", &invocation)
    }

    pub fn invocations(&self) -> Vec<Invocation> {
        self.records("log")
    }

    /// Returns the cost of each run, in the order in which the runs ended. The list is empty unless
    /// `Settings::measures_runs` is set.
    pub fn costs(&self) -> Vec<RunCost> {
        self.records("costs")
    }

    /// Returns the scripts that the shell was given, in the order in which they started. They are
    /// logged only if `Settings::logs_scripts` is set.
    pub fn scripts(&self) -> Vec<Vec<u8>> {
        let log = fs::read(self.folder.join("scripts")).unwrap_or_default();
        log.split_str("\0").map(<[u8]>::to_vec).collect()
    }

    fn append(&self, file: &str, record: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(record)? + "\n";
        Ok(File::options().append(true).open(self.folder.join(file))?.write_all(line.as_bytes())?)
    }

    fn records<T: DeserializeOwned>(&self, file: &str) -> Vec<T> {
        let lines = fs::read_to_string(self.folder.join(file)).unwrap_or_default();
        lines.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Records the folder, arguments and environment with which `command` will start an outermost run.
    pub fn record_launch(&self, command: &Command) -> Result<()> {
        let mut environment: BTreeMap<OsString, OsString> = env::vars_os().collect();
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => environment.insert(name.into(), value.into()),
                None => environment.remove(name),
            };
        }
        let folder =
            command.get_current_dir().map_or_else(env::current_dir, |dir| Ok(dir.into()))?;
        let launch = Launch {
            folder: folder.into(),
            arguments: command.get_args().map(OsString::from).collect(),
            environment: environment.into_iter().collect(),
        };
        // The environment may hold secrets, and a `NamedTempFile` is readable only by its owner.
        let mut file = NamedTempFile::new_in(&self.folder)?;
        file.write_all(&serde_json::to_vec(&launch)?)?;
        file.persist(self.folder.join("launch"))?;
        Ok(())
    }

    pub fn last_launch(&self) -> Result<Launch> {
        let launch = fs::read(self.folder.join("launch"));
        Ok(serde_json::from_slice(&launch.context("the command must find mamake through PATH")?)?)
    }

    /// Returns the exit status of the last outermost run, in the form in which a shell reports it.
    /// Returns `None` unless `Settings::notes_status` is set.
    pub fn status(&self) -> Option<u8> {
        fs::read_to_string(self.folder.join("status")).ok()?.parse().ok()
    }

    /// Runs `command` as a child process instead of with `exec`, so that the relay can record its
    /// exit status or its cost, or check its targets.
    fn supervise(
        &self,
        mut command: Command,
        is_outermost: bool,
        settings: &Settings,
        run_checked: RunChecked,
    ) -> Result<Ending> {
        let forwarder = SignalForwarder::start()?;
        let mut run_once = |command: &mut Command| -> Result<End> {
            let started = Instant::now();
            let mut child = command.spawn()?;
            let _forwarding = forwarder.to(&child);
            self.log(Invocation::new(child.id(), is_outermost, command))?;
            if !settings.measures_runs {
                return Ok(End::from(child.wait()?));
            }
            let (status, cost) = run_cost::wait(child, started)?;
            self.append("costs", &cost)?;
            Ok(End::from(status))
        };
        let end = if settings.checks_targets {
            run_checked(&self.folder, &mut command, &forwarder, &mut run_once)?
        } else {
            run_once(&mut command)?
        };
        if !is_outermost || !settings.notes_status {
            return Ok(end.into());
        }
        let (status, ending) = match end {
            End::Signal(signal) => (128 | signal as u8, Ending::Signal(signal)),
            End::Exit(status @ 1..) => (status, Ending::Status(status)),
            _ if settings.refuses_unknown_targets && report_unknown_targets(&command)? => {
                (1, Ending::Status(1))
            }
            _ => (0, Ending::Status(0)),
        };
        fs::write(self.folder.join("status"), status.to_string())?;
        Ok(ending)
    }
}

/// The relay's entry point. `starter` is the path under which the relay was started. The first of
/// `arguments` is the path of the stub (small script) that started it. The rest are the arguments that
/// the stub was given.
pub fn run(starter: &Path, arguments: &[OsString], run_checked: RunChecked) -> Result<Ending> {
    let relay = Relay { folder: starter.with_file_name(""), is_pausing_a_run: Arc::default() };
    if let [stub, arguments @ ..] = arguments
        && Path::new(stub).ends_with(SHELL_STUB)
    {
        return shell_log::log_and_run(&relay.folder.join("scripts"), stub, arguments);
    }
    let settings = fs::read(relay.folder.join("settings")).context("the build is over")?;
    let settings: Settings = serde_json::from_slice(&settings)?;
    let arguments = match arguments {
        [stub, _program, rest @ ..] if Path::new(stub).ends_with("prefix") => rest,
        [_stub, rest @ ..] => rest,
        [] => arguments,
    };

    let mut command = Command::new(&settings.program);
    // An implementation begins each message with the name under which it was started. That name must
    // be `mamake`, because build scripts search their logs for it.
    command.arg0(implementation::NAME).env(NESTED_RUN_VARIABLE, "1");
    start_by_fork(&mut command, sigpipe_was_ignored());
    let is_outermost = env::var_os(NESTED_RUN_VARIABLE).is_none();
    if env::var_os("MAMAKE").is_none() && !(is_outermost && settings.is_direct) {
        command.env("MAMAKE", relay.mamake());
    }
    if is_outermost {
        let missing = settings.variables.iter().filter(|(name, _)| env::var_os(name).is_none());
        command.envs(missing.cloned());
        if job_count(arguments).is_none() {
            command.args(settings.jobs.map(|jobs| format!("-j{jobs}")));
        }
    }
    if settings.logs_scripts {
        shell_log::add_arguments_and_shell(&mut command, arguments, &relay.folder.join(SHELL_STUB));
    } else {
        command.args(arguments);
    }
    if is_outermost && settings.notes_launches {
        relay.record_launch(&command)?;
    }
    if settings.measures_runs || settings.checks_targets || is_outermost && settings.notes_status {
        return relay.supervise(command, is_outermost, &settings, run_checked);
    }
    relay.log(Invocation::new(process::id(), is_outermost, &command))?;
    Err(command.exec().into())
}

/// Returns the job count that the last `-j` option among the arguments of `mamake` asks for.
pub fn job_count(arguments: &[OsString]) -> Option<usize> {
    RunOptions::parse(arguments).jobs
}

/// Finds the targets that are named in the command `run` but have no rule, by means of a dry run of
/// the reference. Prints an error for each such target, and returns whether there were any.
fn report_unknown_targets(run: &Command) -> Result<bool> {
    // A Mamfile on standard input cannot be read again, because the real run has consumed it.
    if run.get_args().any(|word| word == "-" || word == "-f-") {
        return Ok(false);
    }
    let mut dry_run = Command::new(this_program()?);
    dry_run.arg0(implementation::NAME).arg("-N").args(run.get_args());
    dry_run.envs(run.get_envs().filter_map(|(name, value)| Some((name, value?))));
    for name in OBSERVER_VARIABLES {
        dry_run.env_remove(name);
    }
    let stderr = dry_run.stdin(Stdio::null()).stdout(Stdio::null()).output()?.stderr;
    let unknown = stderr.lines().filter_map(|line| {
        line.split_once_str(": warning: ")?.1.strip_suffix(b": missing prerequisite")
    });
    let mut is_refused = false;
    for target in unknown {
        io::stderr().write_all(&[b"mamake: don't know how to make ", target, b"\n"].concat())?;
        is_refused = true;
    }
    Ok(is_refused)
}

/// The environment variables through which the commands of `mamtest` observe and control the
/// reference.
pub const OBSERVER_VARIABLES: [&str; 4] =
    [journal::VARIABLE, IDLE_LOG_VARIABLE, "MAMAKE_SCHEDULE", "MAMAKE_TRACE"];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_option_gives_the_job_count() {
        for (line, count) in [
            ("-j4", Some(4)),
            ("-kj 3 all", Some(3)),
            ("-j4 -C dir -j2", Some(2)),
            ("--edition 2024-12 --strip-symbols -j0", Some(1)),
            ("-j+4", Some(4)),
            ("--unknown=1 -x --what-if -j2 -j3", Some(3)),
            ("-f -j4", None),
            ("-Cj4", None),
            ("all -j4", None),
            ("-- -j4", None),
            ("- -j", Some(1)),
        ] {
            let words: Vec<OsString> = line.split(' ').map(OsString::from).collect();
            assert_eq!(job_count(&words), count, "{line}");
        }
    }
}
