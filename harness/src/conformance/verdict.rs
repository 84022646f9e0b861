//! What came of a case.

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
    /// It fails, as the profile says.
    Xfail,
    /// It passes, though the profile says that it fails.
    Xpass,
}

impl Status {
    pub fn name(self) -> String {
        scope::name_of(&self)
    }

    pub fn fails_the_run(self) -> bool {
        matches!(self, Status::Fail | Status::Xpass)
    }

    /// Of several results, the one with the highest stands for all.
    pub fn gravity(self) -> u8 {
        match self {
            Status::Skip => 0,
            Status::Pass => 1,
            Status::Xfail => 2,
            Status::Xpass => 3,
            Status::Fail => 4,
        }
    }
}

/// The failing steps of one run of a case.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub failures: Vec<Failure>,
    /// The names of the deviations that account for them.
    pub excused_by: Vec<String>,
}

impl Outcome {
    /// Wording is no part of it.
    pub fn sample(&self) -> Sample {
        let failures = self.failures.iter().filter(|failure| !failure.facts.is_empty());
        failures.map(|failure| (failure.step_number, failure.facts.clone())).collect()
    }

    /// Whether it cost the whole limit of time, output or memory.
    pub fn is_runaway(&self) -> bool {
        self.failures
            .iter()
            .any(|failure| matches!(failure.symptom, Symptom::Timeout | Symptom::Flood))
    }
}

/// A case at one edition and level.
#[derive(Clone, Debug)]
pub struct Attempt<'a> {
    pub edition: Edition,
    pub level: Level,
    pub status: Status,
    /// The one to show.
    pub failure: Option<Failure>,
    /// Whether that is a departure from the case's pins.
    pub differs_from_pin: bool,
    /// The excuses that applied, or that are stale.
    pub deviations: Vec<&'a Deviation>,
    /// Of each run: there are several under `--repeat`, after an intermittent failure, and for new pins.
    pub outcomes: Vec<Outcome>,
}

#[derive(Debug)]
pub struct Verdict<'a> {
    pub case: &'a Case,
    pub status: Status,
    pub attempts: Vec<Attempt<'a>>,
    /// The excuses that applied, or that are stale.
    pub deviations: Vec<&'a Deviation>,
    /// Whether it ran at each level that the profile claims, and at the profile's edition.
    pub is_complete: bool,
    pub time: Duration,
    /// It is skipped because enough others had failed before it.
    pub is_cut_off: bool,
    /// Or because of this, which the system lacks.
    pub unmet_need: Option<&'static str>,
}

/// How many runs there were, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tally {
    pub total: usize,
    pub failed: usize,
}

impl<'a> Verdict<'a> {
    pub fn cut_off(case: &'a Case) -> Verdict<'a> {
        Verdict {
            case,
            status: Status::Skip,
            attempts: Vec::new(),
            deviations: Vec::new(),
            is_complete: false,
            time: Duration::ZERO,
            is_cut_off: true,
            unmet_need: None,
        }
    }

    /// Those that are not excused, if there are any.
    pub fn failures(&self) -> impl Iterator<Item = (&Attempt<'a>, &Failure)> {
        let attempts = self.attempts.iter().filter(|attempt| attempt.status == self.status);
        attempts.filter_map(|attempt| Some((attempt, attempt.failure.as_ref()?)))
    }

    pub fn tally(&self) -> Tally {
        let outcomes = self.attempts.iter().flat_map(|attempt| &attempt.outcomes);
        let failed = outcomes.clone().filter(|outcome| !outcome.failures.is_empty()).count();
        Tally { total: outcomes.count(), failed }
    }
}
