//! Brings a build folder in line with its tree.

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

#[derive(Clone, Copy)]
pub enum Aim<'a> {
    /// The next build is to do what is due. The implementation may compare times more finely than by seconds.
    Due { tells_fractions: bool },
    /// The next build is to make everything. The user is told the reason, if there is one.
    Fresh { reason: Option<&'a str> },
}

pub struct Updated {
    pub contents: Contents,
    /// A file of this modification time is newer than every product. A fresh copy has none.
    pub earliest_age: Option<Time>,
}

impl BuildDir {
    /// The tree was listed after `listed_at`.
    pub(super) fn update(
        &mut self,
        listing: &Listing,
        listed_at: Time,
        aim: Aim,
    ) -> Result<Updated> {
        let found = folder::contents(&self.path);
        self.disown_edited_products(&found)?;
        let changes = Changes::find(listing, &found, &mut self.record, listed_at);
        let now = folder::now(&self.path)?;
        let planner =
            UpdatePlanner { listing, contents: &found, record: &self.record, changes: &changes };
        let (mut plan, reason) = match aim {
            Aim::Fresh { reason } => (planner.plan_fresh_copy(), reason.map(str::to_owned)),
            Aim::Due { tells_fractions } => match planner.plan_by_ages(now, tells_fractions) {
                Ok(plan) => (plan, None),
                Err(reason) => (planner.plan_fresh_copy(), Some(reason)),
            },
        };
        self.note_in_ledger(listing, &changes, plan.earliest_age.is_none());
        let indexes: Vec<PathBuf> =
            listing.git_dirs().map(|git_dir| git_dir.join("index")).collect();
        let mut touched =
            plan.files.iter().copied().chain(changes.removed.iter().map(PathBuf::as_path));
        let touches_sources = touched.any(|name| !git::is_in_repository(name));
        if touches_sources {
            self.record.is_current = false;
            // Which of our own changes git is to overlook is worked out from the tree's index.
            plan.files.extend(
                indexes
                    .iter()
                    .filter_map(|index| Some(listing.sources.get_key_value(index)?.0.as_path())),
            );
        }

        let mut contents = found.clone();
        if !plan.files.is_empty() || !changes.removed.is_empty() || !plan.stale_products.is_empty()
        {
            if touches_sources && let Some(age) = plan.earliest_age {
                folder::wait_until(&self.path, age)?;
            }
            self.begin_copying(&plan.files, &contents)?;
            let count = self.discard_products(plan.stale_products.iter(), &mut contents)?;
            if let Some(reason) = reason {
                self.tell_of_products(count, &reason);
            }
            for name in changes.removed.iter().rev() {
                self.remove(name, &mut contents)?;
            }
            for name in plan.files {
                cleanup::check_not_interrupted()?;
                let source = &listing.sources[name];
                self.copy(name, source, plan.earliest_age, &mut contents, listed_at)
                    .with_context(|| source.complaint(&self.path.join(name)))?;
            }
        }
        self.prepare_repositories(listing, &contents, &indexes)?;
        if plan.earliest_age.is_none() {
            listing.copy_ages_of_folders()?;
        }
        self.record.made.retain(|name| contents.contains_key(&name.0));
        let is_users = |name: &&PathBuf| {
            !self.record.made.contains(name.as_path())
                && !self.record.copied.contains_key(name.as_path())
        };
        let users_files = contents.keys().filter(is_users).cloned().map(StoredPath).collect();
        self.record.ledger.users_files = users_files;
        Ok(Updated { contents, earliest_age: plan.earliest_age })
    }

    /// A product that was changed between two builds is a file of the user's.
    fn disown_edited_products(&mut self, contents: &Contents) -> Result<()> {
        let ledger = &self.record.ledger;
        let is_edited = |name: &&StoredPath| {
            let Some(stamp) = contents.get(&name.0) else { return false };
            match (ledger.products.get(*name), &ledger.inheritance) {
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
        // An edited target or file of the tree gives way when its turn comes. No survey knows the others.
        let targets = ledger.targets();
        let is_side_product = |name: &&Path| {
            contents[*name].kind().is_file()
                && !targets.contains(name)
                && !self.record.copied.contains_key(*name)
        };
        let side_products: Vec<&Path> =
            edited.iter().map(|name| name.0.as_path()).filter(is_side_product).collect();
        // The action of a folder may have written any file in it that is no target.
        let folders = side_products
            .iter()
            .filter_map(|name| name.ancestors().find(|folder| targets.contains(folder)));
        let folders: HashSet<PathBuf> = folders.map(Path::to_owned).collect();
        self.record.ledger.outdate(&folders);
        for name in side_products {
            self.back_up(name)?;
        }
        for name in &edited {
            self.record.made.remove(name);
        }
        Ok(())
    }

    fn note_in_ledger(&mut self, listing: &Listing, changes: &Changes, is_fresh: bool) {
        let ledger = &mut self.record.ledger;
        if is_fresh {
            ledger.runs.clear();
        }
        for run in ledger.runs.values_mut() {
            let is_changed = |file: &StoredPath| changes.changed.contains_key(file.0.as_path());
            run.has_changed |= run.files_read.iter().any(is_changed);
        }
        // Nothing tells which inherited products were made from a file that has gone or from a link.
        let is_link = |name: &&Path| matches!(listing.sources[*name].kind, FileKind::Link(_));
        let has_lost_file = changes.removed.iter().any(|name| !git::is_in_repository(name));
        if is_fresh || has_lost_file || changes.changed.keys().any(is_link) {
            ledger.inheritance = None;
        }
    }

    /// If we are killed from here on, the next build knows that, and what may be ours.
    fn begin_copying(&mut self, names: &BTreeSet<&Path>, contents: &Contents) -> Result<()> {
        for &name in names.iter().filter(|name| !contents.contains_key(**name)) {
            self.record.copied.entry(StoredPath(name.to_owned())).or_default();
        }
        self.record.state = CopyState::Copying;
        self.save()
    }

    /// Whether the copy's file is one that we have put there, and that nobody has changed.
    fn is_ours(&self, name: &Path, stamp: &Stamp) -> bool {
        let is_unchanged = |copied: &Copied| {
            let version = changes::copy_version(&self.path.join(name), stamp, Some(&copied.copy));
            changes::is_same(&version, &copied.copy)
        };
        git::is_in_repository(name) && !name.ends_with(".git")
            || self.record.copied.get(name).is_some_and(is_unchanged)
    }

    /// Frees `name` for another file. A folder of ours is empty by now, but for the files of others.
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

    /// A folder that holds the files of others stays.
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

    pub(super) fn copy(
        &mut self,
        name: &Path,
        source: &Source,
        earliest_age: Option<Time>,
        contents: &mut Contents,
        listed_at: Time,
    ) -> Result<()> {
        let (path, partial) = (self.path.join(name), self.path.join(folder::PARTIAL));
        let stamp = changes::source_stamp(source);
        if !source.is_folder() {
            // So a file that is cut short never stands under the name.
            let _ = fs::remove_file(&partial);
            source.write(&partial).inspect_err(|_| drop(fs::remove_file(&partial)))?;
            if matches!(source.kind, FileKind::File)
                && earliest_age.is_some_and(|age| stamp.modified < age)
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
        // The digest is of what we have got, in case the file was saved meanwhile.
        let is_settled = changes::is_settled(&stamp, listed_at);
        let source = Version { stamp, is_settled, digest: copy.digest.clone() };
        self.record.copied.insert(StoredPath(name.to_owned()), Copied { source, copy });
        Ok(())
    }

    /// A repository in the copy is wholly ours: a branch or a lock that a build has left there must go.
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

/// By the file system's own clock.
fn touch(file: &Path) -> Result<()> {
    Ok(set_mtime(file, NewMtime::Now, Symlinks::Follow)?)
}
