//! Builds a `Plan` from the journal, in which the reference reports each run, action and wait.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use indexmap::IndexSet;
use mamake_common::journal::{ActionStart, Line, Record};
use mamake_common::text::path;

use super::plan::{Plan, PlannedAction, PlannedRun, Step, Wait};
use crate::support::text;

#[derive(Default)]
pub struct JournalLog {
    pub plan: Plan,
    /// The runs that have not ended, outermost first.
    open_runs: Vec<OpenRun>,
}

/// What a journal record has reported, as `JournalLog::take` returns it. An action is given by its
/// index in `Plan::actions`.
pub enum Event {
    RunStarts { is_outer: bool },
    RunEnds,
    ActionStarts(usize),
    ActionEnds { action: usize, has_succeeded: bool },
    Other,
}

#[derive(Default)]
struct OpenRun {
    index: usize,
    running_action: Option<usize>,
    /// The background actions that may still need a wait. An action is removed when a Mamfile line
    /// waits for that particular action, but not when a line waits for all actions.
    unawaited: IndexSet<usize>,
    action_by_target: HashMap<Vec<u8>, usize>,
    /// When a Mamfile line waits for all actions, one `Wait` is added for each action. These are the
    /// indices of the latest such group. If the next action to start is the compiler probe, the group
    /// gets the flag `is_for_probe`.
    waits_for_all: Vec<usize>,
    /// The file of each source rule, which is a rule that is neither virtual nor generated.
    source_by_name: HashMap<Vec<u8>, PathBuf>,
}

impl JournalLog {
    /// Adds `record` to the plan. Fails if the records do not come from properly nested runs.
    pub fn take(&mut self, record: &Record) -> Result<Event> {
        if let Record::RunStarted(run) = record {
            return self.start_run(run.folder, run.install_root, run.slots);
        }
        let Some(run) = self.open_runs.last_mut() else { bail!(OVERLAP) };
        let plan = &mut self.plan;
        match (record, run.running_action) {
            (Record::RunEnded, _) => {
                self.open_runs.pop();
                return Ok(Event::RunEnds);
            }
            (Record::ActionStarted(start), None) => {
                return Ok(Event::ActionStarts(run.start_action(plan, start)));
            }
            (&Record::ActionEnded { has_succeeded }, Some(action)) => {
                run.running_action = None;
                if !plan.actions[action].is_background {
                    let location = plan.actions[action].location.clone();
                    run.add_wait(plan, action, location);
                }
                return Ok(Event::ActionEnds { action, has_succeeded });
            }
            (Record::Waited { target, at }, None) => {
                let location = run.location(plan, *at);
                run.wait(plan, target, location);
            }
            (Record::RuleMade(rule), None) if !rule.is_virtual && !rule.is_generated => {
                let name_in_folder = rule.found_elsewhere.unwrap_or(rule.name);
                let file = plan.runs[run.index].folder.join(path(name_in_folder));
                run.source_by_name.insert(rule.name.to_vec(), file);
            }
            (Record::Dependency { prerequisite, .. }, None) => {
                if let Some(file) = run.source_by_name.get(*prerequisite) {
                    *plan.sources.entry(file.clone()).or_default() += 1;
                }
            }
            (Record::Trimmed { operand }, None) => plan.trimmed.add(operand),
            (Record::RuleOpened { .. } | Record::RuleMade(_) | Record::FileRead { .. }, None) => {}
            _ => bail!(OVERLAP),
        }
        Ok(Event::Other)
    }

    fn start_run(&mut self, folder: &[u8], install_root: &[u8], slots: usize) -> Result<Event> {
        let index = self.plan.runs.len();
        let folder = path(folder).canonicalize().unwrap_or_else(|_| path(folder).to_owned());
        let install_root = install_root.to_vec();
        self.plan.runs.push(PlannedRun { folder, install_root, slots, steps: Vec::new() });
        match self.open_runs.last() {
            None => self.plan.outer_runs.push(index),
            Some(OpenRun { running_action: Some(action), .. }) => {
                self.plan.actions[*action].runs.push(index);
            }
            Some(parent) => self.plan.runs[parent.index].steps.push(Step::Run(index)),
        }
        let is_outer = self.open_runs.is_empty();
        self.open_runs.push(OpenRun { index, ..OpenRun::default() });
        Ok(Event::RunStarts { is_outer })
    }
}

const OVERLAP: &str = "runs of mamake have overlapped, or one was killed, which cannot be replayed";

impl OpenRun {
    fn start_action(&mut self, plan: &mut Plan, start: &ActionStart) -> usize {
        let index = plan.actions.len();
        let action = PlannedAction {
            run: self.index,
            target: start.target.to_vec(),
            location: self.location(plan, start.at),
            code: start.code.to_vec(),
            is_virtual: start.is_virtual,
            is_background: start.may_overlap && plan.runs[self.index].slots > 1,
            recorded: None,
            duration: Duration::ZERO,
            runs: Vec::new(),
        };
        for wait in self.waits_for_all.drain(..) {
            plan.waits[wait].is_for_probe = action.is_probe();
        }
        if action.is_background {
            self.unawaited.insert(index);
            self.action_by_target.insert(start.target.to_vec(), index);
        }
        plan.actions.push(action);
        plan.runs[self.index].steps.push(Step::Start(index));
        self.running_action = Some(index);
        index
    }

    /// Records that the line at `location` waits for the action of `target`, or for all background
    /// actions if `target` is empty.
    fn wait(&mut self, plan: &mut Plan, target: &[u8], location: String) {
        if target.is_empty() {
            // The actions stay in `unawaited`, because a faulty implementation may skip this wait for
            // all actions. If a later line waits for one of them in particular, that line must still
            // be checked.
            let waits =
                self.unawaited.iter().map(|&action| self.add_wait(plan, action, location.clone()));
            self.waits_for_all = waits.collect();
        } else if let Some(action) = self.action_by_target.remove(target) {
            self.unawaited.swap_remove(&action);
            self.add_wait(plan, action, location);
        }
    }

    fn add_wait(&self, plan: &mut Plan, action: usize, location: String) -> usize {
        let index = plan.waits.len();
        let next_action = plan.actions.len();
        plan.waits.push(Wait { action, location, is_for_probe: false, next_action });
        plan.runs[self.index].steps.push(Step::Wait(index));
        index
    }

    fn location(&self, plan: &Plan, line: Line) -> String {
        let file = plan.runs[self.index].folder.join(path(line.file));
        format!("{}:{}", text::path(file), line.number)
    }
}
