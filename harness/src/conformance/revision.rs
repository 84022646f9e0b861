//! Works out what a profile must say after a run: which failures are new, changed or mended.

use std::collections::{BTreeMap, BTreeSet};

use super::candidate::{Candidate, ROUNDS_TO_RETIRE};
use super::case::Case;
use super::judge::Symptom;
use super::pin::{Pins, Sample};
use super::profile::{Deviation, FORMAT, IdPattern, Profile, UNEXPLAINED};
use super::terms::Editions;
use super::verdict::{Attempt, Outcome, Status, Verdict};
use crate::support::scope::Edition;
use crate::support::text;

pub struct Revision<'a> {
    candidate: &'a Candidate,
    verdicts: &'a [Verdict<'a>],
    /// The deviations keep their indices. New ones follow them.
    pub profile: Profile,
    /// The indices of those that are mended.
    pub dropped: BTreeSet<usize>,
    pub changes: Vec<String>,
}

/// What the runs of a case at one level come to.
enum Behaviour {
    AsPinned,
    Passes,
    Fails(Pins),
    FailsSometimes(Symptom),
}

impl<'a> Revision<'a> {
    /// `cases` are all that were loaded, run or not.
    pub fn of(
        candidate: &'a Candidate,
        verdicts: &'a [Verdict<'a>],
        cases: &[Case],
    ) -> Revision<'a> {
        let all_ids: &[&str] = &cases.iter().map(|case| case.id.as_str()).collect::<Vec<&str>>();
        let profile = candidate.profile.clone();
        let mut revision = Revision {
            candidate,
            verdicts,
            profile,
            dropped: BTreeSet::new(),
            changes: Vec::new(),
        };
        if !candidate.profile.has_pins() {
            revision.choose_format(all_ids);
        }
        let tried = verdicts.iter().filter(|verdict| verdict.status != Status::Skip);
        let mended: BTreeSet<&str> = tried
            .filter(|verdict| revision.revise(verdict))
            .map(|verdict| verdict.case.id.as_str())
            .collect();
        for index in 0..candidate.profile.deviations.len() {
            revision.withdraw(index, &mended, all_ids);
        }
        revision.name_what_stays();
        revision
    }

    /// A deviation may have several entries, and its name counts until the last has gone.
    fn name_what_stays(&mut self) {
        let deviations = &self.profile.deviations;
        for (index, known) in deviations.iter().enumerate() {
            let has_lost_an_entry =
                self.dropped.iter().any(|&other| deviations[other].name == known.name);
            if self.dropped.contains(&index) || !has_lost_an_entry {
                continue;
            }
            let name = &known.name;
            if known.intermittent {
                self.changes.push(format!(
                    "but the intermittent entry of {name} stays, until a run of its cases with \
                     --repeat {ROUNDS_TO_RETIRE} has not shown it"
                ));
            } else if known.wording {
                self.changes.push(format!("but the entry of {name} for --wording stays"));
            } else {
                self.changes.push(format!("but another entry of {name} stays"));
            }
        }
    }

    /// Format 2 excuses only what is pinned, so it takes a run of all that is excused now.
    fn choose_format(&mut self, all_ids: &[&str]) {
        let was_run = |id: &str| {
            let verdict = self.verdict(id);
            verdict.is_some_and(|verdict| verdict.is_complete || !self.profile.claims(verdict.case))
        };
        let is_excused =
            |id: &&&str| self.profile.excuses_for(id, false).any(|known| !known.intermittent);
        let patterns = self.profile.deviations.iter().flat_map(|known| &known.cases);
        let not_loaded =
            patterns.filter(|pattern| !all_ids.iter().any(|id| pattern.matches(id))).count();
        match not_loaded + all_ids.iter().filter(is_excused).filter(|id| !was_run(id)).count() {
            0 => {
                self.profile.format = FORMAT;
                self.changes.push(format!("now of format {FORMAT}, with each known failure pinned"));
            }
            left => self.changes.push(format!(
                "still of format 1, without pins: the run has left out all or part of {}, or no case has that id",
                text::counted(left, "excused case")
            )),
        }
    }

    fn verdict(&self, id: &str) -> Option<&'a Verdict<'a>> {
        let index = self.verdicts.binary_search_by(|verdict| verdict.case.id.as_str().cmp(id));
        index.ok().map(|index| &self.verdicts[index])
    }

    /// Returns whether the case needs no lasting excuse any more.
    fn revise(&mut self, verdict: &Verdict) -> bool {
        let id = &verdict.case.id;
        let before = self.profile.pins.get(id).cloned().unwrap_or_default();
        let mut after = before.clone();
        let mut needs: Vec<Option<Symptom>> = Vec::new();
        for attempt in &verdict.attempts {
            let pins = match self.behaviour(verdict, attempt) {
                Behaviour::AsPinned => continue,
                Behaviour::Passes => Pins::default(),
                Behaviour::FailsSometimes(symptom) => {
                    needs.push(Some(symptom));
                    Pins::default()
                }
                Behaviour::Fails(pins) => {
                    needs.push(None);
                    pins
                }
            };
            after.set(self.edition_to_name(attempt.edition), attempt.level, pins);
        }
        let fails_in_wording = verdict
            .attempts
            .iter()
            .flat_map(|attempt| &attempt.failure)
            .any(|failure| failure.facts.is_empty());
        if self.profile.has_pins() && after != before {
            let was_listed = self.candidate.profile.has_pins()
                && self.profile.excuses_for(id, false).any(|known| !known.intermittent);
            let is_dropped = after.is_empty() && verdict.is_complete;
            if before.is_empty() && was_listed {
                self.changes.push(format!("{id} is pinned"));
            } else if !before.is_empty() && !is_dropped {
                self.changes.push(format!("{id} fails in another way, or at other levels"));
            }
            self.profile.pins.insert(id.clone(), after.clone());
        }
        if needs.is_empty() && verdict.status == Status::Fail && fails_in_wording {
            self.excuse(verdict, None, true);
        }
        needs.into_iter().for_each(|symptom| self.excuse(verdict, symptom, false));
        after.is_empty() && !fails_in_wording && verdict.is_complete
    }

    fn edition_to_name(&self, edition: Edition) -> Option<Edition> {
        let is_usual = match self.profile.edition {
            Some(claimed) => claimed == edition,
            None => self.candidate.editions != Editions::All || edition == Edition::default(),
        };
        (!is_usual).then_some(edition)
    }

    fn behaviour(&self, verdict: &Verdict, attempt: &Attempt) -> Behaviour {
        let excuses = self.candidate.excuses(verdict.case, attempt.edition, attempt.level);
        if attempt.status == Status::Pass {
            // The pins allow this pass, and another system may still need them.
            if excuses.is_pinned() && excuses.deviations.iter().any(|one| one.depends_on_system()) {
                return Behaviour::AsPinned;
            }
            return Behaviour::Passes;
        }
        if self.candidate.profile.has_pins() && !attempt.status.fails_the_run() {
            return Behaviour::AsPinned;
        }
        let symptom = |outcome: &Outcome| {
            outcome
                .failures
                .iter()
                .find(|failure| !failure.facts.is_empty())
                .map(|failure| failure.symptom)
        };
        let is_intermittent = |outcome: &&Outcome| {
            symptom(outcome).is_some_and(|symptom| excuses.may_be_intermittent(symptom))
        };
        let mut outcomes: Vec<&Outcome> = attempt.outcomes.iter().collect();
        let has_passed = outcomes.iter().any(|outcome| symptom(outcome).is_none());
        if !has_passed && !outcomes.iter().all(is_intermittent) {
            outcomes.retain(|outcome| !is_intermittent(outcome));
        }
        match outcomes.iter().filter_map(|outcome| symptom(outcome)).max() {
            None => Behaviour::Passes,
            Some(symptom) if has_passed => Behaviour::FailsSometimes(symptom),
            Some(_) => {
                let samples: Vec<Sample> =
                    outcomes.iter().map(|outcome| outcome.sample()).collect();
                Behaviour::Fails(Pins::of(&samples))
            }
        }
    }

    /// Sees to it that a deviation gives a reason: a lasting one, or one for this intermittent symptom.
    fn excuse(&mut self, verdict: &Verdict, intermittent: Option<Symptom>, wording: bool) {
        let id = &verdict.case.id;
        let has_pins = self.profile.has_pins();
        let fits = |known: &Deviation| match intermittent {
            Some(symptom) => {
                known.intermittent && known.symptom.unwrap_or(Symptom::Mismatch) == symptom
            }
            None => {
                !known.intermittent
                    && known.wording == wording
                    && (has_pins || known.symptom.is_none())
            }
        };
        let covering: Vec<&Deviation> = self.profile.excuses_for(id, wording).collect();
        if covering.iter().any(|known| fits(known)) || !has_pins && verdict.status != Status::Fail {
            return;
        }
        // Format 1 has excused it, under a name that stays.
        let earlier = covering.first().filter(|_| verdict.status == Status::Xfail);
        let summary =
            verdict.failures().next().map(|(_, failure)| failure.summary()).unwrap_or_default();
        let (name, reason) = match earlier {
            Some(known) => (known.name.clone(), known.reason.clone()),
            None => (
                verdict.case.clauses.first().unwrap_or(id).clone(),
                format!("{UNEXPLAINED}: {summary} in {id}"),
            ),
        };
        let manner = if intermittent.is_some() { "sometimes" } else { "every time" };
        self.changes.push(format!("{id} fails {manner}, and is now listed so under {name}"));
        let pattern = IdPattern(id.clone());
        match self.profile.deviations.iter_mut().find(|known| known.name == name && fits(known)) {
            Some(known) => known.cases.push(pattern),
            None => self.profile.deviations.push(Deviation {
                name,
                reason,
                cases: vec![pattern],
                intermittent: intermittent.is_some(),
                symptom: intermittent,
                wording,
                system_dependent: false,
            }),
        }
    }

    /// Takes the mended cases from a deviation, and drops it if none of its own is left.
    fn withdraw(&mut self, index: usize, mended: &BTreeSet<&str>, all_ids: &[&str]) {
        let known = self.profile.deviations[index].clone();
        let ids: BTreeSet<&str> = all_ids.iter().copied().filter(|id| known.covers(id)).collect();
        let gone: BTreeSet<&str> = match known.intermittent {
            true if self.is_never_seen(&known, &ids) => ids.clone(),
            false if !known.wording || self.candidate.wording => &ids & mended,
            _ => return,
        };
        if gone.is_empty() {
            return;
        }
        // A case that needs two mended stays under the other.
        let has_other_reason = |id: &&str| {
            let mut others = self
                .profile
                .deviations
                .iter()
                .enumerate()
                .filter(|(other, _)| !self.dropped.contains(other));
            others.any(|(_, other)| {
                other.name != known.name
                    && !other.intermittent
                    && !other.wording
                    && other.covers(id)
            })
        };
        let has_unknown_ids =
            known.cases.iter().any(|pattern| !ids.iter().any(|id| pattern.matches(id)));
        if !has_unknown_ids && ids.difference(&gone).all(has_other_reason) {
            self.changes.push(format!(
                "{} is mended, and dropped with its {}",
                known.name,
                text::counted(ids.len(), "case")
            ));
            self.dropped.insert(index);
            return;
        }
        let cases = &mut self.profile.deviations[index].cases;
        let stale: Vec<IdPattern> =
            cases.extract_if(.., |pattern| gone.iter().any(|id| pattern.matches(id))).collect();
        // A pattern gives way to the ids that it rightly excuses.
        let left =
            ids.difference(&gone).filter(|id| stale.iter().any(|pattern| pattern.matches(id)));
        let left: BTreeMap<&str, bool> =
            left.map(|&id| (id, cases.iter().any(|pattern| pattern.matches(id)))).collect();
        cases.extend(
            left.into_iter()
                .filter(|(_, is_listed)| !is_listed)
                .map(|(id, _)| IdPattern(id.to_owned())),
        );
        self.changes.extend(
            gone.iter().map(|id| format!("{id} passes, and is dropped from {}", known.name)),
        );
    }

    fn is_never_seen(&self, known: &Deviation, ids: &BTreeSet<&str>) -> bool {
        let is_clear = |id: &&str| {
            self.verdict(id).is_some_and(|verdict| {
                let is_seen = verdict
                    .attempts
                    .iter()
                    .flat_map(|attempt| &attempt.outcomes)
                    .any(|outcome| outcome.excused_by.contains(&known.name));
                !self.profile.claims(verdict.case)
                    || verdict.is_complete && !is_seen && verdict.status != Status::Fail
            })
        };
        self.candidate.repeats >= ROUNDS_TO_RETIRE
            && !known.depends_on_system()
            && ids.iter().all(is_clear)
    }
}
