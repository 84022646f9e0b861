//! Runs each case on one implementation, at each of the case's editions and levels. Combines the
//! results of a case into one verdict. The module `retry` decides how many times a case runs.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::case::Case;
use super::case_run::CaseRun;
use super::expected_failure::{ExpectedFailures, Outcome};
use super::judge::{self, Checks, Extent, Failure, Symptom};
use super::profile::{Deviation, Profile};
use super::retry::RetryPolicy;
use super::terms::{Editions, Levels};
use super::verdict::{Attempt, RunResult, Status, Verdict};
use super::{learning_order, needs};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::memory;
use crate::support::progress::Progress;
use crate::support::scope::{Edition, HIGHEST_LEVEL, HIGHEST_USER_LEVEL, Level};
use crate::support::workers::Workers;

/// If this many runs time out before any run finishes in time, the implementation is assumed to hang
/// always. The remaining cases then fail without being run.
const MAX_INITIAL_TIMEOUTS: usize = 3;

/// An implementation under test, with the profile and the settings by which it is judged.
pub struct Candidate {
    pub implementation: Implementation,
    pub profile: Profile,
    pub editions: Editions,
    pub levels: Levels,
    /// Whether the exact text of diagnostics is judged.
    pub wording: bool,
    /// The timeout for each `run` or `shell` step.
    pub time_limit: Duration,
    pub retry: RetryPolicy,
    hang_detector: HangDetector,
}

/// Detects an implementation that hangs on everything, so that we do not wait for it in every case.
#[derive(Default)]
struct HangDetector {
    /// Whether any run has had a result other than a timeout.
    has_ended: AtomicBool,
    /// The number of timeouts, not counting the cases that the profile expects to fail.
    timeouts: AtomicUsize,
}

impl HangDetector {
    fn always_hangs(&self) -> bool {
        !self.has_ended.load(Ordering::Relaxed)
            && self.timeouts.load(Ordering::Relaxed) >= MAX_INITIAL_TIMEOUTS
    }

    fn record(&self, failures: &[Failure], expected: &ExpectedFailures) {
        let timed_out = failures.first().is_some_and(|failure| failure.symptom == Symptom::Timeout);
        if !timed_out {
            self.has_ended.store(true, Ordering::Relaxed);
        } else if expected.deviations.is_empty() {
            // A case that the profile expects to fail does not count, because the user may have
            // selected only cases that are known to hang.
            self.timeouts.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Candidate {
    /// Creates a candidate with the edition and levels of its profile. It has the default retry
    /// policy, which does not repeat a case that passes.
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
        let default_highest = if is_reference { HIGHEST_LEVEL } else { HIGHEST_USER_LEVEL };
        let highest = profile.max_level.unwrap_or(default_highest);
        let claimed = if is_reference { HIGHEST_LEVEL } else { Levels::claim(Some(highest)) };
        Candidate {
            editions,
            levels: Levels { wanted: 0..=highest, claimed },
            wording: is_reference || profile.wording,
            time_limit,
            retry: RetryPolicy::default(),
            hang_detector: HangDetector::default(),
            implementation,
            profile,
        }
    }

    /// Sets the strict levels to run. If they go beyond the profile's highest level, the
    /// implementation is assumed to support the higher levels too. If they stop below it, the
    /// implementation is still assumed to support every level of the profile.
    pub fn choose_levels(&mut self, wanted: RangeInclusive<Level>) {
        if !self.implementation.is_reference() {
            self.levels.claimed = self.levels.claimed.max(Levels::claim(Some(*wanted.end())));
        }
        self.levels.wanted = wanted;
    }

    /// Whether `case` applies to the chosen editions and levels, and this system can run it.
    pub fn can_run(&self, case: &Case) -> Result<bool> {
        let variants = self.editions.variants(case, &self.levels);
        Ok(!variants.is_empty() && self.unmet_need(case, &variants)?.is_none())
    }

    /// Runs `cases` in parallel, the most basic ones first. Returns the verdicts sorted by case id.
    pub fn run_cases<'a>(
        &'a self,
        cases: &[&'a Case],
        workers: &Workers,
        progress: Progress,
    ) -> Result<Vec<Verdict<'a>>> {
        let mut cases = cases.to_vec();
        cases.sort_by_cached_key(|case| learning_order::rank(case));
        let run_case = |case: &&'a Case| self.run_case(case).inspect(|_| progress.advance());
        let fails = |verdict: &Verdict| verdict.status.fails_the_run();
        let mut verdicts = workers.map(&cases, run_case, fails, workers.max_failures())?;
        verdicts.extend(cases[verdicts.len()..].iter().map(|case| Verdict::cancelled(case)));
        verdicts.sort_by_key(|verdict| &verdict.case.id);
        Ok(verdicts)
    }

    /// Runs `case` at each chosen edition and level. Each of those gives a status, such as pass or
    /// fail. The verdict gets the most severe one.
    pub fn run_case<'a>(&'a self, case: &'a Case) -> Result<Verdict<'a>> {
        let started = Instant::now();
        let variants = self.editions.variants(case, &self.levels);
        if !variants.is_empty()
            && let Some(reason) = self.unmet_need(case, &variants)?
        {
            let skipped = Verdict::cancelled(case);
            return Ok(Verdict { is_cancelled: false, unmet_need: Some(reason), ..skipped });
        }
        let mut attempts: Vec<Attempt> = Vec::new();
        for (edition, level) in variants {
            let attempt = self.attempt(case, edition, level, attempts.last())?;
            attempts.push(attempt);
        }
        let is_complete = self.editions.runs_all_claimed(case, &self.levels, &self.profile);
        let statuses = attempts.iter().map(|attempt| attempt.status);
        let mut status = statuses.max_by_key(|status| status.severity()).unwrap_or(Status::Skip);
        let mut deviations = distinct_deviations(&attempts, status);
        // A profile may list a case as failing without saying at which levels. (It would say so in
        // *pins*, which are records of the exact failures.) Such a case is an unexpected pass only if
        // it passed at every level that the profile claims. After a run of fewer levels, the case may
        // still fail at a level that was left out.
        let is_pinned = |attempt: &Attempt| {
            self.expected_failures(case, attempt.edition, attempt.level).is_pinned()
        };
        if status == Status::Pass && is_complete && !attempts.iter().any(is_pinned) {
            let listed = self.profile.deviations_for(&case.id, self.wording);
            deviations.extend(listed.filter(|known| !known.intermittent));
            if !deviations.is_empty() {
                status = Status::Xpass;
            }
        }
        let time = started.elapsed();
        Ok(Verdict {
            case,
            status,
            attempts,
            deviations,
            is_complete,
            time,
            is_cancelled: false,
            unmet_need: None,
        })
    }

    /// Returns the reason why this system cannot run `case`, or `None` if it can.
    fn unmet_need(
        &self,
        case: &Case,
        variants: &[(Edition, Level)],
    ) -> Result<Option<&'static str>> {
        let folder = self.implementation.scratch_folder();
        if let Some(reason) = needs::first_unmet(&case.needs, case.fractions(), folder)? {
            return Ok(Some(reason));
        }
        let needs_memory_limit = variants
            .iter()
            .filter_map(|&(edition, level)| self.expected_failures(case, edition, level).pins)
            .any(|pins| pins.need_memory_limit());
        if needs_memory_limit && !memory::is_measurable() {
            return Ok(Some(needs::NO_MEMORY_LIMIT));
        }
        Ok(None)
    }

    pub fn expected_failures(
        &self,
        case: &Case,
        edition: Edition,
        level: Level,
    ) -> ExpectedFailures<'_> {
        ExpectedFailures::of(&self.profile, case, edition, level, self.wording)
    }

    /// Returns the result of `case` at one edition and level. `previous` is its result at the
    /// preceding edition and level. If that run hit the limit on time, output or memory, the retry
    /// policy may allow `previous` to be copied, which saves running the case again.
    fn attempt<'a>(
        &'a self,
        case: &Case,
        edition: Edition,
        level: Level,
        previous: Option<&Attempt<'a>>,
    ) -> Result<Attempt<'a>> {
        let expected = self.expected_failures(case, edition, level);
        if let Some(previous) = previous {
            let expected_before = self.expected_failures(case, previous.edition, previous.level);
            if self.retry.can_reuse(previous, &expected_before, &expected) {
                return Ok(Attempt { edition, level, runs: Vec::new(), ..previous.clone() });
            }
        }
        let case_run = CaseRun {
            case,
            implementation: &self.implementation,
            edition,
            level,
            time_limit: self.time_limit,
        };
        let (outcome, runs) =
            self.retry.run(case, &expected, || self.run_once(case_run, &expected))?;
        let Outcome { status, failure, differs_from_pin, deviations, .. } = outcome;
        Ok(Attempt { edition, level, status, failure, differs_from_pin, deviations, runs })
    }

    fn run_once(&self, case_run: CaseRun, expected: &ExpectedFailures) -> Result<RunResult> {
        if self.hang_detector.always_hangs()
            && let Some(step) = case_run.case.runs().next()
        {
            let difference =
                Difference::new("status", b"an end\n", b"not run: every run before it timed out\n");
            let mut failure = Failure::at(case_run.case, step, Symptom::Timeout, vec![difference]);
            failure.facts.insert("status".to_owned(), "not run".to_owned());
            return Ok(RunResult { failures: vec![failure], ..RunResult::default() });
        }
        let checks = Checks { wording: self.wording, actions: self.profile.trace_headers };
        // A case normally stops at its first failing step. But a *pin* is a profile's record of how
        // every step fails, so all steps must run when pins are checked or written. All steps also run
        // if the profile may expect a wrong diagnostic text. Such a failure has no pin, and stopping
        // there could hide a failure of a later step.
        let may_expect_wrong_wording =
            self.wording && expected.profile_has_pins() && !expected.deviations.is_empty();
        let extent = if expected.is_pinned() || self.retry.is_pinning || may_expect_wrong_wording {
            Extent::AllSteps
        } else {
            Extent::FirstFailure
        };
        let failures = judge::failures(case_run, checks, extent)?;
        self.hang_detector.record(&failures, expected);
        Ok(RunResult { failures, ..RunResult::default() })
    }
}

/// Returns the deviations that explain the attempts with `status`, each only once. An attempt is the
/// result of a case at one edition and level.
fn distinct_deviations<'a>(attempts: &[Attempt<'a>], status: Status) -> Vec<&'a Deviation> {
    let mut deviations: Vec<&Deviation> = Vec::new();
    for attempt in attempts.iter().filter(|attempt| attempt.status == status) {
        for &known in &attempt.deviations {
            if deviations.iter().all(|seen| seen.name != known.name) {
                deviations.push(known);
            }
        }
    }
    deviations
}
