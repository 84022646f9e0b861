//! Runs cases on an implementation, at each of their levels, as often as a verdict takes.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::case::Case;
use super::case_run::CaseRun;
use super::expected_failure::{Excuses, Weighing};
use super::judge::{self, Checks, Extent, Failure, KNOWN_FAILURE, Symptom};
use super::profile::{Deviation, Profile};
use super::terms::{Editions, Levels};
use super::verdict::{Attempt, Outcome, Status, Verdict};
use super::{learning_order, needs};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::memory;
use crate::support::progress::Progress;
use crate::support::scope::{Edition, HIGHEST_LEVEL, HIGHEST_USER_LEVEL, Level};
use crate::support::workers::Workers;

/// An implementation that times out so often before it has ever ended is not waited for again.
const HANGS_BEFORE_GIVING_UP: usize = 3;
/// An intermittent failure must stay away in one of so many runs. Fewer if each takes the time limit.
const MAX_TRIES: usize = 30;
const MAX_RUNAWAY_TRIES: usize = 5;
/// New pins are made from so many runs, to see what varies.
const SAMPLES: usize = 4;
const RUNAWAY_SAMPLES: usize = 2;
/// A fault that need not show is taken as mended once it has stayed away for so many rounds.
pub const ROUNDS_TO_RETIRE: usize = 20;

/// An implementation, and the terms on which it is judged.
pub struct Candidate {
    pub implementation: Implementation,
    pub profile: Profile,
    pub editions: Editions,
    pub levels: Levels,
    pub wording: bool,
    pub time_limit: Duration,
    pub repeats: usize,
    /// Whether the verdicts are to go into a profile.
    pub is_pinning: bool,
    pub liveness: Liveness,
}

#[derive(Default)]
pub struct Liveness {
    has_ended: AtomicBool,
    hangs: AtomicUsize,
    /// The deviations under which a case has run away in every try. No other is tried again.
    permanent: Mutex<BTreeSet<String>>,
}

impl Candidate {
    /// On the terms of its profile, with one run of each case.
    pub fn new(
        mut implementation: Implementation,
        profile: Profile,
        time_limit: Duration,
    ) -> Candidate {
        implementation.environment = profile.environment.clone();
        let is_reference = implementation.is_reference();
        let editions = match profile.edition {
            None if is_reference => Editions::Home,
            claimed => Editions::Only(claimed.unwrap_or_default()),
        };
        let known = if is_reference { HIGHEST_LEVEL } else { HIGHEST_USER_LEVEL };
        let highest = profile.max_level.unwrap_or(known);
        let claimed = if is_reference { HIGHEST_LEVEL } else { Levels::claim(Some(highest)) };
        Candidate {
            editions,
            levels: Levels { wanted: 0..=highest, claimed },
            wording: is_reference || profile.wording,
            time_limit,
            repeats: 1,
            is_pinning: false,
            liveness: Liveness::default(),
            implementation,
            profile,
        }
    }

    /// To run fewer levels than the profile has does not take back its claim.
    pub fn choose_levels(&mut self, wanted: RangeInclusive<Level>) {
        if !self.implementation.is_reference() {
            self.levels.claimed = self.levels.claimed.max(Levels::claim(Some(*wanted.end())));
        }
        self.levels.wanted = wanted;
    }

    /// Whether `case` applies to the edition and the levels, and this system can run it.
    pub fn can_run(&self, case: &Case) -> Result<bool> {
        let variants = self.editions.variants(case, &self.levels);
        Ok(!variants.is_empty() && self.unmet_need(case, &variants)?.is_none())
    }

    /// Runs the most basic cases first. The verdicts are in the order of their ids.
    pub fn try_all<'a>(
        &'a self,
        cases: &[&'a Case],
        workers: &Workers,
        progress: Progress,
    ) -> Result<Vec<Verdict<'a>>> {
        let mut cases = cases.to_vec();
        cases.sort_by_cached_key(|case| learning_order::rank(case));
        let case_run = |case: &&'a Case| self.try_case(case).inspect(|_| progress.advance());
        let fails = |verdict: &Verdict| verdict.status.fails_the_run();
        let mut verdicts = workers.map(&cases, case_run, fails, workers.most_failures())?;
        verdicts.extend(cases[verdicts.len()..].iter().map(|case| Verdict::cut_off(case)));
        verdicts.sort_by_key(|verdict| &verdict.case.id);
        Ok(verdicts)
    }

    pub fn try_case<'a>(&'a self, case: &'a Case) -> Result<Verdict<'a>> {
        let started = Instant::now();
        let mut attempts: Vec<Attempt> = Vec::new();
        let variants = self.editions.variants(case, &self.levels);
        if !variants.is_empty()
            && let unmet_need @ Some(_) = self.unmet_need(case, &variants)?
        {
            return Ok(Verdict { is_cut_off: false, unmet_need, ..Verdict::cut_off(case) });
        }
        for (edition, level) in variants {
            let attempt = match attempts
                .last()
                .filter(|earlier| self.stands_for(earlier, case, edition, level))
            {
                Some(earlier) => {
                    Attempt { edition, level, outcomes: Vec::new(), ..earlier.clone() }
                }
                None => self.attempt(case, edition, level)?,
            };
            attempts.push(attempt);
        }
        let is_complete = self.editions.runs_all_claimed(case, &self.levels, &self.profile);
        let statuses = attempts.iter().map(|attempt| attempt.status);
        let mut status = statuses.max_by_key(|status| status.gravity()).unwrap_or(Status::Skip);
        let mut deviations: Vec<&Deviation> = Vec::new();
        for known in attempts
            .iter()
            .filter(|attempt| attempt.status == status)
            .flat_map(|attempt| &attempt.deviations)
        {
            deviations.extend(
                Some(known).filter(|known| deviations.iter().all(|seen| seen.name != known.name)),
            );
        }
        // Else the excuse may be for a level or an edition that was left out.
        let is_pinned = |run: &Attempt| self.excuses(case, run.edition, run.level).is_pinned();
        if status == Status::Pass && is_complete && !attempts.iter().any(is_pinned) {
            deviations.extend(
                self.profile
                    .excuses_for(&case.id, self.wording)
                    .filter(|known| !known.intermittent),
            );
            status = if deviations.is_empty() { Status::Pass } else { Status::Xpass };
        }
        let time = started.elapsed();
        Ok(Verdict {
            case,
            status,
            attempts,
            deviations,
            is_complete,
            time,
            is_cut_off: false,
            unmet_need: None,
        })
    }

    /// Why this system cannot run `case`.
    fn unmet_need(
        &self,
        case: &Case,
        variants: &[(Edition, Level)],
    ) -> Result<Option<&'static str>> {
        let folder = self.implementation.scratch_folder();
        if let Some(reason) = needs::first_unmet(&case.needs, case.fractions(), folder)? {
            return Ok(Some(reason));
        }
        let mut pins =
            variants.iter().filter_map(|&(edition, level)| self.excuses(case, edition, level).pins);
        let is_unguarded = pins.any(|pins| pins.need_memory_limit()) && !memory::is_measurable();
        Ok(is_unguarded.then_some(needs::NO_MEMORY_LIMIT))
    }

    pub fn excuses(&self, case: &Case, edition: Edition, level: Level) -> Excuses<'_> {
        Excuses::of(&self.profile, case, edition, level, self.wording)
    }

    /// One runaway is dear enough, and stands for the next level if the profile says the same of that.
    fn stands_for(&self, earlier: &Attempt, case: &Case, edition: Edition, level: Level) -> bool {
        let always_ran_away = earlier.outcomes.iter().all(Outcome::is_runaway);
        let pins = |edition, level| self.excuses(case, edition, level).pins;
        let needs_own_pins =
            self.is_pinning && (earlier.status == Status::Fail || !self.profile.has_pins());
        always_ran_away
            && !needs_own_pins
            && pins(edition, level) == pins(earlier.edition, earlier.level)
    }

    fn attempt<'a>(&'a self, case: &Case, edition: Edition, level: Level) -> Result<Attempt<'a>> {
        let (implementation, time_limit) = (&self.implementation, self.time_limit);
        let case_run = CaseRun { case, implementation, edition, level, time_limit };
        let excuses = self.excuses(case, edition, level);
        let mut outcomes = Vec::new();
        let mut worst = self.run_until_settled(case_run, &excuses, &mut outcomes)?;
        for _ in 1..self.repeats {
            if worst.status == Status::Fail
                && outcomes.iter().all(Outcome::is_runaway)
                && outcomes.len() >= MAX_RUNAWAY_TRIES
            {
                break;
            }
            let next = self.run_until_settled(case_run, &excuses, &mut outcomes)?;
            if next.status.gravity() > worst.status.gravity() {
                worst = next;
            }
        }
        let may_lose_pin = self.is_pinning && excuses.is_pinned();
        while may_lose_pin && worst.status == Status::Pass && outcomes.len() < ROUNDS_TO_RETIRE {
            worst = self.run_until_settled(case_run, &excuses, &mut outcomes)?;
        }
        let is_known = if self.profile.has_pins() {
            !worst.status.fails_the_run()
        } else {
            worst.failure.is_none()
        };
        while self.is_pinning && !is_known && lacks_samples(&outcomes, &excuses) {
            outcomes.push(self.run(case_run, &excuses)?);
        }
        let Weighing { status, failure, differs_from_pin, deviations, .. } = worst;
        Ok(Attempt { edition, level, status, failure, differs_from_pin, deviations, outcomes })
    }

    /// Runs the case again as long as it needs an intermittent excuse.
    fn run_until_settled<'a>(
        &self,
        case_run: CaseRun,
        excuses: &Excuses<'a>,
        outcomes: &mut Vec<Outcome>,
    ) -> Result<Weighing<'a>> {
        let mut first: Option<Weighing> = None;
        let mut tries = 0;
        loop {
            tries += 1;
            let outcome = self.run(case_run, excuses)?;
            let (mut weighing, is_runaway) =
                (excuses.weigh(case_run.case, &outcome), outcome.is_runaway());
            let excuses_used =
                weighing.deviations.iter().filter(|_| weighing.status == Status::Xfail);
            outcomes.push(Outcome {
                excused_by: excuses_used.map(|known| known.name.clone()).collect(),
                ..outcome
            });
            if !weighing.is_on_probation {
                return Ok(first.filter(|_| !weighing.status.fails_the_run()).unwrap_or(weighing));
            }
            if self.has_tried_enough(&weighing, tries, is_runaway) {
                let names: Vec<&str> =
                    weighing.deviations.drain(..).map(|known| known.name.as_str()).collect();
                let claim = format!("{} is intermittent", names.join(", "));
                let difference =
                    Difference::of_lines(KNOWN_FAILURE, &claim, "no try has gone without it");
                weighing
                    .failure
                    .iter_mut()
                    .for_each(|failure| failure.differences.push(difference.clone()));
                return Ok(Weighing { status: Status::Fail, differs_from_pin: true, ..weighing });
            }
            first.get_or_insert(weighing);
        }
    }

    fn has_tried_enough(&self, weighing: &Weighing, tries: usize, is_runaway: bool) -> bool {
        let (Ok(mut permanent), true) = (self.liveness.permanent.lock(), is_runaway) else {
            return tries >= MAX_TRIES;
        };
        if tries >= MAX_RUNAWAY_TRIES {
            permanent.extend(weighing.deviations.iter().map(|known| known.name.clone()));
        }
        weighing.deviations.iter().all(|known| permanent.contains(&known.name))
    }

    fn run(&self, case_run: CaseRun, excuses: &Excuses) -> Result<Outcome> {
        let Liveness { has_ended, hangs, .. } = &self.liveness;
        let always_hangs = !has_ended.load(Ordering::Relaxed)
            && hangs.load(Ordering::Relaxed) >= HANGS_BEFORE_GIVING_UP;
        if let Some(step) = case_run.case.runs().next().filter(|_| always_hangs) {
            let difference =
                Difference::new("status", b"an end\n", b"not run: every run before it timed out\n");
            let mut failure = Failure::at(case_run.case, step, Symptom::Timeout, vec![difference]);
            failure.facts.insert("status".to_owned(), "not run".to_owned());
            return Ok(Outcome { failures: vec![failure], ..Outcome::default() });
        }
        let checks = Checks { wording: self.wording, actions: self.profile.trace_headers };
        let has_pins = excuses.is_pinned()
            || self.is_pinning
            || self.wording && excuses.pins.is_some() && !excuses.deviations.is_empty();
        let failures = judge::failures(
            case_run,
            checks,
            if has_pins { Extent::AllSteps } else { Extent::FirstFailure },
        )?;
        if failures.first().is_some_and(|failure| failure.symptom == Symptom::Timeout) {
            // Cases that are known to hang may be all that was asked for.
            hangs.fetch_add(usize::from(excuses.deviations.is_empty()), Ordering::Relaxed);
        } else {
            has_ended.store(true, Ordering::Relaxed);
        }
        Ok(Outcome { failures, ..Outcome::default() })
    }
}

/// A failure that is said to be intermittent gets all its tries to show that.
fn lacks_samples(outcomes: &[Outcome], excuses: &Excuses) -> bool {
    let is_excusable = |outcome: &Outcome| {
        outcome.failures.first().is_some_and(|failure| excuses.may_be_intermittent(failure.symptom))
    };
    let wanted = match (outcomes.iter().all(is_excusable), outcomes.iter().all(Outcome::is_runaway))
    {
        (true, true) => MAX_RUNAWAY_TRIES,
        (true, false) => MAX_TRIES,
        (false, true) => RUNAWAY_SAMPLES,
        (false, false) => SAMPLES,
    };
    outcomes.len() < wanted
}
