//! Compares each target of a survey with the ledger.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{Access, access};

use super::dates::{Dates, modified_time};
use super::discard::Discards;
use super::state::{Checker, Run};
use crate::extras::build_dir::aside::DATED_BACK;
use crate::extras::build_dir::ledger::{KnownRule, KnownRun, Origin};
use crate::extras::survey::protocol::{Action, Rule};
use crate::trees::stamp::{Stamp, StoredPath, Time};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    BeforeRun,
    AfterRun,
    /// What the run has made is recorded, but nothing is set aside until the next build.
    AfterInterruption,
}

/// One target that exists in the copy, and whose rule is selected.
struct Target<'a> {
    name: &'a Path,
    stamp: Stamp,
    digest: &'a str,
}

impl Checker<'_> {
    /// Brings the ledger in line with the latest survey of `run`, and sets the outdated targets
    /// aside. Returns whether there were any.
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
            self.prepare_dates(run, moment, &mut discards)?;
            self.tell_of_discards(run, &discards)?;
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

    /// For a run in which no action has run, so that its first survey still holds.
    pub(super) fn confirm_unchanged(&mut self, run: &Run) {
        let known = self.dir.record.ledger.runs.entry(run.key.clone()).or_default();
        known.command = self.setting.command.clone();
        known.unanswered = None;
        for rule in selected_rules(run) {
            known.rules.entry(rule.name.clone()).or_default().is_confirmed = true;
        }
        self.settle(run);
    }

    fn settle(&mut self, run: &Run) {
        for target in selected_rules(run).filter_map(|rule| rule.target.as_ref()) {
            if let Some(name) = self.name_in_copy(&target.0)
                && target.0.exists()
            {
                self.settled.insert(name.to_owned());
            }
        }
    }

    /// Records the origin of each target that is right, and returns the indexes of the others.
    fn find_outdated(&mut self, run: &Run, known: &mut KnownRun, moment: Moment) -> Vec<usize> {
        let mut outdated = Vec::new();
        let mut dates = Dates::default();
        let has_old_mamfiles = self.has_inherited_mamfiles(run);
        for (index, rule) in run.survey.rules.iter().enumerate() {
            let newest_prerequisite = dates.newest_prerequisite(rule);
            if run.passes > 0 {
                dates.add_as_it_is(rule, modified_time(rule));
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

    /// Whether the target's own action has run in the last pass. Another action may only have
    /// changed the file, as `strip` does, so the target must also have been due.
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
            // The tree or a script of the build has made it, so a fresh copy would have it too.
            _ if stamp.is_folder() && !is_inherited => {
                let is_copied = self.dir.record.copied.contains_key(name);
                is_copied || !is_users && stamp.modified != DATED_BACK
            }
            _ if is_new || is_inherited => {
                self.claim(target, entry);
                true
            }
            _ => false,
        }
    }

    /// Records that the target is a product of today's script.
    fn claim(&mut self, target: &Target, entry: &mut KnownRule) {
        entry.origin = Origin::Script(target.digest.to_owned());
        self.dir.record.ledger.users_files.remove(target.name);
        self.dir.record.made.insert(StoredPath(target.name.to_owned()));
    }

    /// Whether no file that `run` reads has changed since the inherited products were made.
    fn has_inherited_mamfiles(&self, run: &Run) -> bool {
        self.dir.record.ledger.inheritance.as_ref().is_some_and(|inheritance| {
            let mut stamps = run.survey.files_read.iter().filter_map(|file| Stamp::at(&file.0));
            stamps.all(|stamp| stamp.modified <= inheritance.made_until)
        })
    }

    /// Looks at what the dates will make the implementation do, and removes what would keep that
    /// from giving the result of a fresh copy.
    fn prepare_dates(
        &mut self,
        run: &mut Run,
        moment: Moment,
        discards: &mut Discards,
    ) -> Result<()> {
        let (mut dates, mut fresh_dates) = (Dates::default(), Dates::default());
        let mut is_due: Vec<bool> = Vec::new();
        let is_first_of_rebuild = moment == Moment::BeforeRun && self.earliest_age.is_some();
        let holds_products = selected_rules(run).any(|rule| self.time_in_tree(rule).is_some());
        for rule in &run.survey.rules {
            if is_first_of_rebuild && holds_products {
                self.date_product_of_tree(rule, &dates, &fresh_dates)?;
                fresh_dates.add(rule, self.time_in_tree(rule).or_else(|| modified_time(rule)));
            }
            let modified = modified_time(rule);
            is_due.push(dates.is_due(rule, modified));
            // An optional target would stay if its action no longer wrote it.
            let must_go_first = || {
                rule.is_optional && !rule.target.iter().any(|target| target.0.is_dir())
                    || is_read_only(rule)
            };
            if is_first_of_rebuild && dates.is_due(rule, modified) && must_go_first() {
                self.discard(run, rule, discards)?;
            }
            dates.add(rule, modified);
        }
        let is_before_pass = is_first_of_rebuild || !discards.is_empty();
        if is_before_pass && !run.survey.lists_newer_prerequisites {
            self.make_unlisted_prerequisites_due(run, &mut is_due, discards)?;
        }
        run.expects_action = is_due.contains(&true);
        Ok(())
    }

    /// Before `variables.newer`, `%{?}` lists only what the same run has made. So an archive would
    /// never get a member that an interrupted build has made, unless that is made again.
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

/// The scripts that follow an include which is yet to be made again are not those that the run will
/// have. So their targets are taken off `outdated` until the next survey. Returns whether any were.
fn postpone_after_stale_include(
    run: &Run,
    known: &KnownRun,
    outdated: &mut Vec<usize>,
    moment: Moment,
) -> bool {
    let (rules, count) = (&run.survey.rules, outdated.len());
    if count == 0 {
        return false;
    }
    let files_read: HashSet<&StoredPath> = run.survey.files_read.iter().collect();
    let mut dates = Dates::default();
    for (index, rule) in rules.iter().enumerate() {
        let is_outdated = outdated.binary_search(&index).is_ok();
        let modified = if is_outdated { None } else { modified_time(rule) };
        let will_be_made = match moment {
            Moment::BeforeRun => dates.is_due(rule, modified),
            // An include that is always due has just been made.
            _ => dates.is_due(rule, modified) && outdated[0] <= index,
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
        dates.add(rule, modified);
    }
    outdated.len() < count
}

fn selected_rules(run: &Run) -> impl Iterator<Item = &Rule> {
    run.survey.rules.iter().filter(|rule| matches!(rule.action, Action::Selected { .. }))
}

/// Whether the action could not replace its target, which it would find missing in a fresh copy.
fn is_read_only(rule: &Rule) -> bool {
    let Some(target) = &rule.target else { return false };
    let mut paths = target.0.ancestors().take(2);
    paths.any(|path| access(path, Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS))
}
