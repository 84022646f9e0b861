//! Decides from modification times (mtimes) whether a rule's action is due, and checks the target
//! after the action has run. This is the chapter "Ages" of the specification.

use std::time::SystemTime;

use mamake_common::mtime::{Mtime, is_older};

use super::dialect::Tolerance;
use super::hooks::Event;
use super::rules::{DueAction, RuleId, RuleState};
use super::state::Interpreter;
use super::viewpath;
use crate::diagnostic::{Cause, Result};

impl Interpreter<'_, '_> {
    /// This is the heart of the language, and runs at the `done` of the current rule. It computes the
    /// rule's mtime, and starts the rule's action if the action is due. All prerequisites have
    /// finished by then.
    pub(super) fn update_target(&mut self) -> Result<()> {
        let id = self.block.rule;
        self.rules[id].mtime = self.effective_mtime();
        if self.is_missing_source() {
            let missing = Cause::MissingPrerequisite.about(self.rules.name(id));
            return self.fail(id, &missing.at(self.location()));
        }
        if !self.has_action_to_consider() {
            return Ok(());
        }
        if !self.is_out_of_date() {
            return self.hooks.notify(&self.rules, Event::UpToDate { rule: id });
        }
        self.rules[id].state = RuleState::ActionFinished;
        // `failure.keep-going`: if a prerequisite has failed, this rule fails silently and does not run.
        if self.rules[id].failed {
            return Ok(());
        }
        self.run_or_print_action(self.due_action())
    }

    /// `ages.propagation`: a rule's effective mtime is the newest of its file's mtime and the
    /// effective mtimes of its prerequisites.
    fn effective_mtime(&self) -> Mtime {
        let from_this_block = self.file_mtime().max(self.block.newest_prerequisite);
        // `rules.repeated`: a rule may have several `make`...`done` blocks. The mtime from an earlier
        // block (`Rule::mtime`) still counts in two cases: if the file is missing, or if this block has
        // an action although the rule's action has already been due.
        let rule = &self.rules[self.block.rule];
        let repeats_action = rule.state.action_was_due() && !self.block.action.is_empty();
        if self.is_file_missing() || repeats_action {
            from_this_block.max(rule.mtime)
        } else {
            from_this_block
        }
    }

    /// `rules.source`: a rule without an action stands for a source file, which must exist.
    /// `rules.dontcare`: the file of a `dontcare` rule need not exist.
    /// `ages.named-prev`: a source must exist even if the command line asks only for other targets.
    fn is_missing_source(&self) -> bool {
        let rule = &self.rules[self.block.rule];
        let is_required_source = !rule.attributes.generated && !rule.attributes.dontcare;
        // A rule that has already failed through a prerequisite gets no diagnostic of its own.
        is_required_source
            && self.is_file_missing()
            && !rule.failed
            && self.hooks.requires_sources()
    }

    /// Whether the current block has an action that must run if the target is out of date.
    fn has_action_to_consider(&self) -> bool {
        let has_action = !self.block.action.is_empty();
        // `rules.repeated`: the action of a rule is due at most once in a run.
        let was_due_before = self.rules[self.block.rule].state.action_was_due();
        // `ages.named`: if the command line names targets, only the actions inside their blocks can
        // be due.
        has_action && !was_due_before && self.block.is_selected
    }

    /// `ages.stale`: a target is out of date if it is missing, or older than a prerequisite.
    /// `options.force`: under `-F` every target is out of date.
    fn is_out_of_date(&self) -> bool {
        let target_mtime = self.target_mtime();
        self.build.options.force
            || target_mtime.is_none()
            || is_older(target_mtime, self.block.newest_prerequisite)
    }

    fn due_action(&self) -> DueAction {
        let is_virtual = self.rules[self.block.rule].attributes.is_virtual;
        DueAction {
            rule: self.block.rule,
            since: SystemTime::now(),
            first_line: self.block.opened_at.line,
            done_at: self.location().clone(),
            target_mtime: self.target_mtime(),
            newest_prerequisite: self.block.newest_prerequisite,
            // `parallel.virtual`: the action of a virtual rule always runs in the foreground.
            may_overlap: self.build.dialect.allows_parallel_actions() && !is_virtual,
        }
    }

    /// Looks for a rule's file, records where it was found, and returns its mtime.
    pub(super) fn locate(&mut self, id: RuleId) -> Mtime {
        // `rules.virtual`: a virtual rule has no file, so a file with its name is not looked at.
        if self.rules[id].attributes.is_virtual {
            return None;
        }
        let name = self.rules.name(id);
        let found = self.build.viewpath.find(name)?;
        let pretended = self.hooks.pretended_mtime(found.elsewhere.as_deref().unwrap_or(name));
        self.rules[id].found_elsewhere = found.elsewhere;
        pretended.max(Some(found.modified))
    }

    /// Returns the mtime that the current rule's file had at its `make`, wherever it was found.
    fn file_mtime(&self) -> Mtime {
        // The attribute `virtual` may be on the `done` line. The file has then already been looked up,
        // and its mtime must be ignored.
        if self.rules[self.block.rule].attributes.is_virtual {
            None
        } else {
            self.block.found_mtime
        }
    }

    fn is_file_missing(&self) -> bool {
        !self.rules[self.block.rule].attributes.is_virtual && self.block.found_mtime.is_none()
    }

    /// Returns the mtime that the prerequisites of the current rule are compared with.
    ///
    /// `viewpath.target`: a target that was found only under another path, such as in a source tree of
    /// `VPATH`, counts as missing. The reason is that the action writes it under its own name.
    pub(super) fn target_mtime(&self) -> Mtime {
        if self.rules[self.block.rule].found_elsewhere.is_some() { None } else { self.file_mtime() }
    }

    /// `ages.after-action`: when an action has succeeded, looks at its target again. The new mtime
    /// counts for the rules that depend on the target.
    pub(super) fn check_target(&mut self, due: &DueAction) -> Result<()> {
        let new_mtime = self.mtime_after_action(due.rule);
        let rule = &mut self.rules[due.rule];
        rule.mtime = rule.mtime.max(new_mtime);
        let Some(cause) = self.problem_with_target(due, new_mtime) else { return Ok(()) };
        let diagnostic = cause.about(self.rules.name(due.rule)).at(&due.done_at);
        // `failure.ignore-status`: under `-i`, a missing or outdated target gives only a warning.
        if self.build.options.ignore_failures {
            self.build.console.warning(&diagnostic);
            return Ok(());
        }
        self.fail(due.rule, &diagnostic)
    }

    fn mtime_after_action(&self, id: RuleId) -> Mtime {
        let file_mtime = viewpath::find_here(self.rules.name(id)).map(|found| found.modified);
        if self.build.dialect.allows_missing_targets() {
            // `ages.no-target`: a rule whose action leaves no file counts as made just now.
            file_mtime.or_else(|| Some(SystemTime::now()))
        } else if self.rules[id].attributes.is_virtual {
            // `ages.virtual`: a virtual rule gets no mtime from running its action.
            None
        } else {
            file_mtime
        }
    }

    /// Returns the reason why a rule fails although its action has succeeded, if there is one.
    fn problem_with_target(&self, due: &DueAction, new_mtime: Mtime) -> Option<Cause> {
        let attributes = self.rules[due.rule].attributes;
        if attributes.dontcare || attributes.is_virtual {
            return None;
        }
        // `ages.not-generated`: the action must create its target.
        if new_mtime.is_none() {
            return Some(Cause::TargetNotGenerated);
        }
        if self.build.dialect.requires_updated_targets() && !is_updated(due, new_mtime) {
            return Some(Cause::TargetNotUpdated);
        }
        None
    }

    /// `ages.named-unknown`: at the end of the run, reports each target on the command line for which
    /// no complete rule has been read.
    /// `ages.named-source`: a source file that has a rule is not reported, although it has no action.
    pub(super) fn check_named_targets_made(&self) {
        // This run has passed the same targets on to runs in subdirectories, whose Mamfiles may have
        // rules for them.
        if self.has_recursed {
            return;
        }
        for target in &self.build.options.targets {
            if self.rules.find(target).is_some_and(|id| self.rules[id].state.is_made()) {
                continue;
            }
            let unknown = Cause::MissingPrerequisite.about(target);
            match self.build.dialect.unknown_named_target() {
                Tolerance::Refuse => self.build.console.error(&unknown),
                _ => self.build.console.warning(&unknown),
            }
        }
    }
}

/// `ages.not-updated`: after its action, a target must be newer than it was before, and no older
/// than its prerequisites.
fn is_updated(due: &DueAction, new_mtime: Mtime) -> bool {
    // A prerequisite may have an mtime in the future. No action could make the target that new, so
    // the target is not compared with such an mtime.
    let reachable_mtime = due.newest_prerequisite.filter(|&time| time <= SystemTime::now());
    new_mtime > due.target_mtime && !is_older(new_mtime, reachable_mtime)
}
