//! The retry policy: how many times a case runs at one edition and level, and which run decides
//! its status. This module starts no process. The caller passes in a function that runs the case once.
//!
//! # The problem
//!
//! One run is enough for a failure that always happens, because the profile *pins* it: the profile
//! records exactly how the case fails. But a profile may also mark a failure as intermittent. With
//! only one run of such a case, a bug that has become permanent would stay hidden. A bug that
//! happened not to occur would look fixed. More runs prevent both mistakes. They are expensive,
//! though, when a run hits the limit of time, output or memory.
//!
//! # The policy
//!
//! | Situation | Runs | If the runs hit a limit |
//! |---|---|---|
//! | The case passes, fails as pinned, or fails unexpectedly | 1 | 1 |
//! | The failure is marked as intermittent | Up to 30, until a run is free of it | Up to 5 |
//! | A failure is about to be pinned | At least 4 | At least 2 |
//! | A failure is about to be pinned, but is marked as intermittent | At least 30 | At least 5 |
//! | A pinned case passes while the profile is being updated | 20, or until it does not pass | |
//!
//! `--repeat N` applies the first two rows N times, and the most severe outcome counts.
//! `--update-profile` drops an intermittent deviation only if N is at least 20. A profile of format 1
//! has no pins, and its intermittent failures are accepted without a retry.
//!
//! # The reasons
//!
//! - An intermittent failure that shows in every try is no longer intermittent, so the case fails.
//!   With 30 tries, even a bug that shows in half of all runs is almost never misjudged.
//! - A new pin needs several samples, so that what varies, such as a process id, becomes a wildcard.
//! - A pin may also allow the case to pass, for example if the bug is a race. One pass therefore does
//!   not prove that the bug is fixed.
//! - Three shortcuts bound the cost of runs that hit a limit:
//!   - Once a deviation has used up its 5 tries in one case, no other case retries a run that hits a
//!     limit because of that deviation.
//!   - `--repeat` stops repeating a failed case after 5 runs if they all hit a limit.
//!   - If every run at one level hit a limit, the result is reused for the next level, provided that
//!     both levels have the same pins.
//!
//! `run_until_settled` and `judge` in `harness/bundle/verdict.sh` repeat the retries and the reuse
//! of results in shell code, so a change here may need a change there.

use std::collections::BTreeSet;
use std::sync::Mutex;

use anyhow::Result;

use super::case::Case;
use super::expected_failure::{ExpectedFailures, Outcome};
use super::judge::KNOWN_FAILURE;
use super::verdict::{Attempt, RunResult, Status};
use crate::support::difference::Difference;

/// The maximum number of tries for a case whose failure is marked as intermittent. If the failure
/// occurs in every try, it counts as permanent and the case fails.
const MAX_TRIES: usize = 30;
/// The number of tries for an intermittent failure that hits the limit of time, output or memory.
const MAX_TRIES_AT_LIMIT: usize = 5;
/// How often a failing case runs before its failure is pinned (recorded exactly in the profile).
/// Comparing the runs shows which parts of the failure vary.
const PIN_SAMPLES: usize = 4;
/// Replaces `PIN_SAMPLES` if every run hits the limit of time, output or memory. Such runs are
/// expensive.
const PIN_SAMPLES_AT_LIMIT: usize = 2;
/// A bug that does not show in every run counts as fixed after this many runs without it.
pub const RUNS_TO_CONFIRM_FIX: usize = 20;

/// The settings and the state of the retry policy. There is one value for each implementation under
/// test, and all cases share it.
pub struct RetryPolicy {
    /// The value of `--repeat`.
    pub repeats: usize,
    /// Whether the results will be written to a profile, by `--write-profile` or `--update-profile`.
    pub is_pinning: bool,
    /// The known intermittent bugs, by name, that have failed all `MAX_TRIES_AT_LIMIT` tries of some
    /// case. If one of them makes a later case hit a limit, that case is not retried.
    exhausted_deviations: Mutex<BTreeSet<String>>,
}

impl Default for RetryPolicy {
    fn default() -> RetryPolicy {
        RetryPolicy { repeats: 1, is_pinning: false, exhausted_deviations: Mutex::default() }
    }
}

impl RetryPolicy {
    /// Calls `run_once` as often as the policy requires for `case` at one edition and level.
    /// Returns the outcome that decides the status, and the results of all runs.
    pub fn run<'a>(
        &self,
        case: &Case,
        expected: &ExpectedFailures<'a>,
        mut run_once: impl FnMut() -> Result<RunResult>,
    ) -> Result<(Outcome<'a>, Vec<RunResult>)> {
        let mut runs = Vec::new();
        let mut worst = self.run_until_settled(case, expected, &mut run_once, &mut runs)?;
        for _ in 1..self.repeats {
            let always_hits_limit =
                runs.len() >= MAX_TRIES_AT_LIMIT && runs.iter().all(RunResult::hit_limit);
            if worst.status == Status::Fail && always_hits_limit {
                break;
            }
            let next = self.run_until_settled(case, expected, &mut run_once, &mut runs)?;
            if next.status.severity() > worst.status.severity() {
                worst = next;
            }
        }
        if self.is_pinning {
            // A pin is the profile's record of how a case fails. Updating the profile drops the pin if
            // the case passes. So first repeat the case, to make sure that it keeps passing.
            while expected.is_pinned()
                && worst.status == Status::Pass
                && runs.len() < RUNS_TO_CONFIRM_FIX
            {
                worst = self.run_until_settled(case, expected, &mut run_once, &mut runs)?;
            }
            while needs_new_pins(&worst, expected) && runs.len() < samples_needed(&runs, expected) {
                runs.push(run_once()?);
            }
        }
        Ok((worst, runs))
    }

    /// Whether the case can be skipped at the next edition and level, and be given the result `earlier`
    /// of the previous one. This is done only if the earlier runs hit the limit of time, output or
    /// memory, because such runs are expensive.
    pub fn can_reuse(
        &self,
        earlier: &Attempt,
        expected_earlier: &ExpectedFailures,
        expected_next: &ExpectedFailures,
    ) -> bool {
        // A result that was itself reused has no runs. `all` is then true, so it can be reused again.
        let always_hit_limit = earlier.runs.iter().all(RunResult::hit_limit);
        // The profile records how a case fails at each level. A new record (a pin) must come from real
        // runs at that level, and not from a reused result.
        let needs_own_pins = self.is_pinning
            && (earlier.status == Status::Fail || !expected_next.profile_has_pins());
        always_hit_limit && !needs_own_pins && expected_next.pins == expected_earlier.pins
    }

    /// Whether `--repeat` is high enough to conclude that an intermittent bug is fixed if no run shows
    /// it.
    pub fn can_confirm_fix(&self) -> bool {
        self.repeats >= RUNS_TO_CONFIRM_FIX
    }

    /// Runs the case once. Retries it while it has an intermittent failure and there are tries left.
    /// Appends each result to `runs`.
    fn run_until_settled<'a>(
        &self,
        case: &Case,
        expected: &ExpectedFailures<'a>,
        run_once: &mut impl FnMut() -> Result<RunResult>,
        runs: &mut Vec<RunResult>,
    ) -> Result<Outcome<'a>> {
        let mut first_intermittent: Option<Outcome> = None;
        let mut tries = 0;
        loop {
            tries += 1;
            let mut run = run_once()?;
            let outcome = expected.classify(case, &run);
            if outcome.status == Status::Xfail {
                run.matched_deviations = outcome.deviation_names();
            }
            let hit_limit = run.hit_limit();
            runs.push(run);
            if !outcome.needs_retry {
                if outcome.status.fails_the_run() {
                    return Ok(outcome);
                }
                // This try has not failed unexpectedly. If an earlier try showed the intermittent bug,
                // return that try instead, so that the report lists an expected failure.
                return Ok(first_intermittent.unwrap_or(outcome));
            }
            if self.is_out_of_tries(&outcome, tries, hit_limit) {
                return Ok(as_permanent_failure(outcome));
            }
            first_intermittent.get_or_insert(outcome);
        }
    }

    /// Whether to stop retrying after `tries` intermittent failures, of which `outcome` is the last. If
    /// the last run hit a limit and `MAX_TRIES_AT_LIMIT` is reached, this also adds the known bugs that
    /// caused the failure to `exhausted_deviations`.
    fn is_out_of_tries(&self, outcome: &Outcome, tries: usize, hit_limit: bool) -> bool {
        if hit_limit && let Ok(mut exhausted) = self.exhausted_deviations.lock() {
            if tries >= MAX_TRIES_AT_LIMIT {
                exhausted.extend(outcome.deviation_names());
            }
            return outcome.deviations.iter().all(|known| exhausted.contains(&known.name));
        }
        tries >= MAX_TRIES
    }
}

/// Turns an intermittent failure that occurred in every try into an unexpected failure. The report then
/// tells the user that every try has failed.
fn as_permanent_failure(mut outcome: Outcome<'_>) -> Outcome<'_> {
    let claim = format!("{} is intermittent", outcome.deviation_names().join(", "));
    if let Some(failure) = &mut outcome.failure {
        let difference = Difference::of_lines(KNOWN_FAILURE, &claim, "no try has gone without it");
        failure.differences.push(difference);
    }
    Outcome { status: Status::Fail, differs_from_pin: true, deviations: Vec::new(), ..outcome }
}

/// Whether updating the profile must compute new pins for this outcome. A profile of format 1 has no
/// pins yet, so in that format even an expected failure needs new pins.
fn needs_new_pins(outcome: &Outcome, expected: &ExpectedFailures) -> bool {
    if expected.profile_has_pins() {
        outcome.status.fails_the_run()
    } else {
        outcome.failure.is_some()
    }
}

/// Returns how many runs are needed before the failure is pinned (recorded exactly in the profile).
/// `runs` are the runs so far. If they all show a failure that the profile marks as intermittent, the
/// case gets the maximum number of tries, so that it has a chance to pass.
fn samples_needed(runs: &[RunResult], expected: &ExpectedFailures) -> usize {
    let is_intermittent = |run: &RunResult| {
        run.failures.first().is_some_and(|failure| expected.may_be_intermittent(failure.symptom))
    };
    let always_hit_limit = runs.iter().all(RunResult::hit_limit);
    if runs.iter().all(is_intermittent) {
        if always_hit_limit { MAX_TRIES_AT_LIMIT } else { MAX_TRIES }
    } else if always_hit_limit {
        PIN_SAMPLES_AT_LIMIT
    } else {
        PIN_SAMPLES
    }
}

/// These tests use literal numbers instead of the constants above, so that changing a constant makes
/// them fail.
#[cfg(test)]
mod tests {
    use super::Status::{Fail, Pass, Xfail, Xpass};
    use super::*;
    use crate::conformance::judge::{Failure, Symptom};
    use crate::conformance::profile::Profile;
    use crate::support::scope::Edition;

    const NO_DEVIATION: &str = "format = 2";

    fn deviation(name: &str, settings: &str) -> String {
        format!("[[deviation]]\nname = '{name}'\nreason = 'r'\ncases = ['c']\n{settings}\n")
    }

    fn intermittent(name: &str, symptom: &str) -> String {
        let settings = format!("intermittent = true\nsymptom = '{symptom}'");
        format!("format = 2\n{}", deviation(name, &settings))
    }

    /// Returns a profile that expects the case `c` to fail with the exit status `status` at levels 0
    /// and 1. `status` is written as a TOML value.
    fn pinned(status: &str) -> String {
        let pin = format!("c = [{{ levels = '0-1', step = 1, status = {status} }}]");
        format!("format = 2\n{}[pins]\n{pin}", deviation("bug", ""))
    }

    fn repeating(repeats: usize) -> RetryPolicy {
        RetryPolicy { repeats, ..RetryPolicy::default() }
    }

    fn pinning() -> RetryPolicy {
        RetryPolicy { is_pinning: true, ..RetryPolicy::default() }
    }

    fn case() -> Case {
        Case::parse("c", "c.case", b"run\n").unwrap()
    }

    /// Returns a fake result of one run. The tests describe a series of runs as a *script*, a string
    /// with one letter for each run: `p` is a pass, `m` a wrong exit status of 1, `c` a crash, `t` a
    /// timeout and `f` too much output.
    fn scripted_run(case: &Case, letter: char) -> RunResult {
        let (symptom, status) = match letter {
            'p' => return RunResult::default(),
            'm' => (Symptom::Mismatch, "1"),
            'c' => (Symptom::Crash, "killed by SIGSEGV"),
            't' => (Symptom::Timeout, "timed out"),
            'f' => (Symptom::Flood, "stopped for too much output"),
            _ => panic!("unknown letter {letter}"),
        };
        let mut failure = Failure::at(case, &case.steps[0], symptom, Vec::new());
        failure.facts.insert("status".to_owned(), status.to_owned());
        RunResult { failures: vec![failure], ..RunResult::default() }
    }

    /// Feeds `policy` the fake runs in `script`, which has one letter for each run. Checks that the
    /// policy uses exactly those runs and arrives at `status`. Returns the failure to report, and the
    /// results of the runs.
    #[track_caller]
    fn check(
        policy: &RetryPolicy,
        profile: &str,
        script: &str,
        status: Status,
    ) -> (Option<Failure>, Vec<RunResult>) {
        let case = case();
        let profile = Profile::parse("profile", profile.as_bytes()).unwrap();
        let expected = ExpectedFailures::of(&profile, &case, Edition::default(), 0, false);
        let mut letters = script.chars();
        let run_once = || match letters.next() {
            Some(letter) => Ok(scripted_run(&case, letter)),
            None => anyhow::bail!("the policy wants more runs than {script}"),
        };
        let (outcome, runs) = policy.run(&case, &expected, run_once).unwrap();
        assert_eq!(letters.as_str(), "", "the policy left these runs of {script} unused");
        assert_eq!(runs.len(), script.len());
        assert_eq!(outcome.status, status, "{script}");
        (outcome.failure, runs)
    }

    /// Runs a case at level 0 with the fake runs in `script` (see `scripted_run`). Returns whether the
    /// policy would reuse that result for `next_level` instead of running the case again.
    fn is_reused(
        policy: &RetryPolicy,
        profile: &str,
        script: &str,
        status: Status,
        next_level: u8,
    ) -> bool {
        let case = case();
        let edition = Edition::default();
        let profile = Profile::parse("profile", profile.as_bytes()).unwrap();
        let earlier = Attempt {
            edition,
            level: 0,
            status,
            failure: None,
            differs_from_pin: false,
            deviations: Vec::new(),
            runs: script.chars().map(|letter| scripted_run(&case, letter)).collect(),
        };
        let at = |level| ExpectedFailures::of(&profile, &case, edition, level, false);
        policy.can_reuse(&earlier, &at(0), &at(next_level))
    }

    #[test]
    fn a_result_that_is_not_intermittent_takes_one_run() {
        let policy = RetryPolicy::default();
        check(&policy, NO_DEVIATION, "p", Pass);
        check(&policy, NO_DEVIATION, "m", Fail);
        check(&policy, NO_DEVIATION, "t", Fail);
        check(&policy, &pinned("'1'"), "m", Xfail);
        check(&policy, &pinned("'1'"), "c", Fail);
        check(&policy, &pinned("'1'"), "p", Xpass);
        check(&policy, &intermittent("race", "mismatch"), "p", Pass);
        check(&policy, &intermittent("race", "mismatch"), "c", Fail);
    }

    #[test]
    fn an_intermittent_failure_is_retried_until_a_run_is_free_of_it() {
        let profile = intermittent("race", "mismatch");
        let (failure, runs) = check(&RetryPolicy::default(), &profile, "mmp", Xfail);
        assert_eq!(failure.unwrap().symptom, Symptom::Mismatch);
        let matched: Vec<_> = runs.iter().map(|run| run.matched_deviations.join(" ")).collect();
        assert_eq!(matched, ["race", "race", ""]);
    }

    #[test]
    fn an_intermittent_failure_gets_30_tries() {
        let policy = RetryPolicy::default();
        let profile = intermittent("race", "mismatch");
        let (failure, _) = check(&policy, &profile, &"m".repeat(30), Fail);
        assert!(failure.unwrap().differences[0].diff.contains("race is intermittent"));
        // These runs hit no limit, so the next case also gets the full number of tries.
        check(&policy, &profile, &("m".repeat(29) + "p"), Xfail);
    }

    #[test]
    fn another_failure_during_the_retries_fails_the_case() {
        let profile = intermittent("race", "mismatch");
        let (failure, _) = check(&RetryPolicy::default(), &profile, "mc", Fail);
        assert_eq!(failure.unwrap().symptom, Symptom::Crash);
    }

    #[test]
    fn an_intermittent_failure_that_hits_a_limit_gets_5_tries() {
        for (symptom, letter) in [("timeout", "t"), ("flood", "f")] {
            let policy = RetryPolicy::default();
            let profile = intermittent("hang", symptom);
            check(&policy, &profile, &(letter.repeat(4) + "p"), Xfail);
            check(&policy, &profile, &letter.repeat(5), Fail);
        }
    }

    #[test]
    fn a_deviation_that_used_up_its_tries_at_a_limit_is_not_retried_in_later_cases() {
        let policy = RetryPolicy::default();
        check(&policy, &intermittent("hang", "timeout"), "ttttt", Fail);
        check(&policy, &intermittent("hang", "timeout"), "t", Fail);
        check(&policy, &intermittent("other", "timeout"), "ttp", Xfail);
        let other = deviation("other", "intermittent = true\nsymptom = 'timeout'");
        check(&policy, &(intermittent("hang", "timeout") + &other), "ttp", Xfail);
    }

    #[test]
    fn a_profile_of_format_1_retries_nothing() {
        check(&RetryPolicy::default(), &deviation("race", "intermittent = true"), "m", Xfail);
    }

    #[test]
    fn each_repeat_has_its_own_retries_and_the_most_severe_outcome_counts() {
        check(&repeating(3), NO_DEVIATION, "ppp", Pass);
        check(&repeating(3), NO_DEVIATION, "pmp", Fail);
        check(&repeating(3), &pinned("'1'"), "mpm", Xpass);
        let script = ("m".repeat(20) + "p").repeat(2) + "p";
        check(&repeating(3), &intermittent("race", "mismatch"), &script, Xfail);
    }

    #[test]
    fn repeats_stop_after_5_runs_only_if_the_case_fails_and_always_hits_a_limit() {
        check(&repeating(8), NO_DEVIATION, "ttttt", Fail);
        check(&repeating(8), NO_DEVIATION, "tmtttttt", Fail);
        check(&repeating(8), &pinned("'timed out'"), "tttttttt", Xfail);
    }

    #[test]
    fn a_new_pin_takes_4_samples_or_2_at_a_limit() {
        check(&pinning(), NO_DEVIATION, "mmmm", Fail);
        check(&pinning(), NO_DEVIATION, "mppp", Fail);
        check(&pinning(), NO_DEVIATION, "tt", Fail);
        check(&pinning(), NO_DEVIATION, "tmtt", Fail);
        check(&pinning(), &pinned("'1'"), "cccc", Fail);
        check(&pinning(), &pinned("'1'"), "pppp", Xpass);
    }

    #[test]
    fn an_update_takes_no_samples_of_what_the_profile_already_says() {
        check(&pinning(), NO_DEVIATION, "p", Pass);
        check(&pinning(), &pinned("'1'"), "m", Xfail);
        check(&pinning(), &intermittent("race", "mismatch"), "mp", Xfail);
    }

    #[test]
    fn an_update_of_format_1_samples_expected_failures_and_gives_intermittent_ones_all_tries() {
        check(&pinning(), &deviation("bug", ""), "p", Pass);
        check(&pinning(), &deviation("bug", ""), "mmmm", Xfail);
        let profile = deviation("race", "intermittent = true");
        check(&pinning(), &profile, &"m".repeat(30), Xfail);
        check(&pinning(), &profile, "ttttt", Xfail);
        check(&pinning(), &profile, "mmmmmp", Xfail);
    }

    #[test]
    fn an_update_wants_20_passes_of_a_case_whose_pin_allows_a_pass() {
        let profile = pinned("['1', 'as expected']");
        check(&RetryPolicy::default(), &profile, "p", Pass);
        check(&pinning(), &profile, &"p".repeat(20), Pass);
        check(&pinning(), &profile, &("p".repeat(19) + "m"), Xfail);
        check(&pinning(), &profile, "ppm", Xfail);
    }

    #[test]
    fn it_takes_20_repeats_to_confirm_that_an_intermittent_failure_is_fixed() {
        assert!(!repeating(19).can_confirm_fix());
        assert!(repeating(20).can_confirm_fix());
    }

    #[test]
    fn a_result_is_reused_only_if_every_run_hit_a_limit_and_the_pins_are_the_same() {
        let policy = RetryPolicy::default();
        let profile = pinned("'timed out'");
        assert!(is_reused(&policy, &profile, "t", Xfail, 1));
        assert!(is_reused(&policy, &profile, "", Xfail, 1));
        assert!(is_reused(&policy, NO_DEVIATION, "tf", Fail, 1));
        assert!(!is_reused(&policy, &profile, "t", Xfail, 2));
        assert!(!is_reused(&policy, NO_DEVIATION, "tm", Fail, 1));
        assert!(!is_reused(&policy, NO_DEVIATION, "p", Pass, 1));
    }

    #[test]
    fn a_result_is_not_reused_for_a_level_that_needs_new_pins() {
        assert!(is_reused(&pinning(), &pinned("'timed out'"), "t", Xfail, 1));
        assert!(!is_reused(&pinning(), NO_DEVIATION, "tt", Fail, 1));
        assert!(!is_reused(&pinning(), &deviation("bug", ""), "tt", Xfail, 1));
    }
}
