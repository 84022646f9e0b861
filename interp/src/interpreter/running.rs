//! Runs an action that is due: on paper, in the foreground or in the background.

use std::mem;
use std::time::SystemTime;

use super::Interpreter;
use crate::diagnostic::{Location, Result, Stop};
use crate::jobs::{Ended, JobId, Launch};
use crate::options::Execution;
use crate::rules::{Age, RuleId};
use crate::{action, text};

/// What must be remembered of a block until its action has ended.
pub struct Due {
    pub rule: RuleId,
    pub first_line: usize,
    pub done_at: Location,
    pub target_age: Age,
    pub newest_prerequisite: Age,
}

pub struct Pending {
    due: Due,
    job: JobId,
}

impl Interpreter<'_> {
    /// Runs the action of the current block.
    pub(super) fn carry_out(&mut self, due: Due) -> Result<()> {
        let options = self.build.options;
        let mut code = mem::take(&mut self.block.action);
        code.pop();
        let own_name = self.build.variables.get(b"MAMAKE").unwrap_or_default();
        let recurses = action::starts_recursion(&code, own_name);
        self.has_recursed |= recurses;
        match options.execution {
            Execution::Everything => {}
            Execution::OnlyRecursion if recurses => {}
            _ => return self.print_action(&due, &code),
        }

        let in_background = options.job_limit > 1
            && options.execution == Execution::Everything
            && self.build.dialect.allows_parallel_actions()
            && !self.rules[due.rule].attributes.is_virtual;
        let mut launch = self.prepare(&due, &code)?;
        launch.saves_output = in_background && !options.ungrouped_output;
        self.await_free_slot()?;
        if !launch.saves_output {
            self.announce(&due);
        }
        let job = self.build.start_action(launch)?;
        if in_background {
            self.pending.push(Pending { due, job });
            return Ok(());
        }
        // Background jobs that end meanwhile are reported later, so outputs do not mix.
        let ended = self.build.jobs.wait_for(job)?;
        self.judge(&due, ended.status)
    }

    fn print_action(&mut self, due: &Due, code: &[u8]) -> Result<()> {
        let mut printed = Vec::new();
        self.build.viewpath.rewrite(code, &self.rules, &mut printed);
        printed.push(b'\n');
        self.announce(due);
        let rule = &mut self.rules[due.rule];
        rule.age = rule.age.max(Some(SystemTime::now()));
        self.build.console.print(printed.as_slice())
    }

    fn prepare(&self, due: &Due, code: &[u8]) -> Result<Launch> {
        let attributes = self.rules[due.rule].attributes;
        let mut script = action::prelude(self.build.dialect, !attributes.notrace);
        self.build.viewpath.rewrite(self.shim.code(), &self.rules, &mut script);
        self.build.viewpath.rewrite(code, &self.rules, &mut script);
        let mut launch = self.build.launch(&script)?;
        launch.product =
            (!attributes.is_virtual).then(|| text::path(self.rules.name(due.rule)).to_owned());
        Ok(launch)
    }

    /// Writes the trace header, and under `-e` the reason.
    fn announce(&self, due: &Due) {
        let below = |root: &str, name| {
            let root =
                self.build.variables.non_empty(root).filter(|root| root.starts_with(b"/"))?;
            text::below(root, name)
        };
        let (file, name) = (&*due.done_at.file, self.rules.name(due.rule));
        let file = below("PACKAGEROOT", file).unwrap_or(file);
        let (root, name) =
            below("INSTALLROOT", name).map_or(("", name), |name| ("%{INSTALLROOT}/", name));
        let lines = format!(": {}-{}: make {root}", due.first_line, due.done_at.line);
        let reason = match due.target_age {
            _ if !self.build.explains_actions() => "",
            Some(_) => "# reason: target older than prerequisites\n",
            None if self.rules[due.rule].attributes.is_virtual => "# reason: target is virtual\n",
            None => "# reason: target not found\n",
        };
        self.build.console.trace(&[
            b"\n# ",
            file,
            lines.as_bytes(),
            name,
            b"\n",
            reason.as_bytes(),
        ]);
    }

    pub(super) fn is_pending(&self, id: RuleId) -> bool {
        self.pending.iter().any(|pending| pending.due.rule == id)
    }

    pub(super) fn await_rule(&mut self, id: RuleId) -> Result<()> {
        self.await_until(|interpreter| !interpreter.is_pending(id))
    }

    pub(super) fn await_all(&mut self) -> Result<()> {
        self.await_until(|interpreter| interpreter.pending.is_empty())
    }

    /// Also deals with all that has ended, so that no action starts after a known failure.
    fn await_free_slot(&mut self) -> Result<()> {
        self.build.jobs.reap()?;
        while let Some(ended) = self.build.jobs.take_ended() {
            self.conclude(ended)?;
        }
        let slots = self.build.options.job_limit.max(1);
        self.await_until(|interpreter| interpreter.pending.len() < slots)
    }

    /// Deals with background actions as they end. `is_enough` must hold when none is left.
    fn await_until(&mut self, is_enough: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_enough(self) {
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
        if let Some(output) = ended.output {
            self.announce(&due);
            self.build.console.print(output)?;
        }
        Ok(Some(due))
    }

    /// However the reading has ended, no job is left behind and no output is lost.
    pub(super) fn wind_down(&mut self, mut outcome: Result<()>) -> Result<()> {
        while let Err(stop) = outcome {
            if let Stop::Signal(_) = stop {
                while let Some(ended) = self.build.jobs.take_ended() {
                    // The terminal may be gone, and the signal says more than an error could.
                    let _ = self.release_output(ended);
                }
                return Err(stop);
            }
            self.build.console.absorb(stop)?;
            let pending_before = self.pending.len();
            outcome = self.await_all();
            if outcome.is_err()
                && self.pending.len() == pending_before
                && !matches!(outcome, Err(Stop::Signal(_)))
            {
                // Waiting itself has failed, and would only fail again.
                return outcome;
            }
        }
        self.build.jobs.check_signals()
    }
}
