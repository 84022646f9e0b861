//! Runs the conformance suite as the tests of another crate.
//!
//! The code that runs a case takes control of the signal handlers and of all child processes. Other
//! tests cannot share a process with it. So each test starts the test program again under the name
//! `mamtest-case`, and the new process runs the case.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio, Termination};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use libtest_mimic::{Arguments, Failed, Trial};
use mamake::Ending;
use serde::{Deserialize, Serialize};

use crate::conformance::candidate::Candidate;
use crate::conformance::profile::Profile;
use crate::conformance::report::{self, Column, explanation};
use crate::conformance::suite::{CaseFile, CaseSources};
use crate::conformance::terms::Editions;
use crate::conformance::verdict::Status;
use crate::support::implementation::{Implementation, REFERENCE, this_program};
use crate::support::scope::HIGHEST_USER_LEVEL;
use crate::support::{cleanup, progress, script};

const CASE_RUNNER: &str = "mamtest-case";
/// The timeout for one step. It is generous because a debug build is slow on the largest cases.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// Runs the conformance cases on an implementation of MAM, each as a test of its own.
///
/// Add `mamtest` to the `[dev-dependencies]`, and declare a test without the default harness:
///
/// ```toml
/// [[test]]
/// name = "conformance"
/// harness = false
/// ```
///
/// The test itself is the file `tests/conformance.rs`:
///
/// ```no_run
/// # macro_rules! env { ($name:literal) => { "mymake" } }
/// fn main() -> std::process::ExitCode {
///     mamtest::Suite::new(env!("CARGO_BIN_EXE_mymake")).profile("known.toml").main()
/// }
/// ```
///
/// This works under `cargo test` and cargo-nextest, with their filters and `--list`. The name of a
/// test is the id of its case. A test is ignored if this system cannot run the case, or if the case
/// does not apply to the chosen edition and levels. Each run may take 60 seconds.
///
/// A *profile* lists the expected failures. An expected failure counts as a pass. If a case passes
/// although the profile expects it to fail, that counts as a failure.
///
/// A relative path is resolved against the working folder, which for a test is its package's folder.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[must_use = "only `main` runs the tests"]
pub struct Suite {
    implementation: OsString,
    profile: Option<OsString>,
    edition: Option<String>,
    max_level: Option<u8>,
    cases: Vec<OsString>,
}

impl Suite {
    /// Creates a suite that runs the built-in cases on the executable `implementation`.
    pub fn new(implementation: impl AsRef<Path>) -> Suite {
        let implementation = implementation.as_ref().into();
        Suite { implementation, profile: None, edition: None, max_level: None, cases: Vec::new() }
    }

    /// Sets the profile, which lists the expected failures. The argument is a file that
    /// `mamtest run --write-profile` has written, or the name of a built-in profile.
    pub fn profile(mut self, profile: impl AsRef<Path>) -> Suite {
        self.profile = Some(profile.as_ref().into());
        self
    }

    /// Sets the edition: `"2024-07"`, `"2024-12"`, `"2026-03"` or `"all"`. The default is the
    /// profile's edition, or else 2024-12.
    pub fn edition(mut self, edition: impl Into<String>) -> Suite {
        self.edition = Some(edition.into());
        self
    }

    /// Sets the highest strict level. The default is the profile's highest level, or else the edition's.
    pub fn max_level(mut self, level: u8) -> Suite {
        self.max_level = Some(level);
        self
    }

    /// Takes the cases from this folder or file instead of using the built-in cases. Like the option
    /// `--cases`, this method may be repeated. The value `"built-in"` adds the built-in cases again.
    pub fn cases(mut self, cases: impl AsRef<Path>) -> Suite {
        self.cases.push(cases.as_ref().into());
        self
    }

    /// Runs the tests that the command line selects. Return the result from `main`.
    ///
    /// The test program is started again for each case, so code before this call runs many times.
    pub fn main(self) -> ExitCode {
        let arguments: Vec<OsString> = env::args_os().collect();
        let own_name = Path::new(arguments.first().map_or("".as_ref(), OsString::as_os_str));
        if own_name.ends_with(script::STARTER) {
            return script::run_as_starter(own_name, &arguments[1..]).report();
        }
        let outcome = match &arguments[..] {
            [_, suite, id] if own_name.ends_with(CASE_RUNNER) => run_case(suite, id),
            _ => self.run_tests(&Arguments::from_args()),
        };
        outcome.unwrap_or_else(|error| {
            progress::say(&format!("mamtest: {error:#}"));
            ExitCode::from(2)
        })
    }

    fn run_tests(&self, arguments: &Arguments) -> Result<ExitCode> {
        let candidate = self.candidate()?;
        let mut trials = Vec::new();
        for file in self.sources().files()? {
            let suite = self.clone();
            let id = file.id.clone();
            let trial = Trial::test(file.id.clone(), move || suite.start_case(&id));
            // `can_run` parses the case, so call it only for the selected tests. cargo-nextest starts
            // this program once for each test, and parsing every case each time would be slow.
            let is_ignored = is_selected(arguments, &trial) && !can_run(&candidate, &file)?;
            trials.push(trial.with_ignored_flag(is_ignored));
        }
        if !arguments.list
            && !arguments.exact
            && let Some(warning) = candidate.profile.warning_about_unexplained()
        {
            progress::warn(&warning);
        }
        // Dropping `candidate` removes the temporary folder in which the implementation is installed.
        // Do that now, because the folder would be left behind if the tests were interrupted.
        drop(candidate);
        Ok(libtest_mimic::run(arguments, trials).exit_code())
    }

    /// Runs the case `id` in a child process. If it fails, the error is the standard error of the child.
    fn start_case(&self, id: &str) -> Result<(), Failed> {
        let mut runner = Command::new(this_program()?);
        runner.arg0(CASE_RUNNER).arg(serde_json::to_string(self)?).arg(id);
        let output = runner.stdin(Stdio::null()).output()?;
        if output.status.success() {
            return Ok(());
        }
        Err(String::from_utf8_lossy(&output.stderr).into())
    }

    fn sources(&self) -> CaseSources {
        CaseSources { cases: self.cases.iter().map(PathBuf::from).collect() }
    }

    fn candidate(&self) -> Result<Candidate> {
        ensure!(self.implementation != REFERENCE, "give the path of an executable");
        let implementation = Implementation::named(Some(self.implementation.as_ref()))?;
        let profile = self.profile.as_ref().map(|profile| Profile::named(profile.as_ref()));
        let profile = profile.transpose()?.unwrap_or_default();
        let mut candidate = Candidate::new(implementation, profile, TIME_LIMIT);
        if let Some(edition) = &self.edition {
            candidate.editions = Editions::named(edition)?;
        }
        if let Some(level) = self.max_level {
            ensure!(
                level <= HIGHEST_USER_LEVEL,
                "the highest level may be at most {HIGHEST_USER_LEVEL}"
            );
            candidate.choose_levels(0..=level);
        }
        Ok(candidate)
    }
}

/// Whether the filters on the command line select `trial`, regardless of whether it is ignored.
fn is_selected(arguments: &Arguments, trial: &Trial) -> bool {
    !Arguments { ignored: false, ..arguments.clone() }.is_filtered_out(trial)
}

/// Whether the case can run here. A malformed case counts as runnable, so that its test reports the
/// error.
fn can_run(candidate: &Candidate, file: &CaseFile) -> Result<bool> {
    file.parse().map_or(Ok(true), |case| candidate.can_run(&case))
}

/// The main function of the child process. Runs one case, and prints an explanation if it fails.
fn run_case(suite: &OsString, id: &OsString) -> Result<ExitCode> {
    cleanup::take_charge()?;
    let explanation = judge_case(&serde_json::from_slice(suite.as_bytes())?, id);
    cleanup::kill_strays();
    if let Some(signal) = cleanup::interruption() {
        return Ok(Ending::Signal(signal).report());
    }
    let Some(explanation) = explanation? else { return Ok(ExitCode::SUCCESS) };
    progress::say(&explanation);
    Ok(ExitCode::FAILURE)
}

/// Runs the case `id`. Returns the explanation of its failure, or `None` if the result is as expected.
fn judge_case(suite: &Suite, id: &OsString) -> Result<Option<String>> {
    let candidate = suite.candidate()?;
    let sources = suite.sources();
    let file = sources.files()?.into_iter().find(|file| *id == *file.id);
    let case = file.context("the case has gone")?.parse()?;
    let verdict = candidate.run_case(&case)?;
    if matches!(verdict.status, Status::Pass | Status::Xfail) {
        return Ok(None);
    }
    let column = Column {
        candidate: &candidate,
        verdicts: Vec::new(),
        options: report::options_to_reproduce(&candidate, &sources.cases),
        profile: suite.profile.as_ref().map(|profile| profile.as_bytes().to_vec()),
    };
    Ok(Some(explanation::explain(&verdict, &column)))
}
