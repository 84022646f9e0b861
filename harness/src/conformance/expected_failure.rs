//! Weighs one run of a case against a profile.

use super::case::Case;
use super::judge::{Failure, KNOWN_FAILURE, Symptom};
use super::pin::{Departure, Pins};
use super::profile::{Deviation, Profile};
use super::verdict::{Outcome, Status};
use crate::support::difference::Difference;
use crate::support::scope::{Edition, Level};

/// What a profile says of a case at one edition and level.
pub struct Excuses<'a> {
    pub deviations: Vec<&'a Deviation>,
    /// Format 1 has none, and excuses any failure.
    pub pins: Option<Pins>,
}

pub struct Weighing<'a> {
    pub status: Status,
    pub failure: Option<Failure>,
    pub differs_from_pin: bool,
    pub deviations: Vec<&'a Deviation>,
    /// The excuse holds only if another run does not need it.
    pub is_on_probation: bool,
}

impl<'a> Excuses<'a> {
    pub fn of(
        profile: &'a Profile,
        case: &Case,
        edition: Edition,
        level: Level,
        wording: bool,
    ) -> Excuses<'a> {
        let deviations: Vec<&Deviation> = profile.excuses_for(&case.id, wording).collect();
        // A pin holds only with a reason.
        let all = profile
            .pins
            .get(&case.id)
            .filter(|_| deviations.iter().any(|known| !known.intermittent));
        let pins =
            profile.has_pins().then(|| all.map(|all| all.at(edition, level)).unwrap_or_default());
        Excuses { deviations, pins }
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.as_ref().is_some_and(|pins| !pins.is_empty())
    }

    pub fn weigh(&self, case: &Case, outcome: &Outcome) -> Weighing<'a> {
        let first = outcome.failures.first();
        let plain = |status: Status, deviations: Vec<&'a Deviation>| Weighing {
            status,
            failure: first.cloned(),
            differs_from_pin: false,
            deviations,
            is_on_probation: false,
        };
        let excused_by = |deviations: Vec<&'a Deviation>| match first {
            None => plain(Status::Pass, Vec::new()),
            Some(_) if deviations.is_empty() => plain(Status::Fail, deviations),
            Some(_) => plain(Status::Xfail, deviations),
        };
        let Some(pins) = &self.pins else {
            let symptom = first.map(|failure| failure.symptom);
            return excused_by(
                self.matching(|known| known.symptom.is_none() || known.symptom == symptom),
            );
        };
        let certain = self.matching(|known| !known.intermittent);
        let sample = outcome.sample();
        let Some(departure) = pins.departure(&sample) else { return excused_by(certain) };
        if sample.is_empty() {
            return plain(Status::Xpass, certain);
        }
        let mut failure = failure_at(case, outcome, &departure);
        let intermittent = self.intermittent_for(failure.symptom);
        let differs_from_pin = !certain.is_empty();
        if differs_from_pin {
            let Departure { pinned, actual, .. } = &departure;
            failure.differences.push(Difference::new(
                KNOWN_FAILURE,
                pinned.as_bytes(),
                actual.as_bytes(),
            ));
        }
        Weighing {
            status: if intermittent.is_empty() { Status::Fail } else { Status::Xfail },
            failure: Some(failure),
            differs_from_pin,
            is_on_probation: !intermittent.is_empty(),
            deviations: intermittent,
        }
    }

    /// In format 2, an intermittent deviation excuses no crash or time-out unless it says so.
    fn intermittent_for(&self, symptom: Symptom) -> Vec<&'a Deviation> {
        self.matching(|known| {
            known.intermittent && known.symptom.unwrap_or(Symptom::Mismatch) == symptom
        })
    }

    /// Whether the profile, in its own format, says that this may happen now and then.
    pub fn may_be_intermittent(&self, symptom: Symptom) -> bool {
        let excuses_any = |known: &&Deviation| known.intermittent && known.symptom.is_none();
        !self.intermittent_for(symptom).is_empty()
            || self.pins.is_none() && self.deviations.iter().any(excuses_any)
    }

    fn matching(&self, holds: impl Fn(&Deviation) -> bool) -> Vec<&'a Deviation> {
        self.deviations.iter().copied().filter(|known| holds(known)).collect()
    }
}

/// The step that departs may be one that passes now.
fn failure_at(case: &Case, outcome: &Outcome, departure: &Departure) -> Failure {
    let failed = outcome.failures.iter().find(|failure| failure.step_number == departure.step);
    let last_step = case.steps.len().saturating_sub(1);
    let step = case.runs().nth(departure.step.saturating_sub(1)).unwrap_or(&case.steps[last_step]);
    failed.cloned().unwrap_or_else(|| Failure::at(case, step, Symptom::Mismatch, Vec::new()))
}
