//! Turns the records of the reference's journal into a `Plan`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bstr::ByteSlice;
use indexmap::IndexSet;
use mamake::internals::text::path;

use super::plan::{Plan, PlannedAction, PlannedRun, Step, Wait};
use crate::support::text;

#[derive(Default)]
pub struct JournalLog {
    pub plan: Plan,
    /// The runs that have not ended, outermost first.
    open_runs: Vec<OpenRun>,
}

/// What a record has told.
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
    /// The background actions that no line has waited for by name.
    unawaited: IndexSet<usize>,
    action_by_target: HashMap<Vec<u8>, usize>,
    /// The waits of the last line that waited for every action.
    waits_for_all: Vec<usize>,
    source_by_name: HashMap<Vec<u8>, PathBuf>,
}

impl JournalLog {
    pub fn take(&mut self, fields: &[&[u8]]) -> Result<Event> {
        if let [b"run", folder, _mamfile, install_root, _, _, slots, ..] = fields {
            return self.start_run(folder, install_root, slots.to_str()?.parse()?);
        }
        let Some(run) = self.open_runs.last_mut() else { bail!(OVERLAP) };
        let plan = &mut self.plan;
        match (fields, run.running_action) {
            ([b"over"], _) => {
                self.open_runs.pop();
                return Ok(Event::RunEnds);
            }
            ([b"start", details @ ..], None) => {
                return run.start_action(plan, details).map(Event::ActionStarts);
            }
            ([b"end", success], Some(action)) => {
                run.running_action = None;
                if !plan.actions[action].is_background {
                    let location = plan.actions[action].location.clone();
                    run.add_wait(plan, action, location);
                }
                return Ok(Event::ActionEnds { action, has_succeeded: !success.is_empty() });
            }
            ([b"wait", target, file, line], None) => {
                let location = run.location(plan, file, line);
                run.wait(plan, target, location);
            }
            ([b"rule", name, found, _, _, _, _, b"", b"", ..], None) => {
                let name_in_folder = if found.is_empty() { name } else { found };
                let file = plan.runs[run.index].folder.join(path(name_in_folder));
                run.source_by_name.insert(name.to_vec(), file);
            }
            ([b"needs", _, prerequisite], None) => {
                if let Some(file) = run.source_by_name.get(*prerequisite) {
                    *plan.sources.entry(file.clone()).or_default() += 1;
                }
            }
            ([b"trimmed", operand], None) => plan.trimmed.add(operand),
            ([b"open" | b"rule" | b"read", ..], None) => {}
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
    fn start_action(&mut self, plan: &mut Plan, details: &[&[u8]]) -> Result<usize> {
        const OTHER_RELEASE: &str = "the journal is not of this release of mamake";
        let [target, may_overlap, script, code_length, file, line, is_virtual] = details else {
            bail!(OTHER_RELEASE)
        };
        let prelude_length = script.len().checked_sub(code_length.to_str()?.parse()?);
        let index = plan.actions.len();
        let action = PlannedAction {
            run: self.index,
            target: target.to_vec(),
            location: self.location(plan, file, line),
            code: script[prelude_length.context(OTHER_RELEASE)?..].to_vec(),
            is_virtual: !is_virtual.is_empty(),
            is_background: !may_overlap.is_empty() && plan.runs[self.index].slots > 1,
            recorded: None,
            duration: Duration::ZERO,
            runs: Vec::new(),
        };
        for wait in self.waits_for_all.drain(..) {
            plan.waits[wait].is_for_probe = action.is_probe();
        }
        if action.is_background {
            self.unawaited.insert(index);
            self.action_by_target.insert(target.to_vec(), index);
        }
        plan.actions.push(action);
        plan.runs[self.index].steps.push(Step::Start(index));
        self.running_action = Some(index);
        Ok(index)
    }

    /// An empty `target` stands for every action.
    fn wait(&mut self, plan: &mut Plan, target: &[u8], location: String) {
        if target.is_empty() {
            // These stay unawaited, so that their own waits are still judged if this one is missed.
            let waits =
                self.unawaited.iter().map(|&action| self.add_wait(plan, action, location.clone()));
            self.waits_for_all = waits.collect();
        } else if let Some(action) = self.action_by_target.remove(target) {
            self.unawaited.swap_remove(&action);
            self.add_wait(plan, action, location);
        }
    }

    fn add_wait(&self, plan: &mut Plan, action: usize, location: String) -> usize {
        let (index, next_action) = (plan.waits.len(), plan.actions.len());
        plan.waits.push(Wait { action, location, is_for_probe: false, next_action });
        plan.runs[self.index].steps.push(Step::Wait(index));
        index
    }

    fn location(&self, plan: &Plan, file: &[u8], line: &[u8]) -> String {
        let file = plan.runs[self.index].folder.join(path(file));
        format!("{}:{}", text::path(file), line.to_str_lossy())
    }
}
