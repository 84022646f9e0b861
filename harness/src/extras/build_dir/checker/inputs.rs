//! Updates the ledger from a survey. A survey is a dry run that lists the rules of a Mamfile. The
//! ledger is the record of those rules that is kept between builds.
//!
//! A target is marked as outdated here if one of its sources has been removed or replaced by an older
//! file, because mtimes do not show such a change.

use std::collections::HashSet;
use std::mem;
use std::path::{Path, PathBuf};

use super::mtimes::modified_time;
use super::state::{Checker, Run};
use crate::extras::build_dir::ledger::{KnownRun, Origin};
use crate::extras::survey::protocol::{Action, Outcome, Rule};
use crate::support::{progress, text};
use crate::trees::stamp::{Stamp, StoredPath};

impl Checker<'_> {
    /// Updates `known` with the rules that the latest dry run, `run.survey`, has found. `known` is
    /// the record of this run's rules that is kept between builds.
    ///
    /// Returns the old outputs that must be discarded. Their rules have no action, so the files would
    /// be mistaken for sources. A fresh copy of the tree would not have them when this run starts.
    pub(super) fn enter_rules(&self, run: &Run, known: &mut KnownRun) -> Vec<PathBuf> {
        let rules = &run.survey.rules;
        let names: HashSet<&String> = rules.iter().map(|rule| &rule.name).collect();
        let exists = |file: &StoredPath| Stamp::at(&self.dir.path.join(&file.0)).is_some();
        let has_gone =
            |source: &Option<StoredPath>| source.as_ref().is_some_and(|file| !exists(file));

        // Look for removed source files among the rules that were recorded earlier. The current rules
        // are not enough, because the user may have removed a source's line from the Mamfile as well
        // as its file.
        let unnamed = known.rules.iter().filter(|(name, _)| !names.contains(name));
        let gone = unnamed.filter(|(_, rule)| has_gone(&rule.source));
        let mut changed: Vec<String> = gone.map(|(name, _)| name.clone()).collect();
        let mut former_targets = Vec::new();
        let mut second_outputs: Vec<&Rule> = Vec::new();
        for rule in rules {
            let Some(earlier) = known.rules.get(&rule.name) else { continue };
            let Action::None = rule.action else { continue };
            if let Some(output) = self.former_target(rule, &earlier.target, &earlier.origin) {
                former_targets.push(output);
                second_outputs.push(rule);
                changed.push(rule.name.clone());
            } else if run.passes == 0
                && let Some(output) = self.spoiled_output(rule, &earlier.source)
            {
                former_targets.push(output);
                second_outputs.push(rule);
            } else if earlier.source != self.source_of(rule) {
                changed.push(rule.name.clone());
            }
        }
        changed.extend(self.changed_without_new_mtime(run, known));
        known.outdate_users_of(changed);
        // The rules in `second_outputs` have no action, yet a build has written their files. Assume
        // that the action of a prerequisite writes such a file in addition to its own target. So the
        // actions of all the prerequisites must run again.
        for prerequisite in second_outputs.iter().flat_map(|rule| &rule.prerequisites) {
            if let Some(rule) = known.rules.get_mut(&rules[*prerequisite].name) {
                rule.outdate();
            }
        }

        // Forget rules that are no longer in the Mamfile and have neither a file nor prerequisites.
        // If the survey (dry run) ended early, keep all rules, because it has not seen the rest of
        // the Mamfile.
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

    /// Returns the output of an earlier action of `rule`, if that file is still in the copy. The rule
    /// has no action now, so the file would be mistaken for a source.
    fn former_target(
        &self,
        rule: &Rule,
        target: &Option<StoredPath>,
        origin: &Origin,
    ) -> Option<PathBuf> {
        let name = &target.as_ref()?.0;
        let is_old_output = *origin != Origin::Unknown
            && rule.target.is_some()
            && self.old_files.get(name).is_some_and(|stamp| !stamp.is_folder())
            && !self.settled.contains(name);
        if is_old_output { Some(name.clone()) } else { None }
    }

    /// Returns the file of `rule`, a rule without an action, if a build wrote that file and the user
    /// has since edited or removed it.
    fn spoiled_output(&self, rule: &Rule, earlier: &Option<StoredPath>) -> Option<PathBuf> {
        let name = earlier.as_ref()?;
        let record = &self.dir.record;
        let is_spoiled = !rule.prerequisites.is_empty()
            && record.ledger.outputs.contains_key(name)
            && !record.made.contains(name)
            && !record.copied.contains_key(name)
            && !self.settled.contains(&name.0)
            && (rule.found.is_none() || record.ledger.users_files.contains(name));
        if is_spoiled { Some(name.0.clone()) } else { None }
    }

    /// Returns the names of the targets that the latest execution of `mamake` has changed without
    /// giving them a new mtime. Either the target was remade with the mtime of another file, as by
    /// `cp -p` or `ln -s`, or its action no longer writes it.
    fn changed_without_new_mtime(&self, run: &Run, known: &mut KnownRun) -> Vec<String> {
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
            if has_changed && self.earliest_mtime.is_some() {
                changed.push(rule.name.clone());
            }
        }
        changed
    }

    /// Warns if the run uses sources that the user has created or edited in the copy. A fresh copy
    /// would not have them, so its build may give another result.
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
