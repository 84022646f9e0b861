//! The points at which the reference's own options, such as `--trace`, take part in a run.
//!
//! No clause of the specification is implemented here. The default body of each hook does what the
//! language itself requires. When you read the interpreter, you can assume that each call to a hook
//! runs that default body.

use std::time::SystemTime;

use mamake_common::mtime::Mtime;

use super::rules::{DueAction, RuleId, Rules};
use crate::diagnostic::{Diagnostic, Location, Result};
use crate::system::console::Console;
use crate::system::jobs::{Ended, Launch};

/// An action whose script is complete, and which only has to be started.
pub struct ReadyAction {
    pub due: DueAction,
    pub launch: Launch,
    /// The length of the `shim` code and the action's own code together. They form the end of the
    /// script, after the interpreter's set-up code.
    pub code_length: usize,
}

/// The text that a dry run prints for an action, or the reason why its rule has failed.
pub type DryRunOutput = std::result::Result<Vec<u8>, Diagnostic>;

/// Something that has happened in a run. Listening to events does not change what the run does.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// The references in `text` are about to be expanded.
    #[cfg_attr(
        not(feature = "internals"),
        allow(dead_code, reason = "only the survey reads this text")
    )]
    Expanding {
        text: &'a [u8],
    },
    /// `operand` is the last field of a line, with its variables expanded. The interpreter is about to
    /// strip blanks from its start or end.
    Trimming {
        operand: &'a [u8],
    },
    /// The block of `rule` has begun, and its file has been looked up.
    RuleOpened {
        rule: RuleId,
    },
    /// `prerequisite` is about to pass its mtime and any failure to `rule`.
    Dependency {
        rule: RuleId,
        prerequisite: RuleId,
    },
    /// The interpreter itself reads `file`, for example for an `incl` line. `at` is that line, and
    /// `rule` is the rule whose block contains it.
    FileRead {
        rule: RuleId,
        file: &'a [u8],
        at: &'a Location,
    },
    /// `rule` has an action, but the action is not due.
    UpToDate {
        rule: RuleId,
    },
    /// The block of `rule` has ended.
    RuleMade {
        rule: RuleId,
        opened_at: &'a Location,
        done_at: &'a Location,
    },
    ActionEnded {
        due: &'a DueAction,
        ended: &'a Ended,
    },
    /// The line `at` has waited for the action of `target`, or for all actions if `target` is empty.
    Waited {
        target: &'a [u8],
        at: &'a Location,
        since: SystemTime,
    },
    ProbeSucceeded {
        at: &'a Location,
        since: SystemTime,
    },
}

#[allow(unused_variables, reason = "the default bodies need none of their arguments")]
pub trait Hooks {
    /// Reports an event of the run. This hook only observes, whereas each of the other hooks decides
    /// something. It fails only if it cannot record the event.
    fn notify(&mut self, rules: &Rules, event: Event) -> Result<()> {
        Ok(())
    }

    /// Whether `-j` may run actions in the background.
    fn allows_overlap(&self) -> bool {
        true
    }

    /// Is called just before the compiler probe runs, and may replace the probe's command.
    fn probe_due(&mut self, at: &Location, launch: &mut Launch) {}

    /// Takes an action that has become due, and returns the actions to start now. The hook may hold
    /// the action back, and may release actions that it has held back earlier.
    fn action_due(&mut self, rules: &Rules, action: ReadyAction) -> Vec<ReadyAction> {
        vec![action]
    }

    /// Is called before the interpreter waits for the actions of the rules that `is_needed` selects.
    /// If `action_due` has postponed any of those actions, this returns them so that they can be
    /// started.
    fn actions_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Vec<ReadyAction> {
        Vec::new()
    }

    /// Returns an mtime to assume for `file`, as `--what-if` does to simulate a change. The run uses
    /// that mtime unless the real one is newer.
    fn pretended_mtime(&self, file: &[u8]) -> Mtime {
        None
    }

    /// Returns further lines to print after the trace header of an action.
    fn lines_after_header(&self, rules: &Rules, due: &DueAction) -> Vec<u8> {
        Vec::new()
    }

    /// Returns what a dry run prints instead of the header and the `code` of an action.
    fn dry_run_output(&self, rules: &Rules, rule: RuleId, code: &[u8]) -> Option<DryRunOutput> {
        None
    }

    /// Whether a dry run counts a virtual rule as newly made when its action is due.
    fn dry_run_updates_virtual_rules(&self) -> bool {
        true
    }

    /// Whether a rule fails if it stands for a source file that is missing.
    fn requires_sources(&self) -> bool {
        true
    }

    /// Whether a rule fails if its action succeeds without creating or updating the target.
    fn requires_targets(&self) -> bool {
        true
    }

    /// Is called for each warning about a construct that the current strict level accepts but
    /// discourages. Returns whether to print the warning, so that a hook can limit their number.
    fn allows_warning(&self, console: &Console) -> bool {
        true
    }
}
