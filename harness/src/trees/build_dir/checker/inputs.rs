//! Enters the rules of a survey in the ledger, and marks the targets whose sources have gone or
//! have been replaced by older files, which no modification time tells.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::state::{Checker, Run};
use crate::support::{progress, text};
use crate::trees::build_dir::ledger::{KnownRun, Origin};
use crate::trees::build_dir::stamp::{Stamp, StoredPath};
use crate::trees::survey::protocol::{Action, Rule};

impl Checker<'_> {
    /// Returns the products of rules that have lost their actions. A fresh copy would lack those.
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
        for rule in rules {
            let Some(earlier) = known.rules.get(&rule.name) else { continue };
            let Action::None = rule.action else { continue };
            if let Some(product) = self.former_target(rule, &earlier.target, &earlier.origin) {
                former_targets.push((rule, product));
                changed.push(rule.name.clone());
            } else if earlier.source != self.source_of(rule) {
                changed.push(rule.name.clone());
            }
        }
        changed.extend(self.remade_with_old_date(run));
        known.outdate_users_of(changed);
        // Such a file may now be a second output of the action that it depends on.
        for prerequisite in former_targets.iter().flat_map(|(rule, _)| &rule.prerequisites) {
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
        former_targets.into_iter().map(|(_, product)| product).collect()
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

    /// The targets that the last pass has made anew with the date of another file, as `cp -p` does.
    fn remade_with_old_date(&self, run: &Run) -> Vec<String> {
        let Some(earliest_age) = self.earliest_age.filter(|_| run.passes > 0) else {
            return Vec::new();
        };
        let is_remade_with_old_date = |rule: &&Rule| {
            let (Action::Selected { .. }, Some(target)) = (&rule.action, &rule.target) else {
                return false;
            };
            self.before_pass(run, &target.0).is_none()
                && Stamp::at(&target.0)
                    .is_some_and(|stamp| stamp.modified < earliest_age.min(self.setting.listed_at))
        };
        run.survey
            .rules
            .iter()
            .filter(is_remade_with_old_date)
            .map(|rule| rule.name.clone())
            .collect()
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
