//! Decides what a failure does to the run, with and without `-k` and `-i`.

use super::build::Build;
use super::rules::{DueAction, RuleId};
use super::state::Interpreter;
use crate::diagnostic::{Diagnostic, Result, Stop};

impl Interpreter<'_, '_> {
    /// Handles the exit status of an action.
    pub(super) fn handle_status(&mut self, due: &DueAction, status: u8) -> Result<()> {
        if status != 0 {
            let target = self.rules.name(due.rule);
            self.rules[due.rule].failed = self.build.action_failed(target, status)?;
        } else if self.hooks.requires_targets() {
            self.check_target(due)?;
        }
        Ok(())
    }

    /// Fails a rule for another reason than its action's exit status, such as a missing source.
    pub(super) fn fail(&mut self, id: RuleId, diagnostic: &Diagnostic) -> Result<()> {
        self.rules[id].failed = true;
        self.build.console.error(diagnostic);
        self.build.stop_unless_keeping_going()
    }
}

impl Build<'_> {
    /// Reports a failed action. Returns an error if the failure ends the run. Otherwise returns
    /// whether the action's rule counts as failed, which is true under `-k` and false under `-i`.
    pub fn action_failed(&self, target: &[u8], status: u8) -> Result<bool> {
        self.console.action_failed(target, status, self.options.ignore_failures);
        // `failure.ignore`: under `-i` the rule does not fail.
        // `failure.ignore-status`: the exit status of the run is not raised either.
        if self.options.ignore_failures {
            return Ok(false);
        }
        self.console.raise_status(status);
        self.stop_unless_keeping_going()?;
        Ok(true)
    }

    /// `failure.stop`: a failed rule ends the run. `failure.keep-going`: under `-k` the run goes on.
    fn stop_unless_keeping_going(&self) -> Result<()> {
        if self.options.keep_going { Ok(()) } else { Err(Stop::Failed) }
    }
}
