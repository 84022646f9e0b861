//! What a failure does to the run, with and without `-k` and `-i`: `failure.stop`,
//! `failure.keep-going`, `failure.fatal`, `failure.ignore`, `failure.ignore-status`.

use super::build::Build;
use super::rules::{Due, RuleId};
use super::state::Interpreter;
use crate::diagnostic::{Diagnostic, Result, Stop};

impl Interpreter<'_, '_> {
    /// Judges an action that has ended with `status`.
    pub(super) fn judge(&mut self, due: &Due, status: u8) -> Result<()> {
        if status != 0 {
            let target = self.rules.name(due.rule);
            self.rules[due.rule].failed = self.build.action_failed(target, status)?;
        } else if self.hooks.expects_targets() {
            self.check_target(due)?;
        }
        Ok(())
    }

    pub(super) fn fail(&mut self, id: RuleId, diagnostic: &Diagnostic) -> Result<()> {
        self.rules[id].failed = true;
        self.build.console.error(diagnostic);
        self.build.stop_unless_keeping_going()
    }
}

impl Build<'_> {
    /// Applies `-i` and `-k` to a failed action. Returns whether the failure counts.
    pub fn action_failed(&self, target: &[u8], status: u8) -> Result<bool> {
        self.console.action_failed(target, status, self.options.ignore_failures);
        if self.options.ignore_failures {
            return Ok(false);
        }
        self.console.raise_status(status);
        self.stop_unless_keeping_going().map(|()| true)
    }

    fn stop_unless_keeping_going(&self) -> Result<()> {
        if self.options.keep_going { Ok(()) } else { Err(Stop::Failed) }
    }
}
