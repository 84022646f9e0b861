//! Implements `compare --replay`. It first replays clean builds, which test whether the
//! implementation waits for actions where it must. It then replays rebuilds, which test which actions
//! it finds due.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;

use anyhow::{Result, bail};
use proptest::prelude::Rng;

use super::differences::ActionDifference;
use super::holds::{Coverage, Holds};
use super::planner::ExpectedBuild;
use super::replayer::{Pace, Replayed, Replayer, Request, Start, Subject};
use crate::support::implementation::Implementation;
use crate::support::{progress, random, text};
use crate::trees::snapshot::{Noise, Snapshot};

/// By default, the number of clean builds is chosen so that about this many actions are replayed in
/// total.
const DEFAULT_ACTIONS: usize = 5000;
/// The default number of clean builds is at least this. Replaying still ends early once every place
/// where the implementation must wait for an action has been tested.
const MIN_DEFAULT_ORDERS: usize = 3;
/// The default number of clean builds is at most this.
const MAX_DEFAULT_ORDERS: usize = 16;

pub struct ComparisonSettings {
    pub jobs: usize,
    /// The maximum number of clean builds, from `--orders`.
    pub orders: Option<usize>,
    /// The number of rebuilds that each start by touching one source file.
    pub touches: usize,
    pub seed: u64,
}

/// One replayed build by the implementation, and how it differs from the reference's build.
pub struct JudgedBuild {
    pub start: Start,
    pub replayed: Replayed,
    /// The files that differ from those that the reference's build left.
    pub files: BTreeSet<PathBuf>,
}

#[derive(Default)]
pub struct ReplayComparison {
    pub builds: Vec<JudgedBuild>,
    pub planned_actions: usize,
    pub planned_runs: usize,
    /// The highest `-j` value of any `mamake` run. It can differ from the requested value, because the
    /// build command may pass its own `-j`.
    pub jobs: usize,
    /// A wait is a point at which the implementation must wait for an action to end. The pair holds
    /// the number of waits that were tested by delaying that action, and the number of all waits.
    pub waits: (usize, usize),
    /// Counts the Mamfile lines at which the implementation must wait for an action: first those
    /// where this was tested at least once, and then all of them.
    pub waiting_lines: (usize, usize),
    pub hold_timeouts: usize,
    /// The files that differ from the reference's build under the baseline implementation too. They do
    /// not count against the implementation under test.
    pub unstable_files: BTreeSet<PathBuf>,
    /// Sentences for the report that say what could not be checked.
    pub caveats: Vec<String>,
}

struct Examiner<'a, 'r> {
    replayer: &'a mut Replayer<'r>,
    subject: Subject<'a>,
    baseline: Subject<'a>,
    settings: &'a ComparisonSettings,
    comparison: ReplayComparison,
}

impl JudgedBuild {
    /// Whether the build has failed, or differs from the reference's in a way that no documented
    /// deviation explains.
    pub fn has_new_difference(&self) -> bool {
        let is_new = |difference: &ActionDifference| difference.deviation.is_none();
        !self.replayed.built.succeeded()
            || !self.files.is_empty()
            || self.replayed.differences.iter().any(is_new)
    }
}

impl ReplayComparison {
    /// Replays the clean builds and the rebuilds under `implementation`. It stops after the first
    /// build with an unexplained difference, because later builds would only repeat that difference.
    pub fn of(
        replayer: &mut Replayer,
        baseline: &Implementation,
        implementation: &Implementation,
        settings: &ComparisonSettings,
    ) -> Result<ReplayComparison> {
        let mut examiner = Examiner {
            replayer,
            subject: Subject::new(implementation),
            baseline: Subject::new(baseline),
            settings,
            comparison: ReplayComparison::default(),
        };
        examiner.test_waits()?;
        examiner.test_rebuilds()?;
        if !examiner.subject.postlude.is_empty() {
            let caveat = "Commands follow the code of every action, and pass for a postlude.";
            examiner.comparison.caveats.push(caveat.to_owned());
        }
        Ok(ReplayComparison {
            hold_timeouts: examiner.subject.hold_timeouts,
            ..examiner.comparison
        })
    }

    pub fn has_ended_early(&self) -> bool {
        self.builds.last().is_some_and(JudgedBuild::has_new_difference)
    }
}

impl Examiner<'_, '_> {
    fn test_waits(&mut self) -> Result<()> {
        let expected = self.replayer.clean.clone();
        let plan = &expected.plan;
        let mut unrecognisable: HashSet<usize> =
            expected.matcher.lookalikes(plan).into_iter().flatten().collect();
        let empty: Vec<usize> =
            (0..plan.actions.len()).filter(|&action| plan.actions[action].is_empty()).collect();
        if !empty.is_empty() {
            let actions = text::counted(empty.len(), "action");
            self.comparison
                .caveats
                .push(format!("{actions} without any code cannot be recognised."));
        }
        unrecognisable.extend(empty);
        let mut coverage = Coverage::new(plan, &unrecognisable);
        let by_default = (DEFAULT_ACTIONS / plan.actions.len().max(1))
            .clamp(MIN_DEFAULT_ORDERS, MAX_DEFAULT_ORDERS);
        for order in 0..self.settings.orders.unwrap_or(by_default) {
            progress::say(&format!("replaying a clean build, in order {}", order + 1));
            let holds = coverage.choose(self.settings.seed, order as u64);
            let build = self.judge(Start::Clean, &expected, holds)?;
            coverage.add(&build.replayed.tested_waits);
            self.comparison.builds.push(build);
            if coverage.is_complete() || self.comparison.has_ended_early() {
                break;
            }
        }
        self.comparison.planned_actions = plan.action_count();
        self.comparison.planned_runs = plan.runs.len();
        self.comparison.jobs = plan.slots();
        self.comparison.waits = (coverage.tested, plan.waits.len());
        self.comparison.waiting_lines = coverage.lines();
        Ok(())
    }

    fn test_rebuilds(&mut self) -> Result<()> {
        let touched = self.sample_of_sources().into_iter().map(Start::Touched);
        for start in [Start::Built].into_iter().chain(touched).chain([Start::EqualTimes]) {
            if self.comparison.has_ended_early() {
                break;
            }
            progress::say(&format!("replaying {}", start.title()));
            match self.replayer.plan(&start, self.settings.jobs)? {
                Ok(expected) => {
                    let build = self.judge(start, &expected, Holds::default())?;
                    self.comparison.builds.push(build);
                }
                Err(failure) => {
                    self.comparison.caveats.push(format!("In {}, {failure}", start.title()));
                }
            }
        }
        Ok(())
    }

    /// Chooses the source files to touch. They are picked at random from three groups in turn: files
    /// that many rules depend on (such as headers), files that a few rules depend on, and files that
    /// only one rule depends on. The groups test different ways in which an mtime propagates.
    fn sample_of_sources(&self) -> Vec<PathBuf> {
        let tree_copy = self.replayer.tree_copy;
        let mut users_by_source: BTreeMap<PathBuf, usize> = BTreeMap::new();
        for (file, users) in &self.replayer.clean.plan.sources {
            let Ok(real) = file.canonicalize() else { continue };
            let Ok(name) = real.strip_prefix(&tree_copy.root) else { continue };
            if tree_copy.original.join(name).is_file() {
                *users_by_source.entry(name.to_owned()).or_default() += users;
            }
        }
        let mut random = random::seeded(self.settings.seed, u64::MAX);
        let mut sources: Vec<(PathBuf, usize)> = users_by_source.into_iter().collect();
        sources.sort_by_cached_key(|_| random.next_u64());
        // Interleave the groups: the first file of each group comes first, then the second, and so on.
        let mut group_sizes = [0; 3];
        let mut ranked: Vec<((usize, Reverse<usize>), PathBuf)> = Vec::new();
        for (file, users) in sources {
            let group = match users {
                ..=1 => 0,
                2..=4 => 1,
                _ => 2,
            };
            group_sizes[group] += 1;
            ranked.push(((group_sizes[group], Reverse(group)), file));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, file)| file).take(self.settings.touches).collect()
    }

    /// Replays one build under the implementation. If it differs from `expected`, the baseline is
    /// replayed in the same way. A difference that the baseline shows too is caused by the tree or by
    /// the baseline, so it does not count against the implementation.
    fn judge(
        &mut self,
        start: Start,
        expected: &ExpectedBuild,
        holds: Holds,
    ) -> Result<JudgedBuild> {
        let jobs = self.settings.jobs;
        let mut build =
            replay_once(self.replayer, &mut self.subject, &start, jobs, expected, holds.clone())?;
        build.files.retain(|file| !self.comparison.unstable_files.contains(file));
        let baseline = self.baseline.implementation;
        // A baseline other than the reference may have the same documented deviations as the
        // implementation. So such a baseline is replayed even if deviations explain every difference.
        let may_share_deviation =
            !baseline.is_reference() && !build.replayed.differences.is_empty();
        if !build.has_new_difference() && !may_share_deviation {
            return Ok(build);
        }
        let control =
            replay_once(self.replayer, &mut self.baseline, &start, jobs, expected, holds)?;
        if !control.replayed.built.succeeded() {
            let output = text::indented(&control.replayed.built.last_lines(), "    ");
            let conclusion = if baseline.is_reference() {
                " too, in an order that the language allows. So a Mamfile lacks a wait: \
                 find it with 'mamtest deps', or compare without -j."
            } else {
                ", so there is nothing to compare with."
            };
            bail!(self.replayer.tree_copy.relative(&format!(
                "in {}, {} {}{conclusion}\n{output}",
                start.title(),
                baseline.role(),
                control.replayed.ending()
            )));
        }
        for shared in &control.replayed.differences {
            build.replayed.differences.retain(|own| !is_shared(own, shared, baseline));
            let caveat = match shared.deviation {
                Some(name) => format!("Under {} too, the deviation {name} shows.", baseline.role()),
                None => format!("Under {} too, {}.", baseline.role(), shared.sentence()),
            };
            if !self.comparison.caveats.contains(&caveat) {
                self.comparison.caveats.push(caveat);
            }
        }
        build.files.retain(|file| !control.files.contains(file));
        self.comparison.unstable_files.extend(control.files);
        Ok(build)
    }
}

/// Whether the implementation's difference `own` is the same as the baseline's difference `shared`.
fn is_shared(own: &ActionDifference, shared: &ActionDifference, baseline: &Implementation) -> bool {
    // A deviation (a documented bug) may affect different actions in each build, depending on timing.
    // So two differences count as the same if the same deviation explains both.
    if own.deviation.is_some() && own.deviation == shared.deviation {
        return true;
    }
    let is_same_place =
        (own.kind, &own.rule, &own.location) == (shared.kind, &shared.rule, &shared.location);
    // If the baseline is the reference, it has differed from its own earlier build. That means that
    // the action's code varies from build to build, so the two diffs need not be equal.
    is_same_place && (baseline.is_reference() || own.diff == shared.diff)
}

fn replay_once(
    replayer: &mut Replayer,
    subject: &mut Subject,
    start: &Start,
    jobs: usize,
    expected: &ExpectedBuild,
    holds: Holds,
) -> Result<JudgedBuild> {
    let request = Request { start, jobs, expected, pace: Pace::Held(holds), variables: Vec::new() };
    let replayed = replayer.replay(subject, request)?;
    let mut files: BTreeSet<PathBuf> = BTreeSet::new();
    if replayed.built.succeeded() {
        let left = Snapshot::of(&replayer.tree_copy.root);
        files = expected.files.differences(&left, &Noise::default());
    }
    Ok(JudgedBuild { start: start.clone(), replayed, files })
}
