//! The results of a case: of a single run, of one edition and level, and of the case as a whole.

use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use super::case::Case;
use super::judge::{Failure, Symptom};
use super::pin::Sample;
use super::profile::Deviation;
use crate::support::scope::{self, Edition, Level};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    Fail,
    Skip,
    /// An expected failure: the case fails in the way that the profile describes.
    Xfail,
    /// An unexpected pass: the case passes, although the profile says that it fails.
    Xpass,
}

impl Status {
    pub fn name(self) -> String {
        scope::name_of(&self)
    }

    /// Whether a case with this status makes `mamtest run` exit with 1.
    pub fn fails_the_run(self) -> bool {
        matches!(self, Status::Fail | Status::Xpass)
    }

    /// When several results are combined, the status with the highest severity wins.
    pub fn severity(self) -> u8 {
        match self {
            Status::Skip => 0,
            Status::Pass => 1,
            Status::Xfail => 2,
            Status::Xpass => 3,
            Status::Fail => 4,
        }
    }
}

/// The result of running a case once. The case passed if there are no failing steps.
#[derive(Clone, Debug, Default)]
pub struct RunResult {
    pub failures: Vec<Failure>,
    /// The names of the deviations that explain the failures, if those were expected.
    pub matched_deviations: Vec<String>,
}

impl RunResult {
    /// Returns what each failing step did, by step number. The caller compares this with the known
    /// failures that the profile has recorded. A step that fails only in the wording of a diagnostic is
    /// left out, because a profile never records wording.
    pub fn sample(&self) -> Sample {
        let failures = self.failures.iter().filter(|failure| !failure.facts.is_empty());
        failures.map(|failure| (failure.step_number, failure.facts.clone())).collect()
    }

    /// Whether a step was stopped because it hung or hit the limit of time, output or memory.
    pub fn hit_limit(&self) -> bool {
        self.failures
            .iter()
            .any(|failure| matches!(failure.symptom, Symptom::Timeout | Symptom::Flood))
    }
}

/// The result of a case at one edition and level.
#[derive(Clone, Debug)]
pub struct Attempt<'a> {
    pub edition: Edition,
    pub level: Level,
    pub status: Status,
    /// The failing step to show in the report.
    pub failure: Option<Failure>,
    /// Whether the profile lists a failure of this case, but not the one that happened.
    pub differs_from_pin: bool,
    /// The profile's deviations (named, known bugs) that predicted a failure. They are set for an
    /// expected failure and for an unexpected pass.
    pub deviations: Vec<&'a Deviation>,
    /// The result of each run. There are several runs with `--repeat`, after an intermittent failure,
    /// and when a profile is being written or updated. The list is empty if the result of the
    /// previous level was reused.
    pub runs: Vec<RunResult>,
}

/// The result of a case over all the editions and levels at which it ran.
#[derive(Debug)]
pub struct Verdict<'a> {
    pub case: &'a Case,
    pub status: Status,
    pub attempts: Vec<Attempt<'a>>,
    /// The profile's deviations (named, known bugs) that predicted a failure. They are set for an
    /// expected failure and for an unexpected pass.
    pub deviations: Vec<&'a Deviation>,
    /// Whether the case ran at the profile's edition, and at every level that the profile claims.
    pub is_complete: bool,
    pub time: Duration,
    /// Whether the case was skipped because `--fail-fast` had stopped the run.
    pub is_cancelled: bool,
    /// The reason why the case was skipped, if this system lacks something that the case needs.
    pub unmet_need: Option<&'static str>,
}

/// A number of runs, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tally {
    pub total: usize,
    pub failed: usize,
}

impl<'a> Verdict<'a> {
    /// Returns the verdict of a case that did not run because of `--fail-fast`.
    pub fn cancelled(case: &'a Case) -> Verdict<'a> {
        Verdict {
            case,
            status: Status::Skip,
            attempts: Vec::new(),
            deviations: Vec::new(),
            is_complete: false,
            time: Duration::ZERO,
            is_cancelled: true,
            unmet_need: None,
        }
    }

    /// Returns the failures that decided the verdict, each with its attempt (the result at one edition
    /// and level). Only attempts with the same status as the verdict count. For example, a verdict of
    /// `Fail` returns the unexpected failures and none of the expected ones.
    pub fn failures(&self) -> impl Iterator<Item = (&Attempt<'a>, &Failure)> {
        let attempts = self.attempts.iter().filter(|attempt| attempt.status == self.status);
        attempts.filter_map(|attempt| Some((attempt, attempt.failure.as_ref()?)))
    }

    pub fn tally(&self) -> Tally {
        let runs = self.attempts.iter().flat_map(|attempt| &attempt.runs);
        let failed = runs.clone().filter(|run| !run.failures.is_empty()).count();
        Tally { total: runs.count(), failed }
    }
}
