//! Obtains the plan of a build, which lists its due actions and its waits, by running the reference on
//! the copy of the tree. A recorded action does not run in that build: its outputs are restored
//! immediately.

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

/// The reference's build, with which the implementation's replay is compared.
pub struct ExpectedBuild {
    pub plan: Plan,
    pub matcher: Matcher,
    /// The files that actions write in addition to their own targets.
    pub side_outputs: HashSet<PathBuf>,
    /// The actions that are due although their targets were written earlier in the same build. In a
    /// replay, such a target is less than a second old. So an implementation that compares mtimes in
    /// whole seconds may skip these actions.
    pub just_written: HashSet<usize>,
    /// The files in the tree after the reference's build.
    pub files: Snapshot,
    /// The rule name from each trace header that the reference printed. A trace header is a line such
    /// as `# Mamfile: 2-5: make main.o`.
    pub headers: Vec<Vec<u8>>,
    /// For each run of `mamake` that the build command starts directly, whether it failed under the
    /// reference. The real build command continued after such a failure, so a replay does too.
    pub failed_runs: Vec<bool>,
    /// The elapsed time of the reference's build. Most actions are skipped in that build, but one
    /// without recorded outputs really runs, and its time is included.
    pub elapsed: Duration,
}

struct Planner<'a> {
    outputs: &'a Outputs,
    is_clean: bool,
    log: JournalLog,
    /// The recorded actions, looked up by folder and target. The action's shell code is not part of
    /// the key, because code that uses `%{?}` is different in a rebuild.
    by_rule: ActionQueues,
}

/// Runs the reference on `tree_copy` in its current state, and returns what that build did. If the
/// build fails, the result is `Ok(Err(description))`.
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
        side_outputs: side_outputs(&planner.log.plan, outputs),
        just_written: just_written(&planner.log.plan, outputs, is_clean),
        files: Snapshot::of(&tree_copy.root),
        plan: planner.log.plan,
        headers: stderr::traced_rules(&built.output()),
        failed_runs,
        elapsed: built.finished.cost.elapsed,
    }))
}

fn side_outputs(plan: &Plan, outputs: &Outputs) -> HashSet<PathBuf> {
    let mut files: HashSet<PathBuf> = HashSet::new();
    for (index, action) in plan.actions.iter().enumerate() {
        let Some(recorded) = action.recorded else { continue };
        let target = plan.target_of(index);
        files.extend(outputs.new_files(outputs.of_action(recorded)).filter(|file| *file != target));
    }
    files
}

/// Computes `ExpectedBuild::just_written`: the due actions whose targets were written earlier in the
/// same build. A compiler probe counts as such an action if an earlier probe has run in the build.
fn just_written(plan: &Plan, outputs: &Outputs, is_clean: bool) -> HashSet<usize> {
    let mut written: HashSet<PathBuf> = HashSet::new();
    if is_clean {
        let runs = outputs.recording.runs.iter();
        written.extend(runs.flat_map(|run| outputs.new_files(&run.earlier_outputs)));
    }
    let mut actions: HashSet<usize> = HashSet::new();
    let mut has_probed = false;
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
        let recorded_index = self.by_rule.take(plan.folder_of(index), &plan.actions[index].target);
        let actions = &self.outputs.recording.actions;
        let playable = recorded_index.filter(|&index| actions[index].outputs.is_some());
        let Some(recorded_index) = playable else {
            // There are no recorded outputs to restore, so the action really runs. First wait for the
            // file system's clock to advance, so that the outputs will be newer than the files
            // restored so far.
            clock::await_file_clock(clock::now());
            return Ok(Reply::Continue);
        };
        plan.actions[index].recorded = Some(recorded_index);
        plan.actions[index].duration = actions[recorded_index].duration;
        self.outputs.restore_action(recorded_index, !self.is_clean, |_| true)?;
        Ok(Reply::Skip)
    }
}

/// Describes the first difference between the recording and the plan of a clean build with `jobs`
/// jobs, if there is one. For example, a changed environment variable can change an action's code.
pub fn mismatch_with_recording(plan: &Plan, recording: &Recording, jobs: usize) -> Option<String> {
    // The recording was made without `-j`, so remove that option from the code before comparing. It
    // gets into the code through `%{MAMAKEARGS}`, where a blank follows it unless it is the only
    // argument.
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
