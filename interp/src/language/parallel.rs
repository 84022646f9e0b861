//! Starts actions, waits for them, and handles their results, with or without `-j`.
//!
//! An action may keep running while later lines are read. Such an action is tracked in two places:
//!
//! - Its rule is in the state `ActionUnawaited` until a line needs the result. At the latest, that
//!   line is the `done` of the parent rule.
//! - The action is in the list `background` from its start until its result has been handled. The
//!   result may be handled before a line needs it, whenever the interpreter waits for some other
//!   action or for a free job slot.

use std::time::SystemTime;

use super::hooks::{Event, ReadyAction};
use super::rules::{DueAction, RuleId, RuleState};
use super::state::Interpreter;
use crate::diagnostic::{Result, Stop};
use crate::system::jobs::{Ended, JobId};

impl Interpreter<'_, '_> {
    pub(super) fn start(&mut self, action: ReadyAction) -> Result<()> {
        let ReadyAction { due, mut launch, .. } = action;
        // `parallel.level`: without `-j`, or below level 5, every action runs in the foreground.
        let in_background =
            due.may_overlap && self.build.is_parallel && self.hooks.allows_overlap();
        // `parallel.ungrouped`: the output of a background action is normally saved, and printed with
        // its header when the action ends. Under `-c` the header is printed first, and the output is
        // not saved.
        launch.saves_output = in_background && !self.build.options.ungrouped_output;
        self.await_free_slot()?;
        if !launch.saves_output {
            self.print_header(&due);
        }
        let job = self.build.jobs.start(launch)?;
        // `parallel.overlap`: the next line is read while a background action runs.
        if in_background {
            self.background.push((job, due));
            return Ok(());
        }
        self.await_foreground_action(job, &due)
    }

    /// Waits for a foreground action. Background actions that end in the meantime are handled later,
    /// so that outputs do not mix.
    fn await_foreground_action(&mut self, job: JobId, due: &DueAction) -> Result<()> {
        let ended = self.build.jobs.wait_for(job)?;
        self.hooks.notify(&self.rules, Event::ActionEnded { due, ended: &ended })?;
        // Without `-j`, an action that may overlap with later lines still runs in the foreground.
        // Report its wait where `-j` would wait, which is the line that needs the result, and not
        // here.
        if !due.may_overlap {
            self.notify_wait(Some(due.rule), ended.ran.start)?;
        }
        self.handle_status(due, ended.status)
    }

    /// An option such as `--schedule` may postpone an action that is due. This starts the postponed
    /// actions of the rules that `is_needed` selects. Without such an option there are none.
    pub(super) fn start_held_actions(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Result<()> {
        for action in self.hooks.actions_needed(is_needed) {
            self.start(action)?;
        }
        Ok(())
    }

    /// Waits until the action of a rule has ended and its result has been handled.
    pub(super) fn await_rule(&mut self, id: RuleId) -> Result<()> {
        if self.rules[id].state != RuleState::ActionUnawaited {
            return Ok(());
        }
        self.rules[id].state = RuleState::ActionFinished;
        let since = SystemTime::now();
        self.start_held_actions(&|rule| rule == id)?;
        self.await_until(|background| background.iter().all(|(_, due)| due.rule != id))?;
        self.notify_wait(Some(id), since)
    }

    pub(super) fn await_all(&mut self) -> Result<()> {
        let since = SystemTime::now();
        self.start_held_actions(&|_| true)?;
        self.await_until(|background| background.is_empty())?;
        self.notify_wait(None, since)
    }

    /// Tells the hooks that the interpreter has waited at the current line for the action of `rule`,
    /// or for all actions if `rule` is `None`.
    fn notify_wait(&mut self, rule: Option<RuleId>, since: SystemTime) -> Result<()> {
        let target = rule.map_or(&b""[..], |id| self.rules.name(id));
        self.hooks.notify(&self.rules, Event::Waited { target, at: &self.source.location, since })
    }

    /// `parallel.limit`: waits until fewer actions run than `-j` allows.
    fn await_free_slot(&mut self) -> Result<()> {
        // Handle every action that has already ended, so that no new action starts after a known
        // failure.
        self.build.jobs.reap()?;
        while let Some(ended) = self.build.jobs.take_ended() {
            self.finish_background_action(ended)?;
        }
        let slots = self.build.slots;
        self.await_until(|background| background.len() < slots)
    }

    /// Handles background actions as they end, until `is_enough` returns true for the remaining ones.
    /// `is_enough` must return true for an empty list.
    fn await_until(&mut self, is_enough: impl Fn(&[(JobId, DueAction)]) -> bool) -> Result<()> {
        while !is_enough(&self.background) {
            match self.build.jobs.take_ended() {
                Some(ended) => self.finish_background_action(ended)?,
                None => self.build.jobs.wait_for_change()?,
            }
        }
        Ok(())
    }

    /// `parallel.failure`: the status of a background action is handled like that of a foreground one.
    fn finish_background_action(&mut self, ended: Ended) -> Result<()> {
        let status = ended.status;
        match self.release_output(ended)? {
            Some(due) => self.handle_status(&due, status),
            None => Ok(()),
        }
    }

    /// Takes an action that has ended off the list `background`, and returns it.
    /// `parallel.grouped`: its header and its saved output are printed now, in one piece.
    fn release_output(&mut self, ended: Ended) -> Result<Option<DueAction>> {
        let Some(index) = self.background.iter().position(|(job, _)| *job == ended.id) else {
            return Ok(None);
        };
        let (_, due) = self.background.swap_remove(index);
        // Show the output even if the `notify` hook fails.
        let notified =
            self.hooks.notify(&self.rules, Event::ActionEnded { due: &due, ended: &ended });
        if let Some(output) = ended.output {
            self.print_header(&due);
            self.build.console.print(output)?;
        }
        notified?;
        Ok(Some(due))
    }

    /// `parallel.wind-down`: after a failure or an error, waits for the actions that are still
    /// running and shows their output. `outcome` is the result of reading the Mamfile.
    pub(super) fn wind_down(&mut self, mut outcome: Result<()>) -> Result<()> {
        // `await_until` returns early when a background action fails. Every one of them may fail, so
        // allow one call for each.
        for _ in 0..=self.background.len() {
            let stop = match outcome {
                Ok(()) | Err(Stop::Signal(_)) => break,
                Err(stop) => stop,
            };
            self.build.console.report(stop)?;
            outcome = self.await_until(|background| background.is_empty());
        }
        let outcome = outcome.and_then(|()| self.build.jobs.check_signals());
        // Any jobs that are left were stopped by a signal. Their output is shown if possible, but the
        // terminal may be gone, and a write error must not hide the signal.
        while let Some(ended) = self.build.jobs.take_ended() {
            let _ = self.release_output(ended);
        }
        outcome
    }
}
