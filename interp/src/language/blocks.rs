//! `make`, `done`, `makp` and `prev`: `rules.block`, `rules.nesting`, `rules.done-name`,
//! `rules.done-reference`, `rules.missing-done`, `rules.stray-done`, `rules.makp`,
//! `rules.makp-open`, `rules.makp-open-passes`, `rules.makp-again`, `rules.prev`,
//! `rules.prev-attributes`, `rules.prev-unknown`, `rules.prev-open`, `rules.inside-itself`,
//! `rules.done-attributes`. Prerequisites pass on their ages and failures here (`ages.propagation`,
//! `ages.ignore`, `parallel.done`, `parallel.prev`), and enter the automatic variables
//! (`variables.updated`, `variables.newer`, `variables.scope`). See also `ages.named`. Also
//! `rules.license` and `ages.always-read`.

use std::mem;

use super::dialect::UnknownPrev;
use super::rules::RuleId;
use super::state::{Block, Interpreter};
use super::variables::Automatic;
use crate::diagnostic::{Cause, Result};
use crate::system::files::is_older;
use crate::text;

impl Interpreter<'_, '_> {
    pub(super) fn make(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        self.check_room_for_block()?;
        let id = self.rules.find_or_add(target);
        let repeated_rules = self.build.dialect.repeated_rules();
        if self.rules[id].made {
            let repetition = Cause::AlreadyMade(self.rules[id].opened_at.clone());
            self.object(repeated_rules, repetition.about(target))?;
        }
        if self.rules[id].open {
            self.object(repeated_rules, Cause::BeingMade.about(target))?;
            self.list_prerequisite(id);
            self.skipped_depth = 1;
            return Ok(());
        }
        self.open_block(id, attributes)
    }

    /// Passes over a line of a rule inside itself. It is not expanded, so no script runs.
    pub(super) fn skip(&mut self, line: &[u8]) {
        match text::split_word(line).0 {
            b"make" | b"loop" => self.skipped_depth += 1,
            b"done" => self.skipped_depth -= 1,
            _ => {}
        }
    }

    pub(super) fn done(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        if self.outer_blocks.is_empty() {
            return Err(Cause::StrayDone.alone().into());
        }
        let dialect = self.build.dialect;
        let name = self.rules.name(self.block.rule);
        if !target.is_empty() && target != name && !dialect.done_may_name(target) {
            return Err(Cause::MismatchedDone.about(&[target, b" != ", name].concat()).into());
        }
        if !attributes.is_empty() {
            self.object(dialect.obsolete_attributes(), Cause::AttributesOnDone.about(b"done"))?;
            let attributes = self.parse_attributes(attributes)?;
            self.rules[self.block.rule].add_attributes(attributes);
        }
        self.rules[self.block.rule].had_block = true;
        self.close_block()
    }

    pub(super) fn makp(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        let id = self.rules.find_or_add(target);
        if self.rules[id].made {
            return Err(Cause::MakpAlreadyMade(self.rules[id].opened_at.clone())
                .about(target)
                .into());
        }
        if self.rules[id].open {
            if !self.build.dialect.passes_over_makp_of_open_rule() {
                return Err(Cause::MakpBeingMade.about(target).into());
            }
            self.list_prerequisite(id);
            return Ok(());
        }
        self.open_block(id, attributes)?;
        // Here even the oldest attribute, `generated`, does not excuse a missing file.
        self.rules[id].attributes.generated &= self.block.found_age.is_some();
        self.close_block()
    }

    pub(super) fn prev(&mut self, target: &[u8], attributes: &[u8]) -> Result<()> {
        let dialect = self.build.dialect;
        let id = match (self.rules.find(target), dialect.unknown_prev()) {
            (Some(id), _) => id,
            (None, UnknownPrev::Placeholder) => self.rules.find_or_add(target),
            (None, UnknownPrev::SameAsMakp) => return self.makp(target, attributes),
            (None, UnknownPrev::Refuse) => return Err(Cause::NotMade.about(target).into()),
        };
        if !attributes.is_empty() && !dialect.ignores_attributes_on_prev() {
            return Err(Cause::AttributesOnPrev.about(text::trim(attributes)).into());
        }
        if self.rules[id].open {
            self.object(dialect.repeated_rules(), Cause::BeingMade.about(target))?;
        } else {
            self.build.console.debug(2, "prev", target);
            self.depend_on(id)?;
        }
        self.list_prerequisite(id);
        Ok(())
    }

    fn open_block(&mut self, id: RuleId, attributes: &[u8]) -> Result<()> {
        let mut attributes = self.parse_attributes(attributes)?;
        let name = self.rules.name(id);
        self.build.console.debug(1, "make", name);
        attributes.dontcare |= self.build.dialect.license_files_are_optional()
            && name.starts_with(b"/")
            && name.ends_with(b".lic");
        let selected = self.block.selected || self.build.options.targets.contains(name);
        let mut block =
            Block { rule: id, opened_at: self.location().clone(), selected, ..Block::default() };
        block.parent_variables =
            mem::replace(&mut self.build.variables.automatic, Automatic::for_target(name));
        self.rules[id].add_attributes(attributes);
        self.rules[id].open = true;
        self.rules[id].opened_at = self.location().clone();
        block.found_age = self.locate(id);
        self.hooks.rule_opened(self.rules.name(id));
        self.outer_blocks.push(mem::replace(&mut self.block, block));
        Ok(())
    }

    fn close_block(&mut self) -> Result<()> {
        let unfinished = mem::take(&mut self.block.unfinished);
        self.start_needed(&|rule| unfinished.contains(&rule))?;
        for prerequisite in unfinished {
            self.depend_on(prerequisite)?;
        }
        self.update_target()?;
        let id = self.block.rule;
        self.rules[id].open = false;
        self.rules[id].made = true;
        self.build.console.debug(1, "done", self.rules.name(id));
        self.hooks.rule_made(&self.rules, id, &self.block.opened_at, &self.source.location);
        self.leave_block();
        if self.rules[id].unawaited {
            self.block.unfinished.push(id);
        } else {
            self.depend_on(id)?;
        }
        self.list_prerequisite(id);
        Ok(())
    }

    fn leave_block(&mut self) {
        if let Some(parent) = self.outer_blocks.pop() {
            self.build.variables.automatic = mem::replace(&mut self.block, parent).parent_variables;
        }
    }

    /// At the end of the input, objects to each block that is still open, from the inside out.
    pub(super) fn check_all_blocks_closed(&mut self) -> Result<()> {
        loop {
            let unclosed = if self.innermost_is_loop()
                && let Some(open) = self.loops.pop()
            {
                Cause::MissingDone
                    .about(&[b"loop ", open.variable.as_slice()].concat())
                    .at(&open.opened_at)
            } else if self.outer_blocks.is_empty() {
                return Ok(());
            } else {
                let name = self.rules.name(self.block.rule);
                let unclosed =
                    Cause::MissingDone.about(&[b"make ", name].concat()).at(&self.block.opened_at);
                self.leave_block();
                unclosed
            };
            self.object(self.build.dialect.missing_done(), unclosed)?;
        }
    }

    /// Waits for a prerequisite, then passes its age and its failure to the current rule.
    pub(super) fn depend_on(&mut self, id: RuleId) -> Result<()> {
        self.await_rule(id)?;
        self.hooks.prerequisite_read(&self.rules, self.block.rule, id);
        let prerequisite = &self.rules[id];
        if !prerequisite.attributes.ignore {
            self.block.newest_prerequisite = self.block.newest_prerequisite.max(prerequisite.age);
        }
        if prerequisite.failed {
            self.rules[self.block.rule].failed = true;
        }
        Ok(())
    }

    /// Enters a prerequisite in `%{<}` and `%{^}`, and in `%{?}` if it belongs there.
    fn list_prerequisite(&mut self, id: RuleId) {
        let prerequisite = &self.rules[id];
        let is_product = prerequisite.attributes.generated && prerequisite.had_block;
        let updated = prerequisite.triggered
            || self.build.dialect.lists_updated_prerequisites_by_age()
                && is_product
                && is_older(self.target_age(), prerequisite.age);
        self.build.variables.automatic.add_prerequisite(self.rules.name(id), updated);
    }
}
