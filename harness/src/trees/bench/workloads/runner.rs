//! Times one workload at one size, with the implementations taking turns.
//!
//! The reference builds the workload first. Every timed run must then print the same standard output
//! and leave the same files as the reference did.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use walkdir::WalkDir;

use super::project::{BUILD, Project, SOURCE};
use crate::support::cleanup::{self, Scratch};
use crate::support::difference::Difference;
use crate::support::implementation::{self, Implementation};
use crate::support::process::{self, End, Limits, Running, Watch};
use crate::support::scope::{EDITION_VARIABLE, Edition};
use crate::support::text;
use crate::trees::bench::figures::{TimedBuild, median};
use crate::trees::bench::limit::{self, Excess};
use crate::trees::bench::measurement::{Measurement, WrongBuild};
use crate::trees::hang;
use crate::trees::relay::{Relay, Settings};
use crate::trees::run_cost::OwnCost;
use crate::trees::snapshot::{Noise, Snapshot};
use crate::trees::tree_copy::Built;

/// A run that hangs under `-j` is retried. It counts as a failure after this many hangs in a row.
const MAX_TRIES: usize = 30;

/// With `--fail-above`, a run's timeout is this factor times the `--fail-above` ratio times the
/// baseline's median time, and at least `MIN_TIMEOUT`. Without this timeout, an implementation with a
/// quadratic lookup could take hours.
const TIMEOUT_FACTOR: f64 = 10.0;
const MIN_TIMEOUT: Duration = Duration::from_secs(3);
/// The number of consecutive timeouts that count as a failure. A single timeout may only mean that
/// the machine has stalled.
const MAX_TIMEOUTS: usize = 2;

/// A run counts as hung if it sleeps for this long while no action is running.
const IDLE_LIMIT: Duration = Duration::from_millis(2500);

const MAX_OUTPUT_BYTES: usize = 64 << 20;

pub struct WorkloadSettings {
    pub edition: Edition,
    pub rounds: usize,
    /// The value of `--fail-above`: the highest allowed ratio of an implementation's cost to the
    /// baseline's.
    pub limit: Option<f64>,
    pub timeout: Duration,
}

/// The runs of one implementation.
#[derive(Default)]
pub struct Runs {
    pub builds: Vec<TimedBuild>,
    /// The description of a run that went wrong. That run is not timed, and no further run follows.
    pub failure: Option<String>,
    /// The number of runs that hung or timed out, and were retried.
    pub hangs: usize,
    pub excesses: Vec<Excess>,
}

pub struct Runner<'a> {
    project: &'a Project,
    settings: &'a WorkloadSettings,
    root: PathBuf,
    relay: Relay,
    /// The reference's standard output, as `comparable_output` returns it.
    expected_output: Vec<u8>,
    /// The files that the reference has left in the build folder.
    expected_files: Snapshot,
    _scratch: Scratch,
}

impl<'a> Runner<'a> {
    pub fn new(project: &'a Project, settings: &'a WorkloadSettings) -> Result<Runner<'a>> {
        let scratch = Scratch::new()?;
        let root = scratch.path().join("project");
        project.write_to(&root).context("cannot write the files of a workload")?;
        let mut runner = Runner {
            project,
            settings,
            root,
            relay: Relay::install(scratch.path().join("relay"))?,
            expected_output: Vec::new(),
            expected_files: Snapshot::default(),
            _scratch: scratch,
        };
        let reference = Implementation::reference()?;
        // If the timed builds will have nothing to do, a second build gives the output to expect.
        let reference_builds = if project.stays_built { 2 } else { 1 };
        for _ in 0..reference_builds {
            let built = runner.build(&reference, settings.timeout)?;
            let ending = built.ending();
            let output = built.last_lines();
            ensure!(
                built.succeeded(),
                "the reference {ending}, so there is nothing to compare with:\n{output}"
            );
            runner.expected_output = runner.comparable_output(&built);
        }
        runner.expected_files = Snapshot::of(&runner.root.join(BUILD));
        Ok(runner)
    }

    /// Times each implementation in every round, and returns the runs of each. The first
    /// implementation is the baseline. An implementation is skipped if its entry in `is_wanted` is
    /// false.
    pub fn time_all(
        &self,
        implementations: &[Implementation],
        is_wanted: &[bool],
    ) -> Result<Vec<Runs>> {
        let mut all: Vec<Runs> = implementations.iter().map(|_| Runs::default()).collect();
        for round in 0..self.settings.rounds.max(limit::MAX_ROUNDS) {
            let is_undecided =
                |runs: &Runs| runs.failure.is_none() && limit::is_undecided(&runs.excesses);
            if round >= self.settings.rounds && !all.iter().any(is_undecided) {
                break;
            }
            // A different implementation goes first in each round, so that a drift in the machine's
            // speed favours none of them.
            for index in (0..all.len()).map(|offset| (offset + round) % implementations.len()) {
                if is_wanted[index] && all[index].failure.is_none() {
                    let timeout =
                        if index == 0 { self.settings.timeout } else { self.timeout(&all[0]) };
                    self.add_run(&mut all[index], &implementations[index], round, timeout)?;
                }
            }
            if let (Some(limit), [baseline, others @ ..]) = (self.settings.limit, &mut all[..]) {
                for runs in others {
                    runs.excesses = limit::excesses(&runs.builds, &baseline.builds, limit);
                }
            }
        }
        Ok(all)
    }

    /// Returns the timeout for a run of an implementation other than the baseline.
    fn timeout(&self, baseline: &Runs) -> Duration {
        let times =
            baseline.builds.iter().map(|build| build.measurement.cost.elapsed.as_secs_f64());
        let Some((limit, seconds)) = self.settings.limit.zip(median(times)) else {
            return self.settings.timeout;
        };
        let allowed = Duration::try_from_secs_f64(TIMEOUT_FACTOR * limit * seconds);
        allowed.unwrap_or(Duration::MAX).max(MIN_TIMEOUT).min(self.settings.timeout)
    }

    /// Runs `implementation` once, with retries after a hang or a timeout, and adds the result to
    /// `runs`.
    fn add_run(
        &self,
        runs: &mut Runs,
        implementation: &Implementation,
        round: usize,
        timeout: Duration,
    ) -> Result<()> {
        let mut tries = 0;
        let mut timeouts = 0;
        loop {
            tries += 1;
            let built = self.build(implementation, timeout)?;
            match built.finished.end {
                End::Hang if self.project.is_parallel() && tries < MAX_TRIES => runs.hangs += 1,
                End::Timeout if timeout < self.settings.timeout => {
                    timeouts += 1;
                    if timeouts == MAX_TIMEOUTS {
                        runs.failure = Some(format!(
                            "was stopped after {:.1} s, which is over {TIMEOUT_FACTOR} times the limit",
                            timeout.as_secs_f64()
                        ));
                        return Ok(());
                    }
                    runs.hangs += 1;
                }
                _ => {
                    match self.check(&built) {
                        Ok(()) => runs
                            .builds
                            .push(TimedBuild { round, measurement: self.measurement(&built) }),
                        Err(wrong) => runs.failure = Some(self.relative(&wrong.description)),
                    }
                    return Ok(());
                }
            }
        }
    }

    fn build(&self, implementation: &Implementation, timeout: Duration) -> Result<Built> {
        if !self.project.stays_built {
            self.remove_outputs()?;
        }
        let program = implementation.program().into();
        self.relay.reset(&Settings { program, measures_runs: true, ..Settings::default() })?;
        let limits = Limits { time: timeout, output_bytes: MAX_OUTPUT_BYTES, guards_memory: false };
        let mut running = Running::start(process::without_terminal(&mut self.command()?), limits)?;
        let hangs = Some(hang::strict_test(self.relay.clone(), IDLE_LIMIT));
        let end = running.wait(Watch { hangs, ..Watch::default() })?;
        let finished = running.finish(end);
        cleanup::kill_strays();
        Ok(Built { finished, invocations: self.relay.invocations().len() })
    }

    /// Returns the command that builds the workload. It gets a fixed environment, because any
    /// inherited variable could override a variable of the Mamfile.
    fn command(&self) -> Result<Command> {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let search_path = [self.relay.bin()].into_iter().chain(env::split_paths(&inherited));
        let build = self.root.join(BUILD);
        let edition = self.settings.edition;
        let mut command = Command::new(self.relay.mamake());
        command.arg0(implementation::NAME).args(&self.project.arguments).env_clear();
        for name in ["HOME", "TMPDIR", "LD_LIBRARY_PATH", "ASAN_OPTIONS"] {
            if let Some(value) = env::var_os(name) {
                command.env(name, value);
            }
        }
        command
            .envs(self.project.variables.iter().cloned())
            .env("PATH", env::join_paths(search_path)?)
            .env("INSTALLROOT", &build)
            .env("PACKAGEROOT", &self.root)
            .env("LEVEL", edition.highest_level().to_string())
            .env(EDITION_VARIABLE, edition.to_string())
            // The original `mamake` of 2024-07 gets these two variables from the compiler probe,
            // which no workload runs.
            .env("mam_cc_PREFIX_ARCHIVE", "lib")
            .env("mam_cc_SUFFIX_ARCHIVE", ".a")
            // Most shells set `_`, and a program that is linked with libast crashes without it.
            .env("_", self.relay.mamake())
            .current_dir(&self.root);
        if self.project.has_viewpath {
            command.env("VPATH", env::join_paths([&build, &self.root.join(SOURCE)])?);
            command.current_dir(&build);
        }
        Ok(command)
    }

    fn remove_outputs(&self) -> Result<()> {
        for entry in WalkDir::new(self.root.join(BUILD)) {
            let entry = entry?;
            let name = entry.path().strip_prefix(&self.root)?.to_string_lossy();
            if !entry.file_type().is_dir() && !self.project.files.contains_key(&*name) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// Returns the build's standard output. The lines of a parallel build are sorted, because their
    /// order varies.
    fn comparable_output(&self, built: &Built) -> Vec<u8> {
        let mut lines: Vec<&[u8]> = built.finished.stdout.lines_with_terminator().collect();
        if self.project.is_parallel() {
            lines.sort();
        }
        lines.concat()
    }

    fn check(&self, built: &Built) -> Result<(), WrongBuild> {
        if !built.succeeded() {
            return Err(WrongBuild::failed(&built.ending(), built));
        }
        let output = self.comparable_output(built);
        if output != self.expected_output {
            let diff = first_differing_lines(&self.expected_output, &output);
            return Err(WrongBuild::new(format!(
                "printed other output (- reference, + actual)\n{diff}"
            )));
        }
        let files = Snapshot::of(&self.root.join(BUILD));
        let differing = self.expected_files.differences(&files, &Noise::default());
        if !differing.is_empty() {
            let list = text::file_list(&differing);
            return Err(WrongBuild::new(format!("left other files than the reference\n{list}")));
        }
        Ok(())
    }

    fn measurement(&self, built: &Built) -> Measurement {
        let costs = self.relay.costs();
        let mut cost = built.finished.cost;
        let mut own_cost = OwnCost::total(costs.iter().filter_map(|run| run.own));
        // Use the elapsed time of the outermost run, which is the last to end. Unlike the time of the
        // whole command, it excludes the start-up of the relay, the wrapper that measures each run.
        if let Some(outermost) = costs.last() {
            cost.elapsed = outermost.elapsed;
        }
        // Sampling can miss the peak memory, so use the kernel's exact figure for the largest process
        // where possible. If `mamake` ran only once, that process is the implementation, because the
        // actions use little memory. With nested runs, it could be one of our own wrapper processes.
        if let (Some(own), [only]) = (&mut own_cost, &costs[..]) {
            own.peak_memory_bytes = own.peak_memory_bytes.max(only.largest_process_bytes);
        }
        // Do not use the kernel's peak memory for the whole command. A new process inherits that
        // figure from its parent, so it would never be less than the size of `mamtest`.
        cost.peak_memory_bytes = match own_cost {
            Some(own) => own.peak_memory_bytes,
            None => costs.last().map_or(0, |outermost| outermost.largest_process_bytes),
        };
        Measurement { cost, actions: Some(built.action_count()), own_cost, best_time: None }
    }

    /// Removes the path of the temporary project folder from `text`, because it means nothing to the
    /// user.
    fn relative(&self, text: &str) -> String {
        text.replace(&format!("{}/", self.root.display()), "")
    }
}

/// Returns a diff of only the first line that differs. The standard output of a workload can be
/// megabytes long, which is too much for a full diff.
fn first_differing_lines(expected: &[u8], actual: &[u8]) -> String {
    let mut expected = expected.lines_with_terminator();
    let mut actual = actual.lines_with_terminator();
    loop {
        match (expected.next(), actual.next()) {
            (Some(one), Some(other)) if one == other => {}
            (one, other) => {
                return Difference::new("", one.unwrap_or_default(), other.unwrap_or_default())
                    .diff;
            }
        }
    }
}
