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

/// Every column has the same cases in the same order.
pub struct Report<'a> {
    pub columns: Vec<Column<'a>>,
}

/// One implementation's results.
pub struct Column<'a> {
    pub candidate: &'a Candidate,
    pub verdicts: Vec<Verdict<'a>>,
    /// The options of `mamtest run` that lead to this implementation and these cases.
    pub options: Vec<Vec<u8>>,
    /// As it was given to `--profile`.
    pub profile: Option<Vec<u8>>,
}

/// The options that a command needs to reproduce a failure, but for the edition and level.
/// `case_sources` are the values of `--cases`.
pub fn options_to_repeat(candidate: &Candidate, case_sources: &[PathBuf]) -> Vec<Vec<u8>> {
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

/// An excused failure is no pass.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Score {
    pub passed: usize,
    pub total: usize,
}

#[derive(Debug, Serialize)]
pub struct TierScores {
    pub tier: Tier,
    /// Cases that pass at all of their levels.
    #[serde(flatten)]
    pub overall: Score,
    /// The index is the level.
    pub levels: Vec<Score>,
}

#[derive(Debug, Serialize)]
pub struct ChapterScore<'a> {
    pub chapter: &'a str,
    #[serde(flatten)]
    pub score: Score,
}

/// How often one deviation of the profile has shown.
#[derive(Debug, Serialize)]
pub struct DeviationScore<'a> {
    pub name: &'a str,
    pub reason: &'a str,
    /// Its heading in `docs/deviations.md`.
    pub kind: Option<&'static str>,
    /// Those that it has excused.
    pub cases: usize,
    /// The runs of all its cases, if it is intermittent.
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
                score.passed += usize::from(attempts.all(|attempt| attempt.failure.is_none()));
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

    /// Such as `510 passed, 2 failed`.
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

    /// Lost work first. Under `--repeat`, also the intermittent ones that did not show.
    pub fn deviations(&self) -> Vec<DeviationScore<'a>> {
        let mut scores: Vec<DeviationScore> = Vec::new();
        for known in &self.candidate.profile.deviations {
            let is_excused = |verdict: &&Verdict| {
                verdict.status == Status::Xfail
                    && verdict.deviations.iter().any(|other| other.name == known.name)
            };
            let (name, reason) = (known.name.as_str(), known.reason.as_str());
            if scores.iter().all(|score| score.name != name) {
                let (kind, cases) = (
                    deviations::entry(name).map(|entry| entry.kind),
                    self.verdicts.iter().filter(is_excused).count(),
                );
                scores.push(DeviationScore { name, reason, kind, cases, intermittent: None });
            }
            let covered = self
                .verdicts
                .iter()
                .filter(|verdict| known.intermittent && known.covers(&verdict.case.id));
            for attempt in covered.flat_map(|verdict| &verdict.attempts) {
                let Some(score) = scores.iter_mut().find(|score| score.name == name) else {
                    continue;
                };
                let tally = score.intermittent.get_or_insert_default();
                tally.total += attempt.outcomes.len();
                tally.failed += attempt
                    .outcomes
                    .iter()
                    .filter(|outcome| outcome.excused_by.iter().any(|other| other == name))
                    .count();
            }
        }
        scores.retain(|score| {
            score.cases > 0 || score.intermittent.is_some() && self.candidate.repeats > 1
        });
        scores.sort_by_key(|score| deviations::rank(score.name));
        scores
    }

    /// The deviations whose cases may pass and did. They fail no run, so nothing else would tell
    /// that one has been fixed, and that its excuse now hides the bug if it comes back.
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
            // A case that is listed under two deviations may fail for the other alone.
            let is_only_excuse = verdict.deviations.iter().all(|known| known.name == name);
            match verdict.status {
                Status::Xfail if is_only_excuse => return false,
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

    /// The most basic first.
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
