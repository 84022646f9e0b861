//! Decides which targets are outdated. A survey (a dry run) shows the script that each target's
//! action has now. The ledger, which is kept between builds, records the script that made the target.
//! This module compares the two.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{Access, access};

use super::discard::Discards;
use super::mtimes::{Mtimes, modified_time};
use super::state::{Checker, Run};
use crate::extras::build_dir::aside::ANCIENT_MTIME;
use crate::extras::build_dir::ledger::{KnownRule, KnownRun, Origin};
use crate::extras::survey::protocol::{Action, Rule};
use crate::trees::stamp::{Stamp, StoredPath, Time};

/// When a survey (dry run) was taken, relative to the real run of `mamake`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    BeforeRun,
    AfterRun,
    /// The run was interrupted. Its outputs are recorded, but outdated targets are not set aside
    /// until the next build.
    AfterInterruption,
}

/// A target file that exists in the build folder. Its action is one that the targets on the `mamake`
/// command line select.
struct Target<'a> {
    name: &'a Path,
    stamp: Stamp,
    /// The digest of the script that the target's action has now.
    digest: &'a str,
}

impl Checker<'_> {
    /// Stores the rules from the latest survey (dry run) of `run` for later builds, and discards the
    /// outdated targets. Returns whether any target was discarded.
    pub(super) fn judge(&mut self, run: &mut Run, moment: Moment) -> Result<bool> {
        let mut known = self.dir.record.ledger.runs.remove(&run.key).unwrap_or_default();
        let former_targets = self.enter_rules(run, &mut known);
        let mut outdated = self.find_outdated(run, &mut known, moment);
        run.has_postponed = postpone_after_stale_include(run, &known, &mut outdated, moment);
        self.dir.record.ledger.runs.insert(run.key.clone(), known);

        let mut discards = Discards::default();
        run.expects_action = true;
        if moment != Moment::AfterInterruption {
            self.discard_outdated(run, &outdated, &former_targets, &mut discards)?;
            self.prepare_next_pass(run, moment, &mut discards)?;
            self.report_discards(run, &discards)?;
        }
        if moment == Moment::BeforeRun {
            self.warn_of_users_sources(run);
        } else if discards.is_empty() {
            self.settle(run);
        }
        let targets = selected_rules(run).filter_map(|rule| rule.target.as_ref());
        run.before_pass = targets.map(|target| (target.0.clone(), Stamp::at(&target.0))).collect();
        Ok(!discards.is_empty())
    }

    /// Finishes a run in which no action has run. The survey (dry run) from before the run is then
    /// still valid, so no second survey is needed. Each selected rule gets the flag `is_confirmed`,
    /// as it would if a second survey had found its target correct.
    pub(super) fn confirm_unchanged(&mut self, run: &Run) {
        let known = self.dir.record.ledger.runs.entry(run.key.clone()).or_default();
        known.command = self.setting.command.clone();
        known.unanswered = None;
        for rule in selected_rules(run) {
            known.rules.entry(rule.name.clone()).or_default().is_confirmed = true;
        }
        self.settle(run);
    }

    /// Adds the existing targets of `run` to `self.settled`, so that later runs of this build do not
    /// discard them.
    fn settle(&mut self, run: &Run) {
        for target in selected_rules(run).filter_map(|rule| rule.target.as_ref()) {
            if let Some(name) = self.name_in_copy(&target.0)
                && target.0.exists()
            {
                self.settled.insert(name.to_owned());
            }
        }
    }

    /// Returns the indexes of the rules whose targets are outdated. For each target that is newly
    /// made, it records the script that has made it.
    fn find_outdated(&mut self, run: &Run, known: &mut KnownRun, moment: Moment) -> Vec<usize> {
        let mut outdated = Vec::new();
        let mut mtimes = Mtimes::default();
        let has_old_mamfiles = self.has_inherited_mamfiles(run);
        for (index, rule) in run.survey.rules.iter().enumerate() {
            let newest_prerequisite = mtimes.newest_prerequisite(rule);
            if run.passes > 0 {
                mtimes.add_as_it_is(rule, modified_time(rule));
            }
            let (Action::Selected { digest, .. }, Some(path)) = (&rule.action, &rule.target) else {
                continue;
            };
            let Some(name) = self.name_in_copy(&path.0) else { continue };
            let entry = known.rules.entry(rule.name.clone()).or_default();
            let Some(stamp) = Stamp::at(&path.0) else {
                self.old_files.remove(name);
                entry.origin = Origin::Unknown;
                continue;
            };
            entry.had_file = true;
            let target = Target { name, stamp, digest };
            let is_right = if run.passes > 0 && self.is_remade(run, &target, newest_prerequisite) {
                self.claim(&target, entry);
                true
            } else {
                self.is_still_right(run, &target, entry, has_old_mamfiles)
            };
            entry.is_confirmed |= moment != Moment::BeforeRun && is_right;
            if !is_right {
                outdated.push(index);
            }
        }
        outdated
    }

    /// Whether the target's own action has run in the last pass (execution of `mamake`). A new mtime
    /// does not prove that, because another action may have modified the file, as `strip` does. So
    /// the target must also have been due.
    fn is_remade(&self, run: &Run, target: &Target, newest_prerequisite: Option<Time>) -> bool {
        let path = self.dir.path.join(target.name);
        match self.before_pass(run, &path) {
            None => true,
            Some(before) => {
                Some(before.modified) < newest_prerequisite
                    && before.modified != target.stamp.modified
            }
        }
    }

    /// Whether `target` is the same as it would be after a build from scratch, in a copy of the tree
    /// without outputs. Call this only for a target that the last execution of `mamake` has not
    /// remade.
    fn is_still_right(
        &mut self,
        run: &Run,
        target: &Target,
        entry: &mut KnownRule,
        has_old_mamfiles: bool,
    ) -> bool {
        let Target { name, stamp, digest } = *target;
        if self.settled.contains(name) || !stamp.is_folder() && self.is_as_copied(name, &stamp) {
            return true;
        }
        let is_users = self.dir.record.ledger.users_files.contains(name);
        let is_new = run.passes == 0 && !self.old_files.contains_key(name);
        let is_inherited = self.dir.record.ledger.inheritance.as_ref().is_some_and(|inherited| {
            let has_same_script =
                inherited.scripts.as_ref().map(|scripts| scripts.contains(digest));
            stamp.modified <= inherited.made_until && has_same_script.unwrap_or(has_old_mamfiles)
        });
        match &entry.origin {
            Origin::Script(_) if is_users => {
                entry.origin = Origin::Outdated;
                false
            }
            Origin::Script(recorded) if !is_new => recorded == digest,
            Origin::Outdated if !is_new => false,
            // This target is a folder, and we have no record of a rule that made it. Keep it if it
            // was copied from the source tree, or if a script of the build created it. A build from
            // scratch would have such a folder too.
            _ if stamp.is_folder() && !is_inherited => {
                let is_copied = self.dir.record.copied.contains_key(name);
                is_copied || !is_users && stamp.modified != ANCIENT_MTIME
            }
            _ if is_new || is_inherited => {
                self.claim(target, entry);
                true
            }
            _ => false,
        }
    }

    /// Records that the target was made by the script that its action has now.
    fn claim(&mut self, target: &Target, entry: &mut KnownRule) {
        entry.origin = Origin::Script(target.digest.to_owned());
        self.dir.record.ledger.users_files.remove(target.name);
        self.dir.record.made.insert(StoredPath(target.name.to_owned()));
    }

    /// Whether the Mamfile of `run` and the files that it reads are unchanged since the inherited
    /// outputs were made. An output is *inherited* if an earlier build made it without the dry runs
    /// that record which script makes each target.
    fn has_inherited_mamfiles(&self, run: &Run) -> bool {
        self.dir.record.ledger.inheritance.as_ref().is_some_and(|inheritance| {
            let mut stamps = run.survey.files_read.iter().filter_map(|file| Stamp::at(&file.0));
            stamps.all(|stamp| stamp.modified <= inheritance.made_until)
        })
    }

    /// Prepares the files for the next pass (execution of `mamake`), so that it gives the same result
    /// as a build from scratch. It predicts from mtimes which actions will be due. An existing file
    /// that would change the result is discarded, or is restored from the source tree.
    fn prepare_next_pass(
        &mut self,
        run: &mut Run,
        moment: Moment,
        discards: &mut Discards,
    ) -> Result<()> {
        let mut mtimes = Mtimes::default();
        let mut fresh_mtimes = Mtimes::default();
        let mut is_due: Vec<bool> = Vec::new();
        let is_first_of_rebuild = moment == Moment::BeforeRun && self.earliest_mtime.is_some();
        let tree_has_outputs = selected_rules(run).any(|rule| self.mtime_in_tree(rule).is_some());
        for rule in &run.survey.rules {
            if is_first_of_rebuild && tree_has_outputs {
                self.align_output_with_tree(rule, &mtimes, &fresh_mtimes)?;
                fresh_mtimes.add(rule, self.mtime_in_tree(rule).or_else(|| modified_time(rule)));
            }
            let modified = modified_time(rule);
            is_due.push(mtimes.is_due(rule, modified));
            // Two kinds of due target must be discarded before their actions run. A `dontcare` file
            // would remain if its action no longer wrote it, and a read-only one could not be
            // overwritten.
            let must_go_first = || {
                rule.is_optional && !rule.target.iter().any(|target| target.0.is_dir())
                    || is_read_only(rule)
            };
            if is_first_of_rebuild && mtimes.is_due(rule, modified) && must_go_first() {
                self.discard(run, rule, discards)?;
            }
            mtimes.add(rule, modified);
        }
        let is_before_pass = is_first_of_rebuild || !discards.is_empty();
        if is_before_pass && !run.survey.lists_newer_prerequisites {
            self.make_unlisted_prerequisites_due(run, &mut is_due, discards)?;
        }
        run.expects_action = is_due.contains(&true);
        Ok(())
    }

    /// Discards each prerequisite that `%{?}` would wrongly leave out, so that it is made again and
    /// listed. In editions without the clause `variables.newer`, `%{?}` lists only the prerequisites
    /// that the current run has made. Suppose that a build compiles `a.o`, and is interrupted before
    /// `ar` runs. In the next build `%{?}` would omit `a.o`, and the archive would never get it.
    fn make_unlisted_prerequisites_due(
        &mut self,
        run: &Run,
        is_due: &mut [bool],
        discards: &mut Discards,
    ) -> Result<()> {
        let rules = &run.survey.rules;
        for (index, rule) in rules.iter().enumerate().rev() {
            let Action::Selected { uses_updated_list: true, .. } = rule.action else { continue };
            if rule.target.is_none() || !is_due[index] {
                continue;
            }
            let modified = modified_time(rule);
            for &prerequisite in &rule.prerequisites {
                let has_action = matches!(rules[prerequisite].action, Action::Selected { .. });
                if has_action
                    && !is_due[prerequisite]
                    && modified_time(&rules[prerequisite]) > modified
                {
                    self.discard(run, &rules[prerequisite], discards)?;
                    is_due[prerequisite] = true;
                }
            }
        }
        Ok(())
    }
}

/// Postpones the decision about some targets if the Mamfile includes a generated file that is about
/// to be remade. The survey (dry run) has read the old version of that file, so it may show wrong
/// scripts for the targets that come later in the Mamfile.
///
/// Those later targets are removed from `outdated`, and are checked again after the next survey.
/// Returns whether any were removed.
fn postpone_after_stale_include(
    run: &Run,
    known: &KnownRun,
    outdated: &mut Vec<usize>,
    moment: Moment,
) -> bool {
    let rules = &run.survey.rules;
    let count = outdated.len();
    if count == 0 {
        return false;
    }
    let files_read: HashSet<&StoredPath> = run.survey.files_read.iter().collect();
    let mut mtimes = Mtimes::default();
    for (index, rule) in rules.iter().enumerate() {
        let is_outdated = outdated.binary_search(&index).is_ok();
        let modified = if is_outdated { None } else { modified_time(rule) };
        let will_be_made = match moment {
            Moment::BeforeRun => mtimes.is_due(rule, modified),
            // The run has just made everything that was due. So an included file that still looks due
            // is one that every run remakes, and the survey has read its current version. Its content
            // can change again only if its own rule or an earlier rule is outdated.
            _ => mtimes.is_due(rule, modified) && outdated[0] <= index,
        };
        if will_be_made && rule.target.as_ref().is_some_and(|target| files_read.contains(target)) {
            let has_other_script = |later: &Rule| {
                known
                    .rules
                    .get(&later.name)
                    .is_some_and(|later| matches!(later.origin, Origin::Script(_)))
            };
            outdated.retain(|&other| other <= index || !has_other_script(&rules[other]));
            break;
        }
        mtimes.add(rule, modified);
    }
    outdated.len() < count
}

fn selected_rules(run: &Run) -> impl Iterator<Item = &Rule> {
    run.survey.rules.iter().filter(|rule| matches!(rule.action, Action::Selected { .. }))
}

/// Whether the rule's target, or the folder that contains it, is not writable. The action might then
/// fail to replace the target, although it would succeed in a fresh copy, where the target is
/// missing.
fn is_read_only(rule: &Rule) -> bool {
    let Some(target) = &rule.target else { return false };
    let mut paths = target.0.ancestors().take(2);
    paths.any(|path| access(path, Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS))
}
