//! Waits for actions, and deals with them when they have ended.
//!
//! An action that may overlap marks its rule `unawaited` until a line needs it, at the latest the
//! parent's `done`, which finds it in `unfinished`. Meanwhile it may be `held` by a schedule, and
//! then is `pending` from its start in the background until its end has been judged.

use std::mem;
use std::time::SystemTime;

use super::Interpreter;
use super::running::Due;
use crate::diagnostic::{Result, Stop};
use crate::jobs::{Ended, JobId};
use crate::rules::RuleId;
use crate::trace::TracedAction;

/// An action that runs in the background, or whose end has not been dealt with.
pub struct Pending {
    pub due: Due,
    pub job: JobId,
}

impl Interpreter<'_, '_> {
    /// Background jobs that end meanwhile are reported later, so outputs do not mix.
    pub(super) fn await_foreground(&mut self, due: &Due, job: JobId) -> Result<()> {
        let ended = self.build.jobs.wait_for(job)?;
        self.trace_action(due, &ended)?;
        if !due.may_overlap {
            self.trace_wait(Some(due.rule), ended.ran.start)?;
        }
        self.judge(due, ended.status)
    }

    pub(super) fn await_rule(&mut self, id: RuleId) -> Result<()> {
        if !mem::take(&mut self.rules[id].unawaited) {
            return Ok(());
        }
        let since = SystemTime::now();
        self.start_held(|held| held.due.rule == id)?;
        self.await_until(|pending| pending.iter().all(|other| other.due.rule != id))?;
        self.trace_wait(Some(id), since)
    }

    pub(super) fn await_all(&mut self) -> Result<()> {
        let since = SystemTime::now();
        self.start_held(|_| true)?;
        self.await_until(<[Pending]>::is_empty)?;
        self.trace_wait(None, since)
    }

    /// Also deals with all that has ended, so that no action starts after a known failure.
    pub(super) fn await_free_slot(&mut self) -> Result<()> {
        self.build.jobs.reap()?;
        while let Some(ended) = self.build.jobs.take_ended() {
            self.conclude(ended)?;
        }
        let slots = self.build.slots;
        self.await_until(|pending| pending.len() < slots)
    }

    /// Deals with background actions as they end. `is_enough` must hold when none is left.
    fn await_until(&mut self, is_enough: impl Fn(&[Pending]) -> bool) -> Result<()> {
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
        let Some(index) = self.pending.iter().position(|pending| pending.job == ended.id) else {
            return Ok(None);
        };
        let due = self.pending.swap_remove(index).due;
        let traced = self.trace_action(&due, &ended);
        if let Some(output) = ended.output {
            self.announce(&due);
            self.build.console.print(output)?;
        }
        traced.map(|()| Some(due))
    }

    /// However the reading has ended, no job is left behind and no output is lost.
    pub(super) fn wind_down(&mut self, mut outcome: Result<()>) -> Result<()> {
        // Each turn deals with one more failure, and there is at most one for each job.
        for _ in 0..=self.pending.len() {
            outcome = match outcome {
                Ok(()) | Err(Stop::Signal(_)) => break,
                Err(stop) => self
                    .build
                    .console
                    .absorb(stop)
                    .and_then(|()| self.await_until(<[Pending]>::is_empty)),
            };
        }
        let outcome = outcome.and_then(|()| self.build.jobs.check_signals());
        while let Some(ended) = self.build.jobs.take_ended() {
            // The terminal may be gone, and the signal says more than an error could.
            let _ = self.release_output(ended);
        }
        outcome
    }

    fn trace_action(&mut self, due: &Due, ended: &Ended) -> Result<()> {
        let Some(trace) = &mut self.build.trace else { return Ok(()) };
        trace.action(TracedAction {
            target: self.rules.name(due.rule),
            first_line: due.first_line,
            done_at: &due.done_at,
            due_since: due.since,
            ran: ended.ran.clone(),
            status: ended.status,
            may_overlap: due.may_overlap,
        })
    }

    /// With no `rule`, the wait was for all actions.
    fn trace_wait(&mut self, rule: Option<RuleId>, since: SystemTime) -> Result<()> {
        let Some(trace) = &mut self.build.trace else { return Ok(()) };
        trace.wait(rule.map_or(b"", |id| self.rules.name(id)), &self.source.location, since)
    }
}
