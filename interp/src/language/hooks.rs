//! Where the reference's own options take part in a run. No clause lives here.
//!
//! The default bodies are what the language does without them, so read each call as its default.

use std::time::SystemTime;

use super::rules::{Due, RuleId, Rules};
use crate::diagnostic::{Diagnostic, Location, Result};
use crate::system::console::Console;
use crate::system::files::Age;
use crate::system::jobs::{Ended, Launch};

/// An action that only has to be started.
pub struct Ready {
    pub due: Due,
    pub launch: Launch,
    /// How many bytes at the end of the script are the shim and the action's own code.
    pub code_length: usize,
}

/// The text to print, or why the rule has failed.
pub type Substitute = std::result::Result<Vec<u8>, Diagnostic>;

#[allow(unused_variables, reason = "the default bodies need none of their arguments")]
pub trait Hooks {
    // These only listen.

    fn prerequisite_read(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId) {}

    /// The rule's block has begun, and its file has been looked up.
    fn rule_opened(&mut self, name: &[u8]) {}

    fn rule_made(&mut self, rules: &Rules, rule: RuleId, opened_at: &Location, done_at: &Location) {
    }

    /// The line `at`, in the block of `rule`, reads `file` itself.
    fn file_read(&mut self, rule: &[u8], file: &[u8], at: &Location) {}

    /// The references in this text are about to be expanded.
    fn expanding(&mut self, text: &[u8]) {}

    /// The blanks around this expanded operand are about to be stripped.
    fn trimming(&mut self, operand: &[u8]) {}

    /// The rule has an action, which need not run.
    fn target_is_up_to_date(&mut self, name: &[u8]) -> Result<()> {
        Ok(())
    }

    fn action_ended(&mut self, rules: &Rules, due: &Due, ended: &Ended) -> Result<()> {
        Ok(())
    }

    /// The line `at` has waited for the action of `target`, or for all if that is empty.
    fn waited(&mut self, target: &[u8], at: &Location, since: SystemTime) -> Result<()> {
        Ok(())
    }

    fn probe_succeeded(&mut self, at: &Location, since: SystemTime) -> Result<()> {
        Ok(())
    }

    // These decide.

    /// Whether `-j` may take effect.
    fn allows_overlap(&self) -> bool {
        true
    }

    /// It may change the probe's command.
    fn probe_due(&mut self, at: &Location, launch: &mut Launch) {}

    /// Returns the actions to start now.
    fn action_due(&mut self, rules: &Rules, action: Ready) -> Vec<Ready> {
        vec![action]
    }

    /// A line is about to wait for these actions. Returns those that `action_due` has held back.
    fn actions_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Vec<Ready> {
        Vec::new()
    }

    /// An age that `file` is to have at least.
    fn imagined_age(&self, file: &[u8]) -> Age {
        None
    }

    /// Lines to follow an action's header.
    fn remark(&self, rules: &Rules, due: &Due) -> Vec<u8> {
        Vec::new()
    }

    /// What a dry run prints instead of an action's `code` and header.
    fn substitute(&self, rules: &Rules, rule: RuleId, code: &[u8]) -> Option<Substitute> {
        None
    }

    /// Whether a dry run takes a virtual rule's action to leave something new.
    fn dates_virtual_actions(&self) -> bool {
        true
    }

    /// Whether a source file that is missing fails its rule.
    fn requires_sources(&self) -> bool {
        true
    }

    /// Whether to print one more warning about a construct that the level only tolerates.
    fn admits_warning(&self, console: &Console) -> bool {
        true
    }

    /// Whether an action that runs must leave its target.
    fn expects_targets(&self) -> bool {
        true
    }
}
