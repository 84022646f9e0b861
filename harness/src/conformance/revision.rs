//! Works out how `--write-profile` and `--update-profile` must change a profile after a run: which
//! failures are new, which have changed, and which are fixed.
//!
//! A *profile* describes an implementation. Each *deviation* in it is a known bug, with the cases that
//! the bug fails. A *pin* records exactly how one of those cases fails.

use std::collections::BTreeSet;

use super::candidate::Candidate;
use super::case::Case;
use super::judge::Symptom;
use super::pin::{Pins, Sample};
use super::profile::{Deviation, FORMAT, IdPattern, Profile, UNEXPLAINED};
use super::retry::RUNS_TO_CONFIRM_FIX;
use super::terms::Editions;
use super::verdict::{Attempt, RunResult, Status, Verdict};
use crate::support::scope::Edition;
use crate::support::text;

/// A profile (the file that lists an implementation's known failures), revised to agree with the
/// results of a test run.
pub struct Revision<'a> {
    candidate: &'a Candidate,
    verdicts: &'a [Verdict<'a>],
    /// The revised profile. Its existing deviations (known bugs) keep their indices in
    /// `profile.deviations`, and new ones are appended.
    pub profile: Profile,
    /// The indices in `profile.deviations` of the bugs that are now fixed. These entries must be left
    /// out when the profile is saved.
    pub dropped: BTreeSet<usize>,
    /// One line for the user about each change.
    pub changes: Vec<String>,
}

/// How a case behaved at one edition and level. This decides what happens to the case's pins, which
/// are the profile's exact records of how the case is known to fail.
enum Behaviour {
    /// The profile already allows this result, so its record of the case stays as it is.
    AsPinned,
    Passes,
    /// Every run of the case failed. The field holds the new records of exactly how it fails.
    Fails(Pins),
    /// Some runs passed and some failed.
    FailsSometimes(Symptom),
}

impl<'a> Revision<'a> {
    /// Revises the profile of `candidate`. `cases` are all loaded cases, whether they ran or not.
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
        let mut fixed: BTreeSet<&str> = BTreeSet::new();
        for verdict in verdicts {
            if verdict.status != Status::Skip && revision.revise(verdict) {
                fixed.insert(&verdict.case.id);
            }
        }
        for index in 0..candidate.profile.deviations.len() {
            revision.remove_fixed_cases(index, &fixed, all_ids);
        }
        revision.report_remaining_entries();
        revision
    }

    /// Several `[[deviation]]` entries in a profile can share a name. The deviation stays in effect
    /// until the last of them is dropped. If only some entries of a name were dropped, this tells the
    /// user about each entry that remains.
    fn report_remaining_entries(&mut self) {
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
                     --repeat {RUNS_TO_CONFIRM_FIX} has not shown it"
                ));
            } else if known.wording {
                self.changes.push(format!("but the entry of {name} for --wording stays"));
            } else {
                self.changes.push(format!("but another entry of {name} stays"));
            }
        }
    }

    /// Upgrades a profile of format 1 to format 2 if possible. For each case that always fails, format
    /// 2 needs a pin: an exact record of how the case fails. Pins are taken from the results of this
    /// run, so the upgrade requires that all those cases have run.
    fn choose_format(&mut self, all_ids: &[&str]) {
        let was_run = |id: &str| {
            let verdict = self.verdict(id);
            verdict.is_some_and(|verdict| verdict.is_complete || !self.profile.claims(verdict.case))
        };
        let always_fails =
            |id: &str| self.profile.deviations_for(id, false).any(|known| !known.intermittent);
        let patterns = self.profile.deviations.iter().flat_map(|known| &known.cases);
        let not_loaded =
            patterns.filter(|pattern| !all_ids.iter().any(|id| pattern.matches(id))).count();
        let not_run = all_ids.iter().filter(|id| always_fails(id) && !was_run(id)).count();
        let left_out = not_loaded + not_run;
        if left_out == 0 {
            self.profile.format = FORMAT;
            self.changes.push(format!("now of format {FORMAT}, with each known failure pinned"));
        } else {
            self.changes.push(format!(
                "still of format 1, without pins: the run has left out all or part of {}, or no case has that id",
                text::counted(left_out, "listed case")
            ));
        }
    }

    fn verdict(&self, id: &str) -> Option<&'a Verdict<'a>> {
        let index = self.verdicts.binary_search_by(|verdict| verdict.case.id.as_str().cmp(id));
        index.ok().map(|index| &self.verdicts[index])
    }

    /// Updates the profile's exact records (pins) of how one case fails, and lists any new failure
    /// under a deviation (a known bug). Returns whether the case is fixed. The caller then removes a
    /// fixed case from every deviation that is not intermittent.
    fn revise(&mut self, verdict: &Verdict) -> bool {
        let id = &verdict.case.id;
        let before = self.profile.pins.get(id).cloned().unwrap_or_default();
        let mut after = before.clone();
        // The failures that must be listed under a deviation (a known bug) in the profile. An
        // intermittent failure is `Some(symptom)`, and a permanent failure is `None`.
        let mut new_failures: Vec<Option<Symptom>> = Vec::new();
        for attempt in &verdict.attempts {
            let pins = match self.behaviour(verdict, attempt) {
                Behaviour::AsPinned => continue,
                Behaviour::Passes => Pins::default(),
                Behaviour::FailsSometimes(symptom) => {
                    new_failures.push(Some(symptom));
                    Pins::default()
                }
                Behaviour::Fails(pins) => {
                    new_failures.push(None);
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
                && self.profile.deviations_for(id, false).any(|known| !known.intermittent);
            let is_dropped = after.is_empty() && verdict.is_complete;
            if before.is_empty() && was_listed {
                self.changes.push(format!("{id} is pinned"));
            } else if !before.is_empty() && !is_dropped {
                self.changes.push(format!("{id} fails in another way, or at other levels"));
            }
            self.profile.pins.insert(id.clone(), after.clone());
        }
        if new_failures.is_empty() && verdict.status == Status::Fail && fails_in_wording {
            self.add_to_deviation(verdict, None, true);
        }
        for symptom in new_failures {
            self.add_to_deviation(verdict, symptom, false);
        }
        after.is_empty() && !fails_in_wording && verdict.is_complete
    }

    /// Returns the edition to write in a new pin (an exact record of a failure). Returns `None` if
    /// `edition` is the one that the profile applies to by default, because the pin then omits it.
    fn edition_to_name(&self, edition: Edition) -> Option<Edition> {
        let is_usual = match self.profile.edition {
            Some(claimed) => claimed == edition,
            None => self.candidate.editions != Editions::All || edition == Edition::default(),
        };
        if is_usual { None } else { Some(edition) }
    }

    fn behaviour(&self, verdict: &Verdict, attempt: &Attempt) -> Behaviour {
        let expected =
            self.candidate.expected_failures(verdict.case, attempt.edition, attempt.level);
        if attempt.status == Status::Pass {
            // The case passed here, but a bug that depends on the system may still show on another
            // one. So keep the recorded failures (pins) of such a bug. They do not make a pass an
            // error.
            let depends_on_system = expected.deviations.iter().any(|one| one.depends_on_system());
            if expected.is_pinned() && depends_on_system {
                return Behaviour::AsPinned;
            }
            return Behaviour::Passes;
        }
        if self.candidate.profile.has_pins() && !attempt.status.fails_the_run() {
            return Behaviour::AsPinned;
        }
        // `facts` describes what a failed step did. It is empty if only the wording of a diagnostic is
        // wrong, and such a failure counts as a pass here.
        let symptom = |run: &RunResult| {
            let failure = run.failures.iter().find(|failure| !failure.facts.is_empty());
            failure.map(|failure| failure.symptom)
        };
        let is_intermittent = |run: &&RunResult| {
            symptom(run).is_some_and(|symptom| expected.may_be_intermittent(symptom))
        };
        let mut runs: Vec<&RunResult> = attempt.runs.iter().collect();
        let has_passed = runs.iter().any(|run| symptom(run).is_none());
        // If every run failed, some may have hit a known intermittent bug instead of the permanent
        // one. Leave those runs out, so that the profile records only the permanent failure.
        if !has_passed && !runs.iter().all(is_intermittent) {
            runs.retain(|run| !is_intermittent(run));
        }
        match runs.iter().filter_map(|run| symptom(run)).max() {
            None => Behaviour::Passes,
            Some(symptom) if has_passed => Behaviour::FailsSometimes(symptom),
            Some(_) => {
                let samples: Vec<Sample> = runs.iter().map(|run| run.sample()).collect();
                Behaviour::Fails(Pins::of(&samples))
            }
        }
    }

    /// Lists the case under a deviation (a known bug in the profile) for its kind of failure, unless
    /// it is already listed under one. Creates the deviation if necessary. `intermittent` is the
    /// symptom of an intermittent failure, or `None` for a permanent failure. `wording` says that only
    /// the text of a diagnostic is wrong.
    fn add_to_deviation(
        &mut self,
        verdict: &Verdict,
        intermittent: Option<Symptom>,
        wording: bool,
    ) {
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
        let covering: Vec<&Deviation> = self.profile.deviations_for(id, wording).collect();
        if covering.iter().any(|known| fits(known)) || !has_pins && verdict.status != Status::Fail {
            return;
        }
        // A profile in the old format 1 may already list this failure under a deviation. If so, reuse
        // that deviation's name and reason.
        let earlier = if verdict.status == Status::Xfail { covering.first() } else { None };
        let summary =
            verdict.failures().next().map(|(_, failure)| failure.summary()).unwrap_or_default();
        let (name, reason) = match earlier {
            Some(known) => (known.name.clone(), known.reason.clone()),
            None => (
                verdict.case.clauses.first().unwrap_or(id).clone(),
                format!("{UNEXPLAINED}: {summary} in {id}"),
            ),
        };
        let frequency = if intermittent.is_some() { "sometimes" } else { "every time" };
        self.changes.push(format!("{id} fails {frequency}, and is now listed under {name}"));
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

    /// Removes the `fixed` cases from the deviation at `index`. Drops the whole deviation if each of
    /// its remaining cases is also listed under another deviation.
    fn remove_fixed_cases(&mut self, index: usize, fixed: &BTreeSet<&str>, all_ids: &[&str]) {
        let known = self.profile.deviations[index].clone();
        let ids: BTreeSet<&str> = all_ids.iter().copied().filter(|id| known.covers(id)).collect();
        let gone: BTreeSet<&str> = if known.intermittent {
            if !self.is_never_seen(&known, &ids) {
                return;
            }
            ids.clone()
        } else if known.wording && !self.candidate.wording {
            // This deviation is about the wording of diagnostics. Without `--wording`, the run has not
            // checked that wording, so it cannot show that the deviation is fixed.
            return;
        } else {
            &ids & fixed
        };
        if gone.is_empty() {
            return;
        }
        // A case may be listed under two deviations (known bugs), and then still fails when only one
        // is fixed. The other deviation explains the failure, so such a case is no reason to keep this
        // one.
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
                "{} is fixed, and was dropped with its {}",
                known.name,
                text::counted(ids.len(), "case")
            ));
            self.dropped.insert(index);
            return;
        }
        let cases = &mut self.profile.deviations[index].cases;
        let stale: Vec<IdPattern> =
            cases.extract_if(.., |pattern| gone.iter().any(|id| pattern.matches(id))).collect();
        // A removed pattern may also have matched cases that still fail. List those by their ids.
        let mut still_failing: Vec<IdPattern> = Vec::new();
        for &id in ids.difference(&gone) {
            let was_removed = stale.iter().any(|pattern| pattern.matches(id));
            let is_listed = cases.iter().any(|pattern| pattern.matches(id));
            if was_removed && !is_listed {
                still_failing.push(IdPattern(id.to_owned()));
            }
        }
        cases.extend(still_failing);
        self.changes.extend(
            gone.iter().map(|id| format!("{id} passes, and is dropped from {}", known.name)),
        );
    }

    /// Whether this run shows that the intermittent bug `known` is fixed. `ids` are the cases that the
    /// profile lists for the bug. Each must have run at all its levels, at least `RUNS_TO_CONFIRM_FIX`
    /// times, and the bug must not have occurred in any of those runs.
    fn is_never_seen(&self, known: &Deviation, ids: &BTreeSet<&str>) -> bool {
        let is_clear = |id: &&str| {
            self.verdict(id).is_some_and(|verdict| {
                let is_seen = verdict
                    .attempts
                    .iter()
                    .flat_map(|attempt| &attempt.runs)
                    .any(|run| run.matched_deviations.contains(&known.name));
                !self.profile.claims(verdict.case)
                    || verdict.is_complete && !is_seen && verdict.status != Status::Fail
            })
        };
        self.candidate.retry.can_confirm_fix()
            && !known.depends_on_system()
            && ids.iter().all(is_clear)
    }
}
