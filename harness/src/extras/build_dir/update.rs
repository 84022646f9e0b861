//! Updates the copy in a build folder so that it matches the tree.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use super::aside::make_folder_writable;
use super::changes::{self, Changes};
use super::folder::{self, Contents};
use super::open::BuildDir;
use super::plan::UpdatePlanner;
use super::record::{Copied, CopyState, Version};
use crate::support::{cleanup, text};
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::copy::{Listing, git};
use crate::trees::stamp::{Stamp, StoredPath, Time};

/// The kind of build for which the copy is to be prepared.
#[derive(Clone, Copy)]
pub enum Aim<'a> {
    /// An incremental build, which makes only the targets that are out of date. `compares_fractions`
    /// says whether the implementation compares mtimes to fractions of a second.
    Due { compares_fractions: bool },
    /// A build from a fresh copy, which makes everything. The reason, if there is one, is printed.
    Fresh { reason: Option<&'a str> },
}

/// The state of the copy after an update.
pub struct Updated {
    pub contents: Contents,
    /// The earliest mtime that is newer than every output. It is `None` for a fresh copy.
    pub earliest_mtime: Option<Time>,
}

impl BuildDir {
    /// Copies new and changed files from the tree, and removes the files that the tree no longer has.
    /// `listing` is the list of the tree's files, and `listed_at` is the time just before that list
    /// was made.
    pub(super) fn update(
        &mut self,
        listing: &Listing,
        listed_at: Time,
        aim: Aim,
    ) -> Result<Updated> {
        let found = folder::contents(&self.path);
        self.disown_edited_outputs(&found)?;
        let changes = Changes::find(listing, &found, &mut self.record, listed_at);
        let now = folder::now(&self.path)?;
        let planner =
            UpdatePlanner { listing, contents: &found, record: &self.record, changes: &changes };
        let (mut plan, reason) = match aim {
            Aim::Fresh { reason } => (planner.plan_fresh_copy(), reason.map(str::to_owned)),
            Aim::Due { compares_fractions } => {
                match planner.plan_incremental_update(now, compares_fractions) {
                    Ok(plan) => (plan, None),
                    Err(reason) => (planner.plan_fresh_copy(), Some(reason)),
                }
            }
        };
        self.update_ledger(listing, &changes, plan.earliest_mtime.is_none());
        let indexes: Vec<PathBuf> =
            listing.git_dirs().map(|git_dir| git_dir.join("index")).collect();
        let mut touched =
            plan.files.iter().copied().chain(changes.removed.iter().map(PathBuf::as_path));
        let touches_sources = touched.any(|name| !git::is_in_repository(name));
        if touches_sources {
            self.record.is_current = false;
            // Copy git's index files again too. In the copy's index, `prepare_repositories` hides the
            // files that `mamtest` has altered, unless the user has edited them too. The user's edits
            // have changed, so that step must start again from the tree's index.
            plan.files.extend(
                indexes
                    .iter()
                    .filter_map(|index| Some(listing.sources.get_key_value(index)?.0.as_path())),
            );
        }

        let mut contents = found.clone();
        if !plan.files.is_empty() || !changes.removed.is_empty() || !plan.stale_outputs.is_empty() {
            if touches_sources && let Some(mtime) = plan.earliest_mtime {
                folder::wait_until(&self.path, mtime)?;
            }
            self.begin_copying(&plan.files, &contents)?;
            let count = self.discard_outputs(plan.stale_outputs.iter(), &mut contents)?;
            if let Some(reason) = reason {
                self.report_discarded_outputs(count, &reason);
            }
            for name in changes.removed.iter().rev() {
                self.remove(name, &mut contents)?;
            }
            for name in plan.files {
                cleanup::check_not_interrupted()?;
                let source = &listing.sources[name];
                self.copy(name, source, plan.earliest_mtime, &mut contents, listed_at)
                    .with_context(|| source.write_error(&self.path.join(name)))?;
            }
        }
        self.prepare_repositories(listing, &contents, &indexes)?;
        if plan.earliest_mtime.is_none() {
            listing.copy_folder_mtimes()?;
        }
        self.record.made.retain(|name| contents.contains_key(&name.0));
        let is_users = |name: &&PathBuf| {
            !self.record.made.contains(name.as_path())
                && !self.record.copied.contains_key(name.as_path())
        };
        let users_files = contents.keys().filter(is_users).cloned().map(StoredPath).collect();
        self.record.ledger.users_files = users_files;
        Ok(Updated { contents, earliest_mtime: plan.earliest_mtime })
    }

    /// Finds the outputs that were edited since the last build, and treats them as the user's files
    /// from now on.
    fn disown_edited_outputs(&mut self, contents: &Contents) -> Result<()> {
        let ledger = &self.record.ledger;
        let is_edited = |name: &&StoredPath| {
            let Some(stamp) = contents.get(&name.0) else { return false };
            match (ledger.outputs.get(*name), &ledger.inheritance) {
                _ if stamp.is_folder() => false,
                (Some(fingerprint), _) => !fingerprint.matches(stamp),
                (None, Some(inherited)) => stamp.modified.min(stamp.changed) > inherited.made_until,
                (None, None) => false,
            }
        };
        let edited: Vec<StoredPath> = self.record.made.iter().filter(is_edited).cloned().collect();
        if edited.is_empty() {
            return Ok(());
        }
        // The user's edits must not be lost. An edited target, or an edited file that came from the
        // tree, is moved to `.mamtest-aside` later, just before it is replaced. Any other output is a
        // *side output*. It is backed up now, because we cannot know when an action will overwrite it.
        let targets = ledger.targets();
        let is_side_output = |name: &&Path| {
            contents[*name].kind().is_file()
                && !targets.contains(name)
                && !self.record.copied.contains_key(*name)
        };
        let side_outputs: Vec<&Path> =
            edited.iter().map(|name| name.0.as_path()).filter(is_side_output).collect();
        // A rule's target may be a folder. If an edited file lies in such a folder, that rule's action
        // may have written the file. So mark the folder as outdated, to make the action run again.
        let folders = side_outputs
            .iter()
            .filter_map(|name| name.ancestors().find(|folder| targets.contains(folder)));
        let folders: HashSet<PathBuf> = folders.map(Path::to_owned).collect();
        self.record.ledger.outdate(&folders);
        for name in side_outputs {
            self.back_up(name)?;
        }
        for name in &edited {
            self.record.made.remove(name);
        }
        Ok(())
    }

    /// Updates the ledger, which stores the runs and rules of earlier builds. It sets `has_changed`
    /// on each run whose Mamfile or included files have changed. For a fresh copy, it forgets all
    /// runs.
    fn update_ledger(&mut self, listing: &Listing, changes: &Changes, is_fresh: bool) {
        let ledger = &mut self.record.ledger;
        if is_fresh {
            ledger.runs.clear();
        }
        for run in ledger.runs.values_mut() {
            let is_changed = |file: &StoredPath| changes.changed.contains_key(file.0.as_path());
            run.has_changed |= run.files_read.iter().any(is_changed);
        }
        // `inheritance` lets a build keep outputs that were made by `mamtest deps` or by an older
        // `mamtest`. Nothing records which sources those outputs were made from. If a file is removed
        // or a link changes, any of them may be outdated, so stop trusting them all.
        let is_link = |name: &&Path| matches!(listing.sources[*name].kind, FileKind::Link(_));
        let has_lost_file = changes.removed.iter().any(|name| !git::is_in_repository(name));
        if is_fresh || has_lost_file || changes.changed.keys().any(is_link) {
            ledger.inheritance = None;
        }
    }

    /// Records on disk that copying has begun, and which new files will be created. If we are killed
    /// while copying, the next build then knows that the copy is incomplete and that we may have
    /// created those files.
    fn begin_copying(&mut self, names: &BTreeSet<&Path>, contents: &Contents) -> Result<()> {
        for &name in names.iter().filter(|name| !contents.contains_key(**name)) {
            self.record.copied.entry(StoredPath(name.to_owned())).or_default();
        }
        self.record.state = CopyState::Copying;
        self.save()
    }

    /// Whether the file `name` may be deleted: either we copied it and nobody has changed it since,
    /// or it lies inside the copy's git repository.
    fn is_ours(&self, name: &Path, stamp: &Stamp) -> bool {
        let is_unchanged = |copied: &Copied| {
            let version = changes::copy_version(&self.path.join(name), stamp, Some(&copied.copy));
            changes::is_same(&version, &copied.copy)
        };
        git::is_in_repository(name) && !name.ends_with(".git")
            || self.record.copied.get(name).is_some_and(is_unchanged)
    }

    /// Makes room for another file at `name`. If we copied the old file and it is unchanged, it is
    /// deleted. Anything else is moved to `.mamtest-aside`. If `name` is a folder, the caller has
    /// already removed the files that we copied into it.
    fn clear(&mut self, name: &Path, contents: &mut Contents) -> Result<()> {
        let Some(stamp) = contents.remove(name) else { return Ok(()) };
        let path = self.path.join(name);
        let remove = if stamp.is_folder() { fs::remove_dir } else { fs::remove_file };
        make_folder_writable(&path);
        if self.is_ours(name, &stamp) && remove(&path).is_ok() {
            self.record.made.remove(name);
            return Ok(());
        }
        if stamp.is_folder() {
            contents.retain(|other, _| !other.starts_with(name));
        }
        self.set_aside(name)
    }

    /// Removes a file or folder that the tree no longer has. A folder stays if it still contains
    /// outputs or files of the user's.
    fn remove(&mut self, name: &Path, contents: &mut Contents) -> Result<()> {
        if !contents.get(name).is_some_and(Stamp::is_folder) {
            self.clear(name, contents)?;
        } else if name.ends_with(".git") && self.is_ours(name, &contents[name]) {
            cleanup::remove_tree(&self.path.join(name))?;
            contents.retain(|other, _| !other.starts_with(name));
        } else if fs::remove_dir(self.path.join(name)).is_ok() {
            contents.remove(name);
        }
        self.record.copied.remove(name);
        Ok(())
    }

    /// Copies one file, link or folder from the tree, and records it. A file whose mtime is before
    /// `earliest_mtime` gets the current time instead.
    pub(super) fn copy(
        &mut self,
        name: &Path,
        source: &Source,
        earliest_mtime: Option<Time>,
        contents: &mut Contents,
        listed_at: Time,
    ) -> Result<()> {
        let path = self.path.join(name);
        let partial = self.path.join(folder::PARTIAL);
        let stamp = changes::source_stamp(source);
        if !source.is_folder() {
            // Write to a temporary name first, so that a truncated file never appears under the real
            // name.
            let _ = fs::remove_file(&partial);
            source.write(&partial).inspect_err(|_| drop(fs::remove_file(&partial)))?;
            if matches!(source.kind, FileKind::File)
                && earliest_mtime.is_some_and(|earliest| stamp.modified < earliest)
            {
                touch(&partial)?;
            }
            self.clear(name, contents)?;
            make_folder_writable(&path);
            fs::rename(&partial, &path)?;
        } else if !contents.get(name).is_some_and(Stamp::is_folder) {
            self.clear(name, contents)?;
            make_folder_writable(&path);
            source.write(&path)?;
        }
        let copy = changes::copy_version(&path, &Stamp::of(&path.symlink_metadata()?), None);
        contents.insert(name.to_owned(), copy.stamp);
        // The digest of the copy is recorded as the digest of the tree's file too. Reading the tree's
        // file again could give a newer version than the one we copied, and we would then miss that
        // edit.
        let is_settled = changes::is_settled(&stamp, listed_at);
        let source = Version { stamp, is_settled, digest: copy.digest.clone() };
        self.record.copied.insert(StoredPath(name.to_owned()), Copied { source, copy });
        Ok(())
    }

    /// Resets the git repositories in the copy. Any file that a build has added to them, such as a
    /// branch or a lock, is deleted. That is safe because the user works in the tree's repositories,
    /// and these are only copies of them.
    fn prepare_repositories(
        &mut self,
        listing: &Listing,
        contents: &Contents,
        indexes: &[PathBuf],
    ) -> Result<()> {
        for git_dir in listing.git_dirs() {
            let inside = contents
                .range(git_dir.clone()..)
                .take_while(|(name, _)| name.starts_with(&git_dir));
            let left = inside.filter(|(name, _)| !listing.sources.contains_key(*name));
            for (name, stamp) in left.collect::<Vec<(&PathBuf, &Stamp)>>().into_iter().rev() {
                let remove = if stamp.is_folder() { fs::remove_dir } else { fs::remove_file };
                remove(self.path.join(name))
                    .with_context(|| format!("cannot remove {} in the copy", text::path(name)))?;
            }
        }
        listing.prepare_repositories()?;
        for index in indexes {
            let path = self.path.join(index);
            if let (Some(copied), Ok(file)) =
                (self.record.copied.get_mut(index.as_path()), path.metadata())
            {
                copied.copy = changes::copy_version(&path, &Stamp::of(&file), Some(&copied.copy));
            }
        }
        Ok(())
    }
}

/// Sets the mtime of `file` to the current time of the file system's clock.
fn touch(file: &Path) -> Result<()> {
    Ok(set_mtime(file, NewMtime::Now, Symlinks::Follow)?)
}
