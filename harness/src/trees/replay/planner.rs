//! Asks the reference for the plan of a build. Its actions are restored at once, and do not run.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bstr::ByteSlice;
use mamake_common::journal::{Record, Reply};

use super::journal_log::{Event, JournalLog};
use super::launcher::{Launcher, launch_all};
use super::matching::Matcher;
use super::outputs::Outputs;
use super::plan::{Plan, rule_name};
use super::recording::{ActionQueues, Recording};
use crate::support::implementation::Implementation;
use crate::support::{stderr, text};
use crate::trees::observe::clock;
use crate::trees::observe::journal::{self, JournalReader};
use crate::trees::snapshot::Snapshot;
use crate::trees::tree_copy::TreeCopy;

/// What a replay is compared with.
pub struct ExpectedBuild {
    pub plan: Plan,
    pub matcher: Matcher,
    /// The files that its actions write beside their own targets.
    pub by_products: HashSet<PathBuf>,
    /// The actions that are due although this build has written their targets before. In a replay
    /// that is less than a second before.
    pub just_written: HashSet<usize>,
    /// What the reference's build left.
    pub files: Snapshot,
    /// The rule of each trace header that the reference printed.
    pub headers: Vec<Vec<u8>>,
    /// For each outer run, whether it failed. The recorded command went on after such a run.
    pub failed_runs: Vec<bool>,
    /// How long the reference took, with all the scripts that really run.
    pub elapsed: Duration,
}

struct Planner<'a> {
    outputs: &'a Outputs,
    is_clean: bool,
    log: JournalLog,
    /// The recorded actions by their folder and target. The text is no part of the key, because
    /// `%{?}` gives an action another text in a later build.
    by_rule: ActionQueues,
}

/// Builds the copy as it is. The inner error tells how the reference's build failed.
pub fn plan(
    tree_copy: &TreeCopy,
    outputs: &Outputs,
    is_clean: bool,
    jobs: usize,
) -> Result<Result<ExpectedBuild, String>> {
    let by_rule = ActionQueues::new(&outputs.recording, |action| &action.target);
    let mut planner = Planner { outputs, is_clean, log: JournalLog::default(), by_rule };
    let reference = Implementation::reference()?;
    let mut failed_runs: Vec<bool> = Vec::new();
    let (built, followed) = journal::follow(tree_copy, &mut planner, |variables| {
        let launcher = Launcher { tree_copy, program: &reference.program(), jobs, variables };
        let any_may_fail = |_| true;
        launch_all(outputs, is_clean, any_may_fail, |run| {
            let built = launcher.launch(run, None)?;
            failed_runs.push(!built.succeeded());
            Ok(built)
        })
    })?;
    if !built.succeeded() {
        let output = text::indented(&built.last_lines(), "    ");
        return Ok(
            Err(tree_copy.relative(&format!("the reference {}:\n{output}", built.ending()))),
        );
    }
    followed?;
    Ok(Ok(ExpectedBuild {
        matcher: Matcher::new(&planner.log.plan)?,
        by_products: by_products(&planner.log.plan, outputs),
        just_written: just_written(&planner.log.plan, outputs, is_clean),
        files: Snapshot::of(&tree_copy.root),
        plan: planner.log.plan,
        headers: stderr::traced_rules(&built.output()),
        failed_runs,
        elapsed: built.finished.cost.elapsed,
    }))
}

fn by_products(plan: &Plan, outputs: &Outputs) -> HashSet<PathBuf> {
    let mut files: HashSet<PathBuf> = HashSet::new();
    for (index, action) in plan.actions.iter().enumerate() {
        let Some(recorded) = action.recorded else { continue };
        let target = plan.target_of(index);
        files.extend(outputs.new_files(outputs.of_action(recorded)).filter(|file| *file != target));
    }
    files
}

fn just_written(plan: &Plan, outputs: &Outputs, is_clean: bool) -> HashSet<usize> {
    let mut written: HashSet<PathBuf> = HashSet::new();
    if is_clean {
        let runs = outputs.recording.runs.iter();
        written.extend(runs.flat_map(|run| outputs.new_files(&run.earlier_outputs)));
    }
    let (mut actions, mut has_probed) = (HashSet::new(), false);
    for (index, action) in plan.actions.iter().enumerate() {
        let is_written = if action.is_probe() {
            std::mem::replace(&mut has_probed, true)
        } else {
            !action.is_virtual && written.contains(&plan.target_of(index))
        };
        if is_written {
            actions.insert(index);
        }
        if let Some(recorded) = action.recorded {
            written.extend(outputs.new_files(outputs.of_action(recorded)));
        }
    }
    actions
}

impl JournalReader for Planner<'_> {
    fn take(&mut self, record: &Record) -> Result<Reply> {
        let Event::ActionStarts(index) = self.log.take(record)? else { return Ok(Reply::Continue) };
        let plan = &mut self.log.plan;
        let same = self.by_rule.take(plan.folder_of(index), &plan.actions[index].target);
        let actions = &self.outputs.recording.actions;
        let Some(same) = same.filter(|&same| actions[same].outputs.is_some()) else {
            // What it really writes must be newer than what has been restored.
            clock::await_file_clock(clock::now());
            return Ok(Reply::Continue);
        };
        plan.actions[index].recorded = Some(same);
        plan.actions[index].duration = actions[same].duration;
        self.outputs.restore_action(same, !self.is_clean, |_| true)?;
        Ok(Reply::Skip)
    }
}

/// How the plan of a clean build at `jobs` departs from the recording, if it does. A changed
/// variable in the environment, for one, can give an action another text.
pub fn departure(plan: &Plan, recording: &Recording, jobs: usize) -> Option<String> {
    // `%{MAMAKEARGS}` holds the job count, with a blank after it unless it stands alone.
    let option = format!("-j{jobs}");
    let without_jobs = |code: &[u8]| code.replace(format!("{option} "), "").replace(&option, "");
    for (index, recorded) in recording.actions.iter().enumerate() {
        let name = rule_name(&recorded.target.0);
        let Some(planned) = plan.actions.get(index).filter(|planned| {
            planned.target == recorded.target.0 && *plan.folder_of(index) == recorded.folder.0
        }) else {
            return Some(format!("the action of {name} is not due where it was recorded"));
        };
        if without_jobs(&planned.code) != without_jobs(&recorded.code.0) {
            return Some(format!("the action of {name} has another text than was recorded"));
        }
    }
    let extra = plan.actions.get(recording.actions.len())?;
    Some(format!("the action of {} was not recorded", rule_name(&extra.target)))
}
