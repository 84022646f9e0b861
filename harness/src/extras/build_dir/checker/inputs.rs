//! Enters the rules of a survey in the ledger, and marks the targets whose sources have gone or
//! have been replaced by older files, which no modification time tells.

use std::collections::HashSet;
use std::mem;
use std::path::{Path, PathBuf};

use super::dates::modified_time;
use super::state::{Checker, Run};
use crate::extras::build_dir::ledger::{KnownRun, Origin};
use crate::extras::survey::protocol::{Action, Outcome, Rule};
use crate::support::{progress, text};
use crate::trees::stamp::{Stamp, StoredPath};

impl Checker<'_> {
    /// Returns the files of rules without actions that a fresh copy would lack at this point.
    pub(super) fn enter_rules(&self, run: &Run, known: &mut KnownRun) -> Vec<PathBuf> {
        let rules = &run.survey.rules;
        let names: HashSet<&String> = rules.iter().map(|rule| &rule.name).collect();
        let exists = |file: &StoredPath| Stamp::at(&self.dir.path.join(&file.0)).is_some();
        let has_gone =
            |source: &Option<StoredPath>| source.as_ref().is_some_and(|file| !exists(file));

        // The old prerequisites count here: a line may have gone together with its file.
        let unnamed = known.rules.iter().filter(|(name, _)| !names.contains(name));
        let gone = unnamed.filter(|(_, rule)| has_gone(&rule.source));
        let mut changed: Vec<String> = gone.map(|(name, _)| name.clone()).collect();
        let mut former_targets = Vec::new();
        let mut second_outputs: Vec<&Rule> = Vec::new();
        for rule in rules {
            let Some(earlier) = known.rules.get(&rule.name) else { continue };
            let Action::None = rule.action else { continue };
            if let Some(product) = self.former_target(rule, &earlier.target, &earlier.origin) {
                former_targets.push(product);
                second_outputs.push(rule);
                changed.push(rule.name.clone());
            } else if run.passes == 0
                && let Some(product) = self.spoiled_product(rule, &earlier.source)
            {
                former_targets.push(product);
                second_outputs.push(rule);
            } else if earlier.source != self.source_of(rule) {
                changed.push(rule.name.clone());
            }
        }
        changed.extend(self.changed_without_new_date(run, known));
        known.outdate_users_of(changed);
        // A product whose rule has no action is taken for a second output of an action that it depends on.
        for prerequisite in second_outputs.iter().flat_map(|rule| &rule.prerequisites) {
            if let Some(rule) = known.rules.get_mut(&rules[*prerequisite].name) {
                rule.outdate();
            }
        }

        // A survey that has ended early says nothing of the rules after that point.
        let is_complete = run.survey.error.is_none();
        known.rules.retain(|name, rule| {
            let has_file = rule.source.iter().chain(&rule.target).any(exists);
            names.contains(name) || has_file || !is_complete || !rule.prerequisites.is_empty()
        });
        for rule in rules {
            let entry = known.rules.entry(rule.name.clone()).or_default();
            let target = match rule.action {
                Action::None => None,
                _ => rule.target.as_ref().map(|target| self.stored(target)),
            };
            if entry.target != target {
                entry.origin = Origin::Unknown;
            }
            let prerequisites = rule.prerequisites.iter().map(|&index| &rules[index]);
            let prerequisites = prerequisites.filter(|prerequisite| !prerequisite.is_ignored);
            entry.prerequisites = prerequisites.map(|rule| rule.name.clone()).collect();
            entry.source = self.source_of(rule);
            entry.target = target;
        }
        for (_, rule) in known.rules.iter_mut().filter(|(name, _)| !names.contains(name)) {
            rule.source.take_if(|file| !exists(file));
        }
        known.files_read = run.survey.files_read.iter().map(|file| self.stored(file)).collect();
        known.has_changed = false;
        former_targets
    }

    fn source_of(&self, rule: &Rule) -> Option<StoredPath> {
        match rule.action {
            Action::None => rule.found.as_ref().map(|file| self.stored(file)),
            _ => None,
        }
    }

    /// The old product of `rule`, which now has no action, if it would pass for a source.
    fn former_target(
        &self,
        rule: &Rule,
        target: &Option<StoredPath>,
        origin: &Origin,
    ) -> Option<PathBuf> {
        let name = &target.as_ref()?.0;
        let is_old_product = *origin != Origin::Unknown
            && rule.target.is_some()
            && self.old_files.get(name).is_some_and(|stamp| !stamp.is_folder())
            && !self.settled.contains(name);
        is_old_product.then(|| name.clone())
    }

    /// The file of `rule`, which has no action, if that was a product and the user has edited or removed it.
    fn spoiled_product(&self, rule: &Rule, earlier: &Option<StoredPath>) -> Option<PathBuf> {
        let (name, record) = (earlier.as_ref()?, &self.dir.record);
        let is_spoiled = !rule.prerequisites.is_empty()
            && record.ledger.products.contains_key(name)
            && !record.made.contains(name)
            && !record.copied.contains_key(name)
            && !self.settled.contains(&name.0)
            && (rule.found.is_none() || record.ledger.users_files.contains(name));
        is_spoiled.then(|| name.0.clone())
    }

    /// The targets whose change in the last pass no date tells. Such a target was made anew with the
    /// date of another file, as by `cp -p` or `ln -s`, or its action no longer writes it.
    fn changed_without_new_date(&self, run: &Run, known: &mut KnownRun) -> Vec<String> {
        let mut changed = Vec::new();
        if run.passes == 0 {
            return changed;
        }
        for rule in &run.survey.rules {
            let (Action::Selected { .. }, Some(target)) = (&rule.action, &rule.target) else {
                continue;
            };
            let Some(earlier) = known.rules.get_mut(&rule.name) else { continue };
            let has_changed = match modified_time(rule) {
                Some(time) => {
                    time < self.setting.listed_at && self.before_pass(run, &target.0).is_none()
                }
                None => run.outcome == Outcome::Succeeded && mem::take(&mut earlier.had_file),
            };
            if has_changed && self.earliest_age.is_some() {
                changed.push(rule.name.clone());
            }
        }
        changed
    }

    /// A fresh copy would lack these files, so its build may differ.
    pub(super) fn warn_of_users_sources(&self, run: &Run) {
        let sources = run.survey.rules.iter().filter(|rule| matches!(rule.action, Action::None));
        let files = sources.filter_map(|rule| rule.found.as_ref()).chain(&run.survey.files_read);
        let names = files.filter_map(|file| self.name_in_copy(&file.0));
        let is_users_file = |name: &&Path| {
            self.dir.record.ledger.users_files.contains(*name) && self.dir.path.join(name).is_file()
        };
        let strays: Vec<&Path> = names.filter(is_users_file).collect();
        if !strays.is_empty() {
            let files = text::file_list(strays);
            progress::warn(&format!(
                "the build uses these files, which are only in the copy:\n{}",
                files.trim_end()
            ));
        }
    }
}
