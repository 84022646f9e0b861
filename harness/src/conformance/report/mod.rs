//! The results of a run, and the formats in which they are printed.

pub mod explanation;
pub mod html;
pub mod json;
pub mod junit;
pub mod tap;
pub mod terminal;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::ValueEnum;
use serde::Serialize;

use crate::conformance::candidate::Candidate;
use crate::conformance::profile::Deviation;
use crate::conformance::verdict::{Attempt, Status, Tally, Verdict};
use crate::conformance::{deviations, learning_order};
use crate::support::scope::{HIGHEST_LEVEL, Level, Tier};

/// The results of a run, with one column for each implementation. All columns have the same cases in
/// the same order.
pub struct Report<'a> {
    pub columns: Vec<Column<'a>>,
}

/// One implementation's results.
pub struct Column<'a> {
    pub candidate: &'a Candidate,
    pub verdicts: Vec<Verdict<'a>>,
    /// The options of `mamtest run` that select this implementation and these cases again.
    pub options: Vec<Vec<u8>>,
    /// The value of `--profile`, as the user gave it.
    pub profile: Option<Vec<u8>>,
}

/// Returns the options of `mamtest run` that are needed to reproduce a failure, except for those that
/// select the edition and the level. `case_sources` are the values of `--cases`.
pub fn options_to_reproduce(candidate: &Candidate, case_sources: &[PathBuf]) -> Vec<Vec<u8>> {
    let mut words: Vec<&[u8]> = Vec::new();
    if let Some(given) = &candidate.implementation.given {
        words.extend([b"--impl", given.as_os_str().as_bytes()]);
    }
    if let Some(wrapper) = &candidate.implementation.wrapper {
        words.extend([b"--wrapper", wrapper.as_bytes()]);
    }
    for cases in case_sources {
        words.extend([b"--cases", cases.as_os_str().as_bytes()]);
    }
    if candidate.wording && !candidate.implementation.is_reference() {
        words.push(b"--wording");
    }
    let timeout = format!("--timeout={}", candidate.time_limit.as_secs_f64());
    words.push(timeout.as_bytes());
    words.into_iter().map(<[u8]>::to_vec).collect()
}

/// How many cases passed, out of those that ran. An expected failure does not count as a pass.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Score {
    pub passed: usize,
    pub total: usize,
}

#[derive(Debug, Serialize)]
pub struct TierScores {
    pub tier: Tier,
    /// The score over all levels. A case counts as passed only if it passed at every level.
    #[serde(flatten)]
    pub overall: Score,
    /// The score at each level, indexed by level.
    pub levels: Vec<Score>,
}

#[derive(Debug, Serialize)]
pub struct ChapterScore<'a> {
    pub chapter: &'a str,
    #[serde(flatten)]
    pub score: Score,
}

/// How often one deviation of the profile caused a failure in the run.
#[derive(Debug, Serialize)]
pub struct DeviationScore<'a> {
    pub name: &'a str,
    pub reason: &'a str,
    /// The heading under which `docs/deviations.md` lists the deviation, if it is documented there.
    pub kind: Option<&'static str>,
    /// The number of cases that failed as expected because of the deviation.
    pub cases: usize,
    /// For an intermittent deviation, how many times its cases ran, and how many of those runs had
    /// the failure.
    pub intermittent: Option<Tally>,
}

impl Score {
    fn of<'a>(verdicts: impl Iterator<Item = &'a Verdict<'a>>, level: Option<Level>) -> Score {
        let mut score = Score::default();
        for verdict in verdicts {
            let is_wanted = |attempt: &&Attempt| level.is_none_or(|level| attempt.level == level);
            let mut attempts = verdict.attempts.iter().filter(is_wanted);
            if attempts.clone().next().is_some() {
                score.total += 1;
                if attempts.all(|attempt| attempt.failure.is_none()) {
                    score.passed += 1;
                }
            }
        }
        score
    }

    fn percent(self) -> usize {
        100 * self.passed / self.total.max(1)
    }
}

impl std::fmt::Display for Score {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(&if self.total == 0 {
            "-".to_owned()
        } else {
            format!("{}/{}", self.passed, self.total)
        })
    }
}

impl<'a> Column<'a> {
    pub fn label(&self) -> &str {
        &self.candidate.implementation.label
    }

    pub fn count(&self, status: Status) -> usize {
        self.verdicts.iter().filter(|verdict| verdict.status == status).count()
    }

    /// Returns the summary line, such as `510 passed, 2 failed`.
    pub fn totals(&self) -> String {
        let others = [
            (Status::Xfail, "failed as the profile says"),
            (Status::Xpass, "passed against the profile"),
            (Status::Skip, "skipped"),
        ];
        let others = others.into_iter().filter(|(status, _)| self.count(*status) > 0);
        let parts = [(Status::Pass, "passed"), (Status::Fail, "failed")].into_iter().chain(others);
        parts
            .map(|(status, words)| format!("{} {words}", self.count(status)))
            .collect::<Vec<String>>()
            .join(", ")
    }

    pub fn highest_level(&self) -> Level {
        let attempts = self.verdicts.iter().flat_map(|verdict| &verdict.attempts);
        attempts.map(|attempt| attempt.level).fold(HIGHEST_LEVEL, Level::max)
    }

    /// Returns the deviations that caused a failure, in the order of `docs/deviations.md`. With
    /// `--repeat`, an intermittent deviation is listed whenever its cases ran, even if they never
    /// failed.
    pub fn deviations(&self) -> Vec<DeviationScore<'a>> {
        let mut scores: Vec<DeviationScore> = Vec::new();
        for known in &self.candidate.profile.deviations {
            let fails_as_expected = |verdict: &&Verdict| {
                verdict.status == Status::Xfail
                    && verdict.deviations.iter().any(|other| other.name == known.name)
            };
            let name = known.name.as_str();
            if scores.iter().all(|score| score.name != name) {
                scores.push(DeviationScore {
                    name,
                    reason: &known.reason,
                    kind: deviations::entry(name).map(|entry| entry.kind),
                    cases: self.verdicts.iter().filter(fails_as_expected).count(),
                    intermittent: None,
                });
            }
            if !known.intermittent {
                continue;
            }
            let covered = self.verdicts.iter().filter(|verdict| known.covers(&verdict.case.id));
            for attempt in covered.flat_map(|verdict| &verdict.attempts) {
                let Some(score) = scores.iter_mut().find(|score| score.name == name) else {
                    continue;
                };
                let tally = score.intermittent.get_or_insert_default();
                tally.total += attempt.runs.len();
                tally.failed += attempt
                    .runs
                    .iter()
                    .filter(|run| run.matched_deviations.contains(&known.name))
                    .count();
            }
        }
        scores.retain(|score| {
            score.cases > 0 || score.intermittent.is_some() && self.candidate.retry.repeats > 1
        });
        scores.sort_by_key(|score| deviations::rank(score.name));
        scores
    }

    /// Returns the names of the deviations (known bugs) that did not show in this run, and whose
    /// cases the profile allows either to fail or to pass. Such a pass does not fail the run, so only
    /// this list tells the user that the bug may be fixed. A fixed deviation should be removed from
    /// the profile, or it would hide the bug if the bug came back.
    pub fn unseen_deviations(&self) -> Vec<&'a str> {
        let all = &self.candidate.profile.deviations;
        let mut names: Vec<&str> = all.iter().map(|known| known.name.as_str()).collect();
        names.sort();
        names.dedup();
        names.retain(|name| self.is_unseen(name));
        names
    }

    fn is_unseen(&self, name: &str) -> bool {
        let mut entries: Vec<&Deviation> =
            self.candidate.profile.deviations.iter().filter(|known| known.name == name).collect();
        entries.retain(|known| self.candidate.wording || !known.wording);
        let has_pinned_entry = entries.iter().any(|known| !known.intermittent);
        let mut has_passed = false;
        for verdict in &self.verdicts {
            let mut covering = entries.iter().filter(|known| known.covers(&verdict.case.id));
            if covering.clone().next().is_none() {
                continue;
            }
            // An expected failure shows that the deviation `name` still occurs only if no other
            // deviation could have caused that failure.
            let is_only_cause = verdict.deviations.iter().all(|known| known.name == name);
            match verdict.status {
                Status::Xfail if is_only_cause => return false,
                Status::Fail | Status::Xpass => return false,
                Status::Pass => {
                    has_passed |= !has_pinned_entry || covering.any(|known| !known.intermittent);
                }
                Status::Xfail | Status::Skip => {}
            }
        }
        has_passed
    }

    pub fn scores(&self) -> Vec<TierScores> {
        let of_tier = |&tier: &Tier| TierScores {
            tier,
            overall: self.score(tier, None),
            levels: (0..=self.highest_level()).map(|level| self.score(tier, Some(level))).collect(),
        };
        Tier::value_variants().iter().map(of_tier).collect()
    }

    fn score(&self, tier: Tier, level: Option<Level>) -> Score {
        Score::of(self.verdicts.iter().filter(|verdict| verdict.case.tier == tier), level)
    }

    /// Returns the verdicts with the most basic cases first.
    pub fn in_learning_order(&self) -> Vec<&Verdict<'a>> {
        let mut verdicts: Vec<&Verdict> = self.verdicts.iter().collect();
        verdicts.sort_by_cached_key(|verdict| learning_order::rank(verdict.case));
        verdicts
    }

    pub fn chapters(&self) -> Vec<ChapterScore<'a>> {
        let chapter = |verdict: &Verdict<'a>| learning_order::chapter(verdict.case);
        let verdicts = self.in_learning_order();
        let groups = verdicts.chunk_by(|one, other| chapter(one) == chapter(other));
        let scores = groups.map(|group| ChapterScore {
            chapter: chapter(group[0]),
            score: Score::of(group.iter().copied(), None),
        });
        scores.collect()
    }
}
