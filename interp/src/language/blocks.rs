//! The commands that declare rules and their prerequisites: `make`, `done`, `makp` and `prev`.

use std::mem;

use mamake_common::mtime::is_older;
use mamake_common::text;

use super::dialect::UnknownPrev;
use super::hooks::Event;
use super::rules::{RuleId, RuleState};
use super::state::{Block, Interpreter};
use super::variables::Automatic;
use crate::diagnostic::{Cause, Diagnostic, Result};

impl Interpreter<'_, '_> {
    /// `rules.block`: `make` opens the block of a rule.
    /// `ages.always-read`: the block is read whether or not the target turns out to be up to date.
    pub(super) fn make(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        self.check_room_for_block()?;
        let id = self.rules.find_or_add(target);
        let tolerance = self.build.dialect.repeated_rules();
        // `rules.repeated`: this rule has been made already. If the strict level tolerates a second
        // block for it, that block is interpreted like any other.
        if self.rules[id].state.is_made() {
            let repetition = Cause::AlreadyMade(self.rules[id].opened_at.clone());
            self.warn_or_refuse(tolerance, repetition.about(target))?;
        }
        // `rules.inside-itself`: this `make` is inside the block of the same rule. If the level
        // allows that, the inner block is skipped.
        if self.rules[id].state.is_open() {
            self.warn_or_refuse(tolerance, Cause::BeingMade.about(target))?;
            self.list_prerequisite(id);
            self.skipped_depth = 1;
            return Ok(());
        }
        self.open_block(id, attributes)
    }

    /// Skips one line of a block that is nested inside another block of the same rule. The line is
    /// not expanded, so no script reference in it runs.
    pub(super) fn skip(&mut self, line: &[u8]) {
        match text::split_word(line).0 {
            b"make" | b"loop" => self.skipped_depth += 1,
            b"done" => self.skipped_depth -= 1,
            _ => {}
        }
    }

    pub(super) fn done(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        // `rules.stray-done`: there must be a block to close.
        if self.outer_blocks.is_empty() {
            return Err(Cause::StrayDone.alone().into());
        }
        let dialect = self.build.dialect;
        let name = self.rules.name(self.block.rule);
        // `rules.done-name`: a name after `done` must be the name of the rule.
        if !target.is_empty() && target != name && !dialect.ignores_name_after_done(target) {
            return Err(Cause::MismatchedDone.about(&[target, b" != ", name].concat()).into());
        }
        // `rules.done-attributes`: below strict level 2, attributes may follow `done` as well as
        // `make`.
        if !attributes.is_empty() {
            let obsolete = Cause::AttributesOnDone.about(b"done");
            self.warn_or_refuse(dialect.obsolete_attributes(), obsolete)?;
            let attributes = self.parse_attributes(attributes)?;
            self.rules[self.block.rule].add_attributes(attributes);
        }
        self.rules[self.block.rule].had_block = true;
        self.close_block()
    }

    /// `rules.makp`: `makp` is short for `make` with `done` on the next line.
    pub(super) fn makp(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        let id = self.rules.find_or_add(target);
        // `rules.makp-again`: `makp` of a rule that has been made already is an error at every strict
        // level, although low levels tolerate a repeated `make`.
        if self.rules[id].state.is_made() {
            let repetition = Cause::MakpAlreadyMade(self.rules[id].opened_at.clone());
            return Err(repetition.about(target).into());
        }
        if self.rules[id].state.is_open() {
            // `rules.makp-open`: `makp` of a rule inside that rule's own block is an error, except in
            // the oldest edition.
            if !self.build.dialect.allows_makp_of_open_rule() {
                return Err(Cause::MakpBeingMade.about(target).into());
            }
            self.list_prerequisite(id);
            return Ok(());
        }
        self.open_block(id, attributes)?;
        // The obsolete attribute `generated` allows the file of a `make` block to be missing. It must
        // not do so for a `makp`, so drop the attribute if the file was not found.
        if self.block.found_mtime.is_none() {
            self.rules[id].attributes.generated = false;
        }
        self.close_block()
    }

    /// `rules.prev`: `prev` makes an earlier rule a prerequisite of the current one.
    pub(super) fn prev(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        let dialect = self.build.dialect;
        let id = match self.rules.find(target) {
            Some(id) => id,
            // `rules.prev-unknown`: no rule has this name. Depending on the strict level, `prev` adds
            // an empty rule, acts as `makp`, or fails.
            None => match dialect.unknown_prev() {
                UnknownPrev::Placeholder => self.rules.find_or_add(target),
                UnknownPrev::SameAsMakp => return self.makp(target, attributes),
                UnknownPrev::Refuse => return Err(Cause::NotMade.about(target).into()),
            },
        };
        // `rules.prev-attributes`: `prev` cannot change the attributes of a rule that exists already.
        if !attributes.is_empty() && !dialect.ignores_attributes_on_prev() {
            return Err(Cause::AttributesOnPrev.about(text::trim(attributes)).into());
        }
        if self.rules[id].state.is_open() {
            // `rules.prev-open`: this `prev` names a rule whose block encloses it. That rule is not
            // finished, so its mtime is not used.
            self.warn_or_refuse(dialect.repeated_rules(), Cause::BeingMade.about(target))?;
        } else {
            self.build.console.debug(2, "prev", target);
            // `parallel.prev`: `prev` waits only for the action of the rule that it names.
            self.depend_on(id)?;
        }
        self.list_prerequisite(id);
        Ok(())
    }

    fn open_block(&mut self, id: RuleId, attributes: &[u8]) -> Result<()> {
        let mut attributes = self.parse_attributes(attributes)?;
        let name = self.rules.name(id);
        self.build.console.debug(1, "make", name);
        // `rules.license`: at level 0, a licence file with an absolute path may be missing.
        attributes.dontcare |= self.build.dialect.license_files_are_optional()
            && name.starts_with(b"/")
            && name.ends_with(b".lic");
        // `ages.named`: if the command line names targets, only actions in their blocks can run. That
        // includes the blocks nested in them.
        let is_selected = self.block.is_selected || self.build.options.targets.contains(name);
        // `variables.scope`: the block starts with automatic variables of its own.
        let parent_variables =
            mem::replace(&mut self.build.variables.automatic, Automatic::for_target(name));

        let rule = &mut self.rules[id];
        rule.add_attributes(attributes);
        rule.state = rule.state.opened();
        rule.opened_at = self.source.location.clone();
        let block = Block {
            rule: id,
            opened_at: self.location().clone(),
            is_selected,
            found_mtime: self.locate(id),
            parent_variables,
            ..Block::default()
        };
        self.outer_blocks.push(mem::replace(&mut self.block, block));
        self.hooks.notify(&self.rules, Event::RuleOpened { rule: id })
    }

    fn close_block(&mut self) -> Result<()> {
        let id = self.block.rule;
        self.depend_on_unawaited_rules()?;
        self.rules[id].state = self.rules[id].state.closed();
        self.update_target()?;
        self.build.console.debug(1, "done", self.rules.name(id));
        let opened_at = &self.block.opened_at;
        let made = Event::RuleMade { rule: id, opened_at, done_at: &self.source.location };
        self.hooks.notify(&self.rules, made)?;
        self.leave_block();

        // `rules.nesting`: the closed rule becomes a prerequisite of the enclosing block. Using its
        // mtime means waiting for its action. If that action may still be running under `-j`, put the
        // wait off until the `done` of the enclosing block, so that other actions can start meanwhile.
        if self.rules[id].state == RuleState::ActionUnawaited {
            self.block.unawaited.push(id);
        } else {
            self.depend_on(id)?;
        }
        self.list_prerequisite(id);
        Ok(())
    }

    /// `parallel.done`: before a `done` compares mtimes, it waits for the actions of the nested rules.
    fn depend_on_unawaited_rules(&mut self) -> Result<()> {
        let unawaited = mem::take(&mut self.block.unawaited);
        self.start_held_actions(&|rule| unawaited.contains(&rule))?;
        for prerequisite in unawaited {
            self.depend_on(prerequisite)?;
        }
        Ok(())
    }

    /// Makes the parent the current block again, with its automatic variables.
    fn leave_block(&mut self) {
        if let Some(parent) = self.outer_blocks.pop() {
            let child = mem::replace(&mut self.block, parent);
            self.build.variables.automatic = child.parent_variables;
        }
    }

    /// `rules.missing-done`: at the end of the input, reports each block or loop that is still open,
    /// from the innermost to the outermost. The actions of those blocks do not run.
    pub(super) fn check_all_blocks_closed(&mut self) -> Result<()> {
        while let Some(unclosed) = self.abandon_innermost_block() {
            self.warn_or_refuse(self.build.dialect.missing_done(), unclosed)?;
        }
        Ok(())
    }

    /// Leaves the innermost block or loop, if one is open, and returns the diagnostic about it.
    fn abandon_innermost_block(&mut self) -> Option<Diagnostic> {
        if self.innermost_is_loop() {
            let open = self.loops.pop()?;
            let subject = [b"loop ", open.variable.as_slice()].concat();
            return Some(Cause::MissingDone.about(&subject).at(&open.opened_at));
        }
        if self.outer_blocks.is_empty() {
            return None;
        }
        let subject = [b"make ", self.rules.name(self.block.rule)].concat();
        let unclosed = Cause::MissingDone.about(&subject).at(&self.block.opened_at);
        self.leave_block();
        Some(unclosed)
    }

    /// Waits for a prerequisite, and then passes its mtime and any failure to the current rule.
    pub(super) fn depend_on(&mut self, id: RuleId) -> Result<()> {
        self.await_rule(id)?;
        let dependency = Event::Dependency { rule: self.block.rule, prerequisite: id };
        self.hooks.notify(&self.rules, dependency)?;
        let prerequisite = &self.rules[id];
        // `ages.ignore`: the mtime of a prerequisite with the attribute `ignore` never makes the
        // current rule out of date.
        if !prerequisite.attributes.ignore {
            self.block.newest_prerequisite = self.block.newest_prerequisite.max(prerequisite.mtime);
        }
        if prerequisite.failed {
            self.rules[self.block.rule].failed = true;
        }
        Ok(())
    }

    /// Adds a prerequisite to `%{<}` and `%{^}`, and also to `%{?}`, the list of updated prerequisites,
    /// if it belongs there.
    ///
    /// `parallel.same-result`: prerequisites are added in the order of the Mamfile, without waiting for
    /// their actions. So these variables have the same values with `-j` as without.
    fn list_prerequisite(&mut self, id: RuleId) {
        let is_updated = self.counts_as_updated(id);
        self.build.variables.automatic.add_prerequisite(self.rules.name(id), is_updated);
    }

    fn counts_as_updated(&self, id: RuleId) -> bool {
        let prerequisite = &self.rules[id];
        // `variables.updated`: `%{?}` lists each prerequisite whose action was due in this run.
        if prerequisite.state.action_was_due() {
            return true;
        }
        // `variables.newer`: the latest edition also lists a prerequisite that has an action and is
        // newer than the current target.
        let has_action = prerequisite.attributes.generated && prerequisite.had_block;
        self.build.dialect.lists_newer_prerequisites()
            && has_action
            && is_older(self.target_mtime(), prerequisite.mtime)
    }
}
