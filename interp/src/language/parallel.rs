//! Starts actions, waits for them, and deals with them when they have ended: `parallel.overlap`,
//! `parallel.level`, `parallel.limit`, `parallel.virtual`, `parallel.same-result`, `parallel.end`,
//! `parallel.grouped`, `parallel.ungrouped`, `parallel.failure`, `parallel.wind-down`,
//! `parallel.dry-run`.
//!
//! An action that may overlap marks its rule `unawaited` until a line needs it, at the latest the
//! parent's `done`. It is `pending` from its start in the background until its end has been judged.

use std::mem;
use std::time::SystemTime;

use super::hooks::Ready;
use super::rules::{Due, RuleId};
use super::state::Interpreter;
use crate::diagnostic::{Result, Stop};
use crate::system::jobs::{Ended, JobId};

impl Interpreter<'_, '_> {
    pub(super) fn start(&mut self, Ready { due, mut launch, .. }: Ready) -> Result<()> {
        let in_background =
            due.may_overlap && self.build.is_parallel && self.hooks.allows_overlap();
        launch.saves_output = in_background && !self.build.options.ungrouped_output;
        self.await_free_slot()?;
        if !launch.saves_output {
            self.announce(&due);
        }
        let job = self.build.jobs.start(launch)?;
        if in_background {
            self.pending.push((job, due));
            return Ok(());
        }
        // Background jobs that end meanwhile are reported later, so outputs do not mix.
        let ended = self.build.jobs.wait_for(job)?;
        self.hooks.action_ended(&self.rules, &due, &ended)?;
        if !due.may_overlap {
            let target = self.rules.name(due.rule);
            self.hooks.waited(target, &self.source.location, ended.ran.start)?;
        }
        self.judge(&due, ended.status)
    }

    pub(super) fn start_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Result<()> {
        let held_back = self.hooks.actions_needed(is_needed);
        held_back.into_iter().try_for_each(|action| self.start(action))
    }

    pub(super) fn await_rule(&mut self, id: RuleId) -> Result<()> {
        if !mem::take(&mut self.rules[id].unawaited) {
            return Ok(());
        }
        let since = SystemTime::now();
        self.start_needed(&|rule| rule == id)?;
        self.await_until(|pending| pending.iter().all(|(_, due)| due.rule != id))?;
        self.hooks.waited(self.rules.name(id), &self.source.location, since)
    }

    pub(super) fn await_all(&mut self) -> Result<()> {
        let since = SystemTime::now();
        self.start_needed(&|_| true)?;
        self.await_until(<[_]>::is_empty)?;
        self.hooks.waited(b"", &self.source.location, since)
    }

    /// Also deals with all that has ended, so that no action starts after a known failure.
    fn await_free_slot(&mut self) -> Result<()> {
        self.build.jobs.reap()?;
        while let Some(ended) = self.build.jobs.take_ended() {
            self.conclude(ended)?;
        }
        let slots = self.build.slots;
        self.await_until(|pending| pending.len() < slots)
    }

    /// Deals with background actions as they end. `is_enough` must hold when none is left.
    fn await_until(&mut self, is_enough: impl Fn(&[(JobId, Due)]) -> bool) -> Result<()> {
        while !is_enough(&self.pending) {
            match self.build.jobs.take_ended() {
                Some(ended) => self.conclude(ended)?,
                None => self.build.jobs.wait_for_change()?,
            }
        }
        Ok(())
    }

    fn conclude(&mut self, ended: Ended) -> Result<()> {
        let status = ended.status;
        match self.release_output(ended)? {
            Some(due) => self.judge(&due, status),
            None => Ok(()),
        }
    }

    /// Takes a background action off the list, and shows the output that was held back.
    fn release_output(&mut self, ended: Ended) -> Result<Option<Due>> {
        let Some(index) = self.pending.iter().position(|(job, _)| *job == ended.id) else {
            return Ok(None);
        };
        let (_, due) = self.pending.swap_remove(index);
        let observed = self.hooks.action_ended(&self.rules, &due, &ended);
        if let Some(output) = ended.output {
            self.announce(&due);
            self.build.console.print(output)?;
        }
        observed.map(|()| Some(due))
    }

    /// However the reading has ended, no job is left behind and no output is lost.
    pub(super) fn wind_down(&mut self, mut outcome: Result<()>) -> Result<()> {
        // Each turn deals with one more failure, and there is at most one for each job.
        for _ in 0..=self.pending.len() {
            outcome = match outcome {
                Ok(()) | Err(Stop::Signal(_)) => break,
                Err(stop) => {
                    self.build.console.absorb(stop).and_then(|()| self.await_until(<[_]>::is_empty))
                }
            };
        }
        let outcome = outcome.and_then(|()| self.build.jobs.check_signals());
        while let Some(ended) = self.build.jobs.take_ended() {
            // The terminal may be gone, and the signal says more than an error could.
            let _ = self.release_output(ended);
        }
        outcome
    }
}
