//! Compares one run of a case with the failures that the profile expects.

use super::case::Case;
use super::judge::{Failure, KNOWN_FAILURE, Symptom};
use super::pin::{PinMismatch, Pins};
use super::profile::{Deviation, Profile};
use super::verdict::{RunResult, Status};
use crate::support::difference::Difference;
use crate::support::scope::{Edition, Level};

/// The failures that a profile expects of one case at one edition and level.
pub struct ExpectedFailures<'a> {
    /// The profile's deviations (named, known bugs of the implementation) that list this case.
    pub deviations: Vec<&'a Deviation>,
    /// The pins, which record exactly how the case is known to fail. This is `None` for a profile of
    /// format 1, because that format has no pins. Format 1 accepts any failure that has the symptom
    /// (such as a crash or a timeout) of one of the deviations.
    pub pins: Option<Pins>,
}

/// The result of one run, classified by the profile as expected or unexpected.
pub struct Outcome<'a> {
    pub status: Status,
    /// The failing step to show in the report.
    pub failure: Option<Failure>,
    /// Whether the case is known to fail, but has failed in a different way.
    pub differs_from_pin: bool,
    /// The deviations that explain the failure. For an unexpected pass, these are the deviations
    /// that predicted a failure.
    pub deviations: Vec<&'a Deviation>,
    /// Whether the failure matches a known bug that the profile marks as intermittent. The case must
    /// then be run again. The failure counts as expected only if at least one retry does not show it.
    pub needs_retry: bool,
}

impl Outcome<'_> {
    pub fn deviation_names(&self) -> Vec<String> {
        self.deviations.iter().map(|known| known.name.clone()).collect()
    }
}

impl<'a> ExpectedFailures<'a> {
    /// Looks `case` up in `profile`. `wording` says whether the text of diagnostics is being judged.
    pub fn of(
        profile: &'a Profile,
        case: &Case,
        edition: Edition,
        level: Level,
        wording: bool,
    ) -> ExpectedFailures<'a> {
        let deviations: Vec<&Deviation> = profile.deviations_for(&case.id, wording).collect();
        if !profile.has_pins() {
            return ExpectedFailures { deviations, pins: None };
        }
        // A pin records exactly how the case is known to fail. The pins are ignored unless the profile
        // also gives a reason for them, by listing the case under a deviation that is not intermittent.
        let has_reason = deviations.iter().any(|known| !known.intermittent);
        let pins = match profile.pins.get(&case.id) {
            Some(case_pins) if has_reason => case_pins.at(edition, level),
            _ => Pins::default(),
        };
        ExpectedFailures { deviations, pins: Some(pins) }
    }

    /// Whether the profile's format can hold pins, which are exact records of how a case is known to
    /// fail. This particular case need not have any.
    pub fn profile_has_pins(&self) -> bool {
        self.pins.is_some()
    }

    /// Whether the profile has a pin (an exact record of a known failure) for this case at this edition
    /// and level.
    pub fn is_pinned(&self) -> bool {
        self.pins.as_ref().is_some_and(|pins| !pins.is_empty())
    }

    /// Decides whether `run` is a pass, an expected failure, an unexpected pass or a failure.
    pub fn classify(&self, case: &Case, run: &RunResult) -> Outcome<'a> {
        let first_failure = run.failures.first();
        let outcome = |status: Status, deviations: Vec<&'a Deviation>| Outcome {
            status,
            failure: first_failure.cloned(),
            differs_from_pin: false,
            deviations,
            needs_retry: false,
        };
        let explained_by = |deviations: Vec<&'a Deviation>| match first_failure {
            None => outcome(Status::Pass, Vec::new()),
            Some(_) if deviations.is_empty() => outcome(Status::Fail, deviations),
            Some(_) => outcome(Status::Xfail, deviations),
        };
        let Some(pins) = &self.pins else {
            let symptom = first_failure.map(|failure| failure.symptom);
            return explained_by(
                self.matching(|known| known.symptom.is_none() || known.symptom == symptom),
            );
        };
        let permanent = self.matching(|known| !known.intermittent);
        let sample = run.sample();
        let Some(mismatch) = pins.first_mismatch(&sample) else { return explained_by(permanent) };
        if sample.is_empty() {
            return outcome(Status::Xpass, permanent);
        }
        // The run has failed, but not in a way that the profile has recorded for this case. The failure
        // is expected only if the profile lists an intermittent bug with the same symptom.
        let mut failure = failure_at(case, run, &mismatch);
        let intermittent = self.intermittent_for(failure.symptom);
        let differs_from_pin = !permanent.is_empty();
        if differs_from_pin {
            let PinMismatch { pinned, actual, .. } = &mismatch;
            failure.differences.push(Difference::new(
                KNOWN_FAILURE,
                pinned.as_bytes(),
                actual.as_bytes(),
            ));
        }
        Outcome {
            status: if intermittent.is_empty() { Status::Fail } else { Status::Xfail },
            failure: Some(failure),
            differs_from_pin,
            needs_retry: !intermittent.is_empty(),
            deviations: intermittent,
        }
    }

    /// Returns the intermittent deviations that have `symptom`. In profile format 2, a deviation that
    /// names no symptom covers only a wrong result. It does not cover a crash, a timeout or a flood
    /// (too much output or memory).
    fn intermittent_for(&self, symptom: Symptom) -> Vec<&'a Deviation> {
        self.matching(|known| {
            known.intermittent && known.symptom.unwrap_or(Symptom::Mismatch) == symptom
        })
    }

    /// Whether the profile says that the case sometimes fails with `symptom`. In profile format 1, an
    /// intermittent deviation that names no symptom covers every symptom.
    pub fn may_be_intermittent(&self, symptom: Symptom) -> bool {
        let covers_any = |known: &&Deviation| known.intermittent && known.symptom.is_none();
        !self.intermittent_for(symptom).is_empty()
            || self.pins.is_none() && self.deviations.iter().any(covers_any)
    }

    fn matching(&self, is_wanted: impl Fn(&Deviation) -> bool) -> Vec<&'a Deviation> {
        self.deviations.iter().copied().filter(|known| is_wanted(known)).collect()
    }
}

/// Returns a `Failure` for the step that did not behave as the profile has recorded. If that step
/// failed, this is its own failure. If it passed although the profile says that it fails, this is a new
/// `Failure` that names the step and lists no differences.
fn failure_at(case: &Case, run: &RunResult, mismatch: &PinMismatch) -> Failure {
    let failed = run.failures.iter().find(|failure| failure.step_number == mismatch.step);
    let last_step = case.steps.len().saturating_sub(1);
    let step = case.runs().nth(mismatch.step.saturating_sub(1)).unwrap_or(&case.steps[last_step]);
    failed.cloned().unwrap_or_else(|| Failure::at(case, step, Symptom::Mismatch, Vec::new()))
}
