//! `compare --replay`: clean builds that test the waits, and then rebuilds that test what is due.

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

/// By default, clean builds go on until they have played about so many actions together,
const DEFAULT_ACTIONS: usize = 5000;
/// but their number stays within these bounds.
const DEFAULT_ORDERS: [usize; 2] = [3, 16];

pub struct Thoroughness {
    pub jobs: usize,
    /// The highest number of clean builds.
    pub orders: Option<usize>,
    pub touches: usize,
    pub seed: u64,
}

/// One build by the implementation.
pub struct JudgedBuild {
    pub start: Start,
    pub replayed: Replayed,
    /// The files that it left otherwise than the reference's.
    pub files: BTreeSet<PathBuf>,
}

#[derive(Default)]
pub struct ReplayComparison {
    pub builds: Vec<JudgedBuild>,
    pub planned_actions: usize,
    pub planned_runs: usize,
    /// The highest job count of any run, which the build command may have set by itself.
    pub jobs: usize,
    /// How many were tested, and how many there are.
    pub waits: (usize, usize),
    pub waiting_lines: (usize, usize),
    pub hold_timeouts: usize,
    /// The files that differ between two replays by the reference.
    pub unstable_files: BTreeSet<PathBuf>,
    /// Sentences about what could not be judged.
    pub caveats: Vec<String>,
}

struct Examiner<'a, 'r> {
    replayer: &'a mut Replayer<'r>,
    subject: Subject<'a>,
    baseline: Subject<'a>,
    thoroughness: &'a Thoroughness,
    found: ReplayComparison,
}

impl JudgedBuild {
    /// Whether it differs in a way that no listed deviation explains.
    pub fn has_new_difference(&self) -> bool {
        let is_new = |difference: &ActionDifference| difference.deviation.is_none();
        !self.replayed.built.succeeded()
            || !self.files.is_empty()
            || self.replayed.differences.iter().any(is_new)
    }
}

impl ReplayComparison {
    /// It ends after the first build with a new difference, which would only recur in later ones.
    pub fn of(
        replayer: &mut Replayer,
        baseline: &Implementation,
        implementation: &Implementation,
        thoroughness: &Thoroughness,
    ) -> Result<ReplayComparison> {
        let mut examiner = Examiner {
            replayer,
            subject: Subject::new(implementation),
            baseline: Subject::new(baseline),
            thoroughness,
            found: ReplayComparison::default(),
        };
        examiner.test_waits()?;
        examiner.test_rebuilds()?;
        if !examiner.subject.postlude.is_empty() {
            let caveat = "Commands follow the code of every action, and pass for a postlude.";
            examiner.found.caveats.push(caveat.to_owned());
        }
        Ok(ReplayComparison { hold_timeouts: examiner.subject.hold_timeouts, ..examiner.found })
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
            self.found.caveats.push(format!("{actions} without any code cannot be recognised."));
        }
        unrecognisable.extend(empty);
        let mut coverage = Coverage::new(plan, &unrecognisable);
        let [fewest, most] = DEFAULT_ORDERS;
        let by_default = (DEFAULT_ACTIONS / plan.actions.len().max(1)).clamp(fewest, most);
        for order in 0..self.thoroughness.orders.unwrap_or(by_default) {
            progress::say(&format!("replaying a clean build, in order {}", order + 1));
            let holds = coverage.choose(self.thoroughness.seed, order as u64);
            let build = self.judge(Start::Clean, &expected, holds)?;
            coverage.add(&build.replayed.tested_waits);
            self.found.builds.push(build);
            if coverage.is_complete() || self.found.has_ended_early() {
                break;
            }
        }
        (self.found.planned_actions, self.found.planned_runs) =
            (plan.action_count(), plan.runs.len());
        self.found.jobs = plan.slots();
        (self.found.waits, self.found.waiting_lines) =
            ((coverage.tested, plan.waits.len()), coverage.lines());
        Ok(())
    }

    fn test_rebuilds(&mut self) -> Result<()> {
        let touched = self.sample_of_sources().into_iter().map(Start::Touched);
        for start in [Start::Built].into_iter().chain(touched).chain([Start::EqualTimes]) {
            if self.found.has_ended_early() {
                break;
            }
            progress::say(&format!("replaying {}", start.title()));
            match self.replayer.plan(&start, self.thoroughness.jobs)? {
                Ok(expected) => {
                    let build = self.judge(start, &expected, Holds::default())?;
                    self.found.builds.push(build);
                }
                Err(failure) => {
                    self.found.caveats.push(format!("In {}, {failure}", start.title()));
                }
            }
        }
        Ok(())
    }

    /// Sources that many rules need, such as headers, take turns with those that few or one need.
    /// They test different ways in which an age is passed on.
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
        let mut random = random::seeded(self.thoroughness.seed, u64::MAX);
        let mut sources: Vec<(PathBuf, usize)> = users_by_source.into_iter().collect();
        sources.sort_by_cached_key(|_| random.next_u64());
        let mut taken_of_kind = [0; 3];
        sources.sort_by_cached_key(|(_, users)| {
            let kind = match users {
                ..=1 => 0,
                2..=4 => 1,
                _ => 2,
            };
            taken_of_kind[kind] += 1;
            (taken_of_kind[kind], Reverse(kind))
        });
        sources.into_iter().map(|(file, _)| file).take(self.thoroughness.touches).collect()
    }

    /// If the build differs, the baseline is replayed in the same way. What differs then too is
    /// the doing of the tree or of the baseline, and is not held against the implementation.
    fn judge(
        &mut self,
        start: Start,
        expected: &ExpectedBuild,
        holds: Holds,
    ) -> Result<JudgedBuild> {
        let jobs = self.thoroughness.jobs;
        let mut build =
            replay_once(self.replayer, &mut self.subject, &start, jobs, expected, holds.clone())?;
        build.files.retain(|file| !self.found.unstable_files.contains(file));
        let baseline = self.baseline.implementation;
        // The reference has no deviation to share.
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
            if !self.found.caveats.contains(&caveat) {
                self.found.caveats.push(caveat);
            }
        }
        build.files.retain(|file| !control.files.contains(file));
        self.found.unstable_files.extend(control.files);
        Ok(build)
    }
}

/// Whether the implementation's difference `own` is the one that `baseline` has shown as `shared`.
fn is_shared(own: &ActionDifference, shared: &ActionDifference, baseline: &Implementation) -> bool {
    // Which actions a deviation affects may depend on timing.
    if own.deviation.is_some() && own.deviation == shared.deviation {
        return true;
    }
    let is_same_place =
        (own.kind, &own.rule, &own.location) == (shared.kind, &shared.rule, &shared.location);
    // If the reference differs from its own plan, that text varies from build to build.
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
