//! Discards outdated targets from the build's copy of the source tree, so that their actions become
//! due. A discarded target is moved to `.mamtest-aside`. If the source tree has a file of the same
//! name, that file is copied in its place.

use std::collections::BTreeSet;
use std::mem;
use std::path::{Path, PathBuf};

use anyhow::Result;
use walkdir::WalkDir;

use super::mtimes::Mtimes;
use super::state::{Checker, Run};
use crate::extras::build_dir::aside::{make_folder_writable, set_ancient_mtime};
use crate::extras::build_dir::folder::{self, ASIDE};
use crate::extras::build_dir::ledger::Origin;
use crate::extras::build_dir::plan::{FUTURE_OUTPUT, is_out_of_reach};
use crate::extras::survey::protocol::{Action, Rule};
use crate::support::{progress, text};
use crate::trees::copy::source::FileKind;
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time};

/// The targets that were discarded after one survey (dry run), as paths relative to the copy.
pub type Discards = BTreeSet<PathBuf>;

impl Checker<'_> {
    /// Discards the targets of the outdated rules. `outdated` holds their indexes in
    /// `run.survey.rules`, in ascending order. Also discards `former_targets`: old outputs whose
    /// rules now have no action, and which would therefore be mistaken for sources.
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
        // When a folder is discarded, the actions that wrote into it must run again. So also discard
        // the target of every rule that depends on the folder, even through a rule with the attribute
        // `ignore`.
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

    /// Discards the target of `rule`, if the command line selects the rule's action and the target
    /// lies in the copy.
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
        self.record_as_output(run, name);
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
        // A folder that was copied from the source tree is kept, because a fresh copy would have it
        // too. In a fresh copy, the folder's action runs only if a prerequisite is newer than the
        // folder. So give the folder a very old mtime, and let its prerequisites decide here too.
        if self.dir.record.copied.contains_key(name) {
            set_ancient_mtime(&self.dir.path.join(name))?;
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

        // The folder may contain targets of another run of `mamake`. That run may have ended already,
        // so nothing would remake its targets if the folder were discarded. In that case, restart the
        // build in a fresh copy of the tree.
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
            self.record_as_output(run, file);
            self.old_files.remove(file);
        }
        discards.insert(name.to_owned());
        self.dir.set_aside(name)
    }

    /// Records the file `name` as an output if the current build may have written it. Outputs are
    /// normally recorded only after the build. It is done early here because `set_aside` warns when
    /// it moves a file that is not a recorded output.
    fn record_as_output(&mut self, run: &Run, name: &Path) {
        let record = &mut self.dir.record;
        let is_new = run.passes > 0 || !self.old_files.contains_key(name);
        if is_new && !record.ledger.users_files.contains(name) {
            record.made.insert(StoredPath(name.to_owned()));
        }
    }

    /// Asks for the build to restart in a fresh copy, unless the copy is a fresh one already.
    fn ask_for_fresh_copy(&mut self, reason: String) {
        if self.earliest_mtime.is_some() {
            self.findings.fresh_copy_reason = Some(reason);
        }
    }

    /// Copies the file `name` from the tree again. The new file gets the mtime of the tree's file. If
    /// that mtime is before `earliest_mtime`, the new file gets the current time instead.
    fn restore(&mut self, name: &Path, earliest_mtime: Option<Time>) -> Result<()> {
        let source = &self.setting.listing.sources[name];
        if let Some(stamp) = Stamp::at(&self.dir.path.join(name)) {
            self.old_files.insert(name.to_owned(), stamp);
        }
        self.dir.copy(name, source, earliest_mtime, &mut self.old_files, self.setting.listed_at)
    }

    /// Returns the mtime that the file of `rule` has in the user's source tree, which a fresh copy
    /// would keep. Returns `None` if the source tree has no such file, or if the current build has
    /// written the file in the copy.
    pub(super) fn mtime_in_tree(&self, rule: &Rule) -> Option<Time> {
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
        if is_untouched { Some(Stamp::of(&original.metadata).modified) } else { None }
    }

    /// Handles a target that also exists in the tree, such as a generated file under version control.
    ///
    /// In a fresh copy, the tree's mtimes decide whether the target's action is due. The mtimes in
    /// this copy may give another answer, because each changed file got a new mtime when it was
    /// copied. So this function restores the tree's file where needed, with an mtime that leads to
    /// the same decision as in a fresh copy.
    pub(super) fn align_output_with_tree(
        &mut self,
        rule: &Rule,
        mtimes: &Mtimes,
        fresh_mtimes: &Mtimes,
    ) -> Result<()> {
        let (Action::Selected { .. }, Some(path)) = (&rule.action, &rule.target) else {
            return Ok(());
        };
        let (Some(in_tree), Some(stamp)) = (self.mtime_in_tree(rule), Stamp::at(&path.0)) else {
            return Ok(());
        };
        let Some(name) = self.name_in_copy(&path.0) else { return Ok(()) };
        let is_as_copied = self.is_as_copied(name, &stamp);
        if fresh_mtimes.is_due(rule, Some(in_tree)) {
            if is_as_copied && stamp.modified != in_tree {
                self.restore(name, None)?;
            }
        } else if !is_as_copied || mtimes.is_due(rule, Some(stamp.modified)) {
            self.wait_for_later_mtime(false)?;
            self.restore(name, Some(Time::MAX))?;
        }
        Ok(())
    }

    /// Reports the discarded targets. It then waits for the clock to advance, so that each target,
    /// once it is remade, will be newer than the targets that depend on it.
    pub(super) fn report_discards(&mut self, run: &Run, discards: &Discards) -> Result<()> {
        let Some(first) = discards.first() else { return Ok(()) };
        let others = match discards.len() - 1 {
            0 => String::new(),
            count => format!(" and {}", text::counted(count, "other target")),
        };
        let first = text::path(first);
        let aside = self.dir.shown(Path::new(ASIDE));
        progress::say(&format!("mamtest: out of date, and moved to {aside}: {first}{others}"));
        self.wait_for_later_mtime(run.passes > 0)
    }

    /// Waits until a newly written file would be newer than every output of earlier builds. With
    /// `counts_this_build`, the file must also be newer than everything that the current build has
    /// written.
    fn wait_for_later_mtime(&mut self, counts_this_build: bool) -> Result<()> {
        let now = folder::now(&self.dir.path)?;
        let mut earliest = self.earliest_mtime.unwrap_or(now);
        if is_out_of_reach(earliest, now) {
            self.ask_for_fresh_copy(FUTURE_OUTPUT.to_owned());
            return Ok(());
        }
        if counts_this_build {
            let tick = if self.setting.compares_fractions { 1 } else { SECOND - now % SECOND };
            earliest = earliest.max(now + tick);
        }
        folder::wait_until(&self.dir.path, earliest).map(drop)
    }
}
