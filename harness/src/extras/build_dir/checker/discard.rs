//! Makes a target due: by setting it aside, or by bringing back the tree's version of it.

use std::collections::BTreeSet;
use std::mem;
use std::path::{Path, PathBuf};

use anyhow::Result;
use walkdir::WalkDir;

use super::dates::Dates;
use super::state::{Checker, Run};
use crate::extras::build_dir::aside::{date_back, make_folder_writable};
use crate::extras::build_dir::folder::{self, ASIDE};
use crate::extras::build_dir::ledger::Origin;
use crate::extras::build_dir::plan::{FUTURE_PRODUCT, is_out_of_reach};
use crate::extras::survey::protocol::{Action, Rule};
use crate::support::{progress, text};
use crate::trees::copy::source::FileKind;
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time};

/// The names of the targets that one survey has made due.
pub type Discards = BTreeSet<PathBuf>;

impl Checker<'_> {
    /// `outdated` are indexes of rules, and `former_targets` are names in the copy.
    pub(super) fn discard_outdated(
        &mut self,
        run: &Run,
        outdated: &[usize],
        former_targets: &[PathBuf],
        discards: &mut Discards,
    ) -> Result<()> {
        for name in former_targets {
            self.discard_file(run, name, discards)?;
        }
        // What has put files into a folder that goes must run again, even through `ignore`.
        let mut needs_lost_folder: Vec<bool> = Vec::new();
        for (index, rule) in run.survey.rules.iter().enumerate() {
            let is_outdated = outdated.binary_search(&index).is_ok();
            let is_folder = || rule.target.as_ref().is_some_and(|target| target.0.is_dir());
            let has_lost_folder =
                rule.prerequisites.iter().any(|&other| needs_lost_folder.get(other) == Some(&true));
            needs_lost_folder.push(has_lost_folder || is_outdated && is_folder());
            if is_outdated || has_lost_folder {
                self.discard(run, rule, discards)?;
            }
        }
        Ok(())
    }

    pub(super) fn discard(
        &mut self,
        run: &Run,
        rule: &Rule,
        discards: &mut Discards,
    ) -> Result<()> {
        let (Action::Selected { .. }, Some(path)) = (&rule.action, &rule.target) else {
            return Ok(());
        };
        let Some(name) = self.name_in_copy(&path.0) else { return Ok(()) };
        make_folder_writable(&path.0);
        match Stamp::at(&path.0) {
            Some(stamp) if stamp.is_folder() => self.discard_folder(run, rule, name, discards),
            _ => self.discard_file(run, name, discards),
        }
    }

    fn discard_file(&mut self, run: &Run, name: &Path, discards: &mut Discards) -> Result<()> {
        let Some(stamp) = Stamp::at(&self.dir.path.join(name)) else { return Ok(()) };
        if self.is_as_copied(name, &stamp) {
            return Ok(());
        }
        self.note_as_product(run, name);
        if self.setting.listing.sources.contains_key(name) {
            self.restore(name, None)?;
        } else {
            self.dir.set_aside(name)?;
            self.old_files.remove(name);
        }
        discards.insert(name.to_owned());
        Ok(())
    }

    fn discard_folder(
        &mut self,
        run: &Run,
        rule: &Rule,
        name: &Path,
        discards: &mut Discards,
    ) -> Result<()> {
        // A folder of the tree stays. Its action has run because of a newer prerequisite, and will again.
        if self.dir.record.copied.contains_key(name) {
            date_back(&self.dir.path.join(name))?;
            let known = self.dir.record.ledger.runs.entry(run.key.clone()).or_default();
            let origin = &mut known.rules.entry(rule.name.clone()).or_default().origin;
            if mem::take(origin) != Origin::Unknown {
                discards.insert(name.to_owned());
            }
            return Ok(());
        }
        let entries = WalkDir::new(self.dir.path.join(name)).into_iter().flatten();
        let names = entries.filter_map(|entry| Some(self.name_in_copy(entry.path())?.to_owned()));
        let contents: BTreeSet<PathBuf> = names.collect();

        // Another run may be over already, and would not make its targets again.
        let other_runs = self.dir.record.ledger.runs.iter().filter(|(key, _)| **key != run.key);
        let mut their_targets = other_runs
            .flat_map(|(_, other)| other.rules.values().filter_map(|rule| rule.target.as_ref()));
        if their_targets.any(|target| target.0 != name && contents.contains(&target.0)) {
            let folder = text::path(name);
            self.ask_for_fresh_copy(format!(
                "the folder {folder} is outdated, and other Mamfiles fill it"
            ));
            return Ok(());
        }

        for file in &contents {
            self.note_as_product(run, file);
            self.old_files.remove(file);
        }
        discards.insert(name.to_owned());
        self.dir.set_aside(name)
    }

    /// What this build has written is not yet in the record of products.
    fn note_as_product(&mut self, run: &Run, name: &Path) {
        let record = &mut self.dir.record;
        let is_new = run.passes > 0 || !self.old_files.contains_key(name);
        if is_new && !record.ledger.users_files.contains(name) {
            record.made.insert(StoredPath(name.to_owned()));
        }
    }

    fn ask_for_fresh_copy(&mut self, reason: String) {
        if self.earliest_age.is_some() {
            self.findings.fresh_copy_reason = Some(reason);
        }
    }

    /// Copies the tree's file again. It keeps its own date, unless that is before `earliest_age`.
    fn restore(&mut self, name: &Path, earliest_age: Option<Time>) -> Result<()> {
        let source = &self.setting.listing.sources[name];
        if let Some(stamp) = Stamp::at(&self.dir.path.join(name)) {
            self.old_files.insert(name.to_owned(), stamp);
        }
        self.dir.copy(name, source, earliest_age, &mut self.old_files, self.setting.listed_at)
    }

    /// The date that a fresh copy would give the file of `rule`, if the tree holds it and this build
    /// has not written it.
    pub(super) fn time_in_tree(&self, rule: &Rule) -> Option<Time> {
        let path = match rule.action {
            Action::None => rule.found.as_ref()?,
            _ => rule.target.as_ref()?,
        };
        let name = self.name_in_copy(&path.0)?;
        let source = self.setting.listing.sources.get(name)?;
        let (FileKind::File, Some(original)) = (&source.kind, &source.original) else {
            return None;
        };
        let is_untouched = self.old_files.get(name)?.fingerprint().matches(&Stamp::at(&path.0)?);
        is_untouched.then(|| Stamp::of(&original.metadata).modified)
    }

    /// Where the tree holds a product, its dates decide whether a fresh copy would make that again.
    /// The copy's dates may say otherwise, since we date each changed file anew.
    pub(super) fn date_product_of_tree(
        &mut self,
        rule: &Rule,
        dates: &Dates,
        fresh_dates: &Dates,
    ) -> Result<()> {
        let (Action::Selected { .. }, Some(path)) = (&rule.action, &rule.target) else {
            return Ok(());
        };
        let (Some(in_tree), Some(stamp)) = (self.time_in_tree(rule), Stamp::at(&path.0)) else {
            return Ok(());
        };
        let Some(name) = self.name_in_copy(&path.0) else { return Ok(()) };
        let is_as_copied = self.is_as_copied(name, &stamp);
        if fresh_dates.is_due(rule, Some(in_tree)) {
            if is_as_copied && stamp.modified != in_tree {
                self.restore(name, None)?;
            }
        } else if !is_as_copied || dates.is_due(rule, Some(stamp.modified)) {
            self.wait_for_later_date(false)?;
            self.restore(name, Some(Time::MAX))?;
        }
        Ok(())
    }

    /// Tells the user, and sees to it that the remade targets will be newer than their users.
    pub(super) fn tell_of_discards(&mut self, run: &Run, discards: &Discards) -> Result<()> {
        let Some(first) = discards.first() else { return Ok(()) };
        let others = match discards.len() - 1 {
            0 => String::new(),
            count => format!(" and {}", text::counted(count, "other target")),
        };
        let (first, aside) = (text::path(first), self.dir.shown(Path::new(ASIDE)));
        progress::say(&format!("mamtest: out of date, and moved to {aside}: {first}{others}"));
        self.wait_for_later_date(run.passes > 0)
    }

    /// Waits until a new file is newer than every old product, or than all that is there now.
    fn wait_for_later_date(&mut self, counts_this_build: bool) -> Result<()> {
        let now = folder::now(&self.dir.path)?;
        let mut earliest = self.earliest_age.unwrap_or(now);
        if is_out_of_reach(earliest, now) {
            self.ask_for_fresh_copy(FUTURE_PRODUCT.to_owned());
            return Ok(());
        }
        if counts_this_build {
            let tick = if self.setting.tells_fractions { 1 } else { SECOND - now % SECOND };
            earliest = earliest.max(now + tick);
        }
        folder::wait_until(&self.dir.path, earliest).map(drop)
    }
}
