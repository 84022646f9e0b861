//! Whether a rule's action is due, and whether it has done its duty: `ages.stale`,
//! `ages.after-action`, `ages.not-generated`, `ages.no-target`, `ages.not-updated`,
//! `ages.named-prev`, `ages.named-unknown`, `ages.named-unknown-warns`, `ages.named-source`,
//! `rules.source`, `rules.dontcare`, `rules.virtual`, `viewpath.target` and `options.force`. Also
//! `ages.virtual`.

use std::time::SystemTime;

use super::dialect::Tolerance;
use super::rules::{Due, RuleId};
use super::state::Interpreter;
use super::viewpath;
use crate::diagnostic::{Cause, Result};
use crate::system::files::{Age, is_older};

impl Interpreter<'_, '_> {
    /// Looks for a rule's file, notes where it is, and returns its age.
    pub(super) fn locate(&mut self, id: RuleId) -> Age {
        if self.rules[id].attributes.is_virtual {
            return None;
        }
        let found = self.build.viewpath.find(self.rules.name(id))?;
        let imagined =
            self.hooks.imagined_age(found.elsewhere.as_deref().unwrap_or(self.rules.name(id)));
        self.rules[id].found_elsewhere = found.elsewhere;
        imagined.max(Some(found.modified))
    }

    /// The age that the current rule's prerequisites are compared with. An action writes under
    /// the target's own name, so a file found elsewhere does not count.
    pub(super) fn target_age(&self) -> Age {
        let rule = &self.rules[self.block.rule];
        self.block
            .found_age
            .filter(|_| !rule.attributes.is_virtual && rule.found_elsewhere.is_none())
    }

    /// Settles the age of the current rule at its `done`, and starts its action if that is due.
    pub(super) fn update_target(&mut self) -> Result<()> {
        let (id, target_age) = (self.block.rule, self.target_age());
        let (block, rule) = (&self.block, &mut self.rules[id]);
        let attributes = rule.attributes;
        let found_age = block.found_age.filter(|_| !attributes.is_virtual);
        // Only a repeated rule has an age already. It stands if there is no file to go by, or if
        // this block repeats the action that gave it.
        let lacks_file = found_age.is_none() && !attributes.is_virtual;
        let repeats_action = rule.triggered && !block.action.is_empty();
        let earlier_age = rule.age.filter(|_| lacks_file || repeats_action);
        rule.age = earlier_age.max(found_age).max(block.newest_prerequisite);

        let is_source = !attributes.generated && !attributes.dontcare;
        if is_source && lacks_file && !rule.failed && self.hooks.requires_sources() {
            let missing = Cause::MissingPrerequisite.about(self.rules.name(id));
            return self.fail(id, &missing.at(self.location()));
        }

        let is_stale = self.build.options.force
            || target_age.is_none()
            || is_older(target_age, block.newest_prerequisite);
        if block.action.is_empty() || !block.selected || rule.triggered {
            return Ok(());
        }
        if !is_stale {
            return self.hooks.target_is_up_to_date(self.rules.name(id));
        }
        rule.triggered = true;
        if rule.failed {
            return Ok(());
        }
        self.carry_out(Due {
            rule: id,
            since: SystemTime::now(),
            first_line: self.block.opened_at.line,
            done_at: self.location().clone(),
            target_age,
            newest_prerequisite: self.block.newest_prerequisite,
            may_overlap: self.build.dialect.allows_parallel_actions() && !attributes.is_virtual,
        })
    }

    /// Looks at the target of an action that has succeeded.
    pub(super) fn check_target(&mut self, due: &Due) -> Result<()> {
        let name = self.rules.name(due.rule);
        let attributes = self.rules[due.rule].attributes;
        let file_age = viewpath::find_here(name).map(|found| found.modified);
        let age = match self.build.dialect.dates_actions_without_target() {
            true => file_age.or_else(|| Some(SystemTime::now())),
            false => file_age.filter(|_| !attributes.is_virtual),
        };
        let fault = match age {
            _ if attributes.dontcare || attributes.is_virtual => None,
            None => Some(Cause::TargetNotGenerated),
            Some(_) if self.build.dialect.requires_updated_targets() && !is_updated(due, age) => {
                Some(Cause::TargetNotUpdated)
            }
            Some(_) => None,
        };
        let fault = fault.map(|cause| cause.about(name).at(&due.done_at));
        self.rules[due.rule].age = self.rules[due.rule].age.max(age);
        match fault {
            Some(fault) if self.build.options.ignore_failures => self.build.console.warning(&fault),
            Some(fault) => self.fail(due.rule, &fault)?,
            None => {}
        }
        Ok(())
    }

    /// A recursive run answers for the names that it was handed.
    pub(super) fn check_named_targets_made(&self) {
        for target in self.build.options.targets.iter().filter(|_| !self.has_recursed) {
            if !self.rules.find(target).is_some_and(|id| self.rules[id].made) {
                let unknown = Cause::MissingPrerequisite.about(target);
                match self.build.dialect.unknown_named_target() {
                    Tolerance::Refuse => self.build.console.error(&unknown),
                    _ => self.build.console.warning(&unknown),
                }
            }
        }
    }
}

/// Newer than it was, and no older than its prerequisites. No action can catch up with a
/// prerequisite that is dated in the future, so such a date is not held against it.
fn is_updated(due: &Due, age: Age) -> bool {
    let in_reach = due.newest_prerequisite.filter(|&time| time <= SystemTime::now());
    age > due.target_age && !is_older(age, in_reach)
}
