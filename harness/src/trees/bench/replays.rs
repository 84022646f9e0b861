//! Implements `bench --replay`, which times replays of a recorded build instead of real builds.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, bail};
use serde::Serialize;

use super::action_times::ActionTimes;
use super::measurement::{Contestant, Measurement, Work, WrongBuild, check_job_count};
use crate::support::text;
use crate::trees::replay::folder::RecordingFolder;
use crate::trees::replay::planner::ExpectedBuild;
use crate::trees::replay::replayer::{Pace, Replayed, Replayer, Request, Start, Subject};
use crate::trees::replay::setup;
use crate::trees::snapshot::Snapshot;
use crate::trees::tree_copy::TreeCopy;

pub struct Replays<'a> {
    pub summary: ReplaySummary,
    trees: Vec<ReplayedTree<'a>>,
    /// What the replays so far have shown about each contestant, by the contestant's index. A
    /// contestant is one implementation paired with one of the trees that are being timed.
    subjects: HashMap<usize, Subject<'a>>,
}

/// The facts about the replay that a reader of the report needs in order to interpret its times.
#[derive(Serialize)]
pub struct ReplaySummary {
    pub recording: String,
    pub recorded: String,
    pub scale: f64,
    /// The time that the build command spent outside `mamake` during the recording. Replays do not
    /// include this time.
    pub command_seconds: f64,
    /// With `--against`, the number of actions in the second tree that were not in the recording, and
    /// therefore had to run for real.
    pub new_actions: Option<usize>,
    pub caveats: Vec<String>,
}

struct ReplayedTree<'a> {
    replayer: Replayer<'a>,
    /// The build that a correct replay must match, as the reference interpreter performs it. One is
    /// cached for each kind of `Work`: a clean build at some job count, a build with nothing to do, or
    /// a rebuild after a file was touched. An error describes how the reference's build failed.
    plans: HashMap<Work, Result<Rc<ExpectedBuild>, String>>,
}

impl<'a> Replays<'a> {
    /// Prepares the copies for replays. The first of `tree_copies` is the recorded tree, and any other
    /// is an edited version of it. For each tree, the reference interpreter's clean build is worked out
    /// now for `min_jobs` jobs. Builds at other job counts are worked out when they are needed.
    pub fn open(
        tree_copies: &'a [TreeCopy<'a>],
        folder: &RecordingFolder,
        scale: f64,
        min_jobs: usize,
    ) -> Result<Replays<'a>> {
        let [first, edited @ ..] = tree_copies else { bail!("there is no tree to replay") };
        let (replayer, recording) = setup::open(first, folder, min_jobs)?;
        let mut summary = ReplaySummary {
            recording: folder.shown.clone(),
            recorded: recording.date.clone(),
            scale,
            command_seconds: recording.command_time.as_secs_f64(),
            new_actions: None,
            caveats: recording.caveat().into_iter().collect(),
        };
        let mut trees = vec![ReplayedTree { replayer, plans: HashMap::new() }];
        for tree_copy in edited {
            let (replayer, new) = setup::open_edited(tree_copy, folder, &recording, min_jobs)?;
            summary.new_actions = Some(new);
            trees.push(ReplayedTree { replayer, plans: HashMap::new() });
        }
        Ok(Replays { summary, trees, subjects: HashMap::new() })
    }

    /// Returns the times of the first tree's actions as they were recorded, without the `--scale`
    /// factor.
    pub fn action_times(&self) -> Option<ActionTimes> {
        let replayer = &self.trees.first()?.replayer;
        Some(ActionTimes::of_plan(&replayer.clean.plan, |text| replayer.tree_copy.relative(text)))
    }

    /// Replays and measures one build. The inner error describes a build that went wrong.
    pub fn measure(
        &mut self,
        contestant_index: usize,
        contestant: Contestant<'a>,
        work: Work,
        touched: Option<&Path>,
        variables: Vec<(&'static str, OsString)>,
    ) -> Result<Result<Measurement, WrongBuild>> {
        let is_own =
            |tree: &&mut ReplayedTree| tree.replayer.tree_copy.root == contestant.tree_copy.root;
        let Some(tree) = self.trees.iter_mut().find(is_own) else { bail!("the tree is unknown") };
        let start = match (work, touched) {
            (Work::Clean { .. }, _) => Start::Clean,
            (Work::Touched, Some(file)) => Start::Touched(file.to_owned()),
            _ => Start::Built,
        };
        let jobs = work.jobs();
        if !tree.plans.contains_key(&work) {
            tree.plans.insert(work, tree.replayer.plan(&start, jobs)?);
        }
        let expected = match &tree.plans[&work] {
            Ok(expected) => expected,
            Err(failure) => {
                return Ok(Err(WrongBuild::new(format!("was not replayed, because {failure}"))));
            }
        };
        check_job_count(expected.plan.slots(), jobs)?;
        let subject = self
            .subjects
            .entry(contestant_index)
            .or_insert_with(|| Subject::new(contestant.implementation));
        let pace = Pace::Scaled(self.summary.scale);
        let replayed = tree
            .replayer
            .replay(subject, Request { start: &start, jobs, expected, pace, variables })?;
        if !replayed.built.succeeded() {
            return Ok(Err(WrongBuild::failed(&replayed.ending(), &replayed.built)));
        }
        if let Some(reason) = reason_not_to_time(&replayed, expected, contestant.tree_copy, work) {
            return Ok(Err(WrongBuild::new(reason)));
        }
        let mut deviations: BTreeSet<&str> =
            replayed.differences.iter().filter_map(|difference| difference.deviation).collect();
        if replayed.excess_jobs > 0 {
            deviations.insert("job-limit");
        }
        for deviation in deviations {
            let label = &contestant.implementation.label;
            let caveat = format!("{label} is timed although it shows the deviation {deviation}.");
            if !self.summary.caveats.contains(&caveat) {
                self.summary.caveats.push(caveat);
            }
        }
        Ok(Ok(Measurement {
            cost: replayed.built.finished.cost,
            actions: Some(replayed.actions),
            own_cost: replayed.own_cost,
            best_time: Some(expected.plan.best_time().mul_f64(self.summary.scale)),
        }))
    }
}

/// Returns what was wrong with a replayed build, or `None` if its time may be reported. A wrong build
/// could look faster than a correct one, for example if it skips an action, does not wait for a
/// prerequisite, or runs too many jobs at once.
fn reason_not_to_time(
    replayed: &Replayed,
    expected: &ExpectedBuild,
    tree_copy: &TreeCopy,
    work: Work,
) -> Option<String> {
    if let Some(first) =
        replayed.differences.iter().find(|difference| difference.deviation.is_none())
    {
        let diff = text::indented(first.diff.as_deref().unwrap_or_default(), "    ");
        return Some(format!("differed from the reference's\n{}\n{diff}", first.sentence()));
    }
    // One extra action is tolerated, because the original `mamake` runs one more than its job count
    // allows (the deviation `job-limit`).
    if replayed.excess_jobs > 1 {
        return Some(format!("ran {} actions more at once than it may", replayed.excess_jobs));
    }
    if work.is_clean() {
        // A script that is not in the recording runs for real, and may choose different file names each
        // time. So the number of files is compared with the reference's, and their names are not.
        let files = Snapshot::of(&tree_copy.root).count();
        let missing = expected.files.count().saturating_sub(files);
        if missing > 0 {
            return Some(format!(
                "claimed success, but left {missing} files fewer than the reference"
            ));
        }
    }
    None
}

impl ReplaySummary {
    pub fn sentences(&self) -> Vec<String> {
        let mut sentences = vec![
            format!(
                "All times are replayed and scaled: each action took {} times as long as in {}, \
                 recorded at {}.",
                self.scale, self.recording, self.recorded
            ),
            format!(
                "They leave out what the command does outside mamake, which took {:.2} s then.",
                self.command_seconds
            ),
        ];
        if let Some(count) = self.new_actions {
            let actions = text::counted(count, "action");
            sentences.push(format!("In the second tree, {actions} had a new text and really ran."));
        }
        sentences.extend(self.caveats.iter().cloned());
        sentences
    }
}
