//! Saves the state of a copy of a tree, and restores it between replays. A restore is quick, because
//! it copies only the files that have changed. This file also sets the mtimes from which a rebuild
//! starts.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use crate::support::cleanup;
use crate::trees::copy::source::Source;
use crate::trees::observe::clock;
use crate::trees::observe::restore::restore_mtime;
use crate::trees::stamp::{SECOND, Stamp, Time};

pub struct Checkpoint {
    root: PathBuf,
    /// The saved files and folders by their paths in the copy. In this order, each folder comes
    /// before its contents.
    files: BTreeMap<PathBuf, SavedFile>,
}

struct SavedFile {
    backup: Source,
    /// The file's metadata at the time when it was last saved or restored. If the file's current
    /// metadata equals this, the file has not changed and need not be restored.
    stamp: Stamp,
}

impl Checkpoint {
    /// Saves the tree at `root` in the folder `backup`, which must be empty.
    pub fn take(root: &Path, backup: &Path) -> Result<Checkpoint> {
        let mut files: BTreeMap<PathBuf, SavedFile> = BTreeMap::new();
        for (path, metadata) in files_in(root) {
            let saved = backup.join("tree").join(path.strip_prefix(root)?);
            let stamp = Stamp::of(&metadata);
            let Some(mut source) = Source::of(path.clone(), metadata)? else { continue };
            source.write(&saved).with_context(|| source.write_error(&saved))?;
            if let Some(original) = &mut source.original {
                original.path = saved;
            }
            files.insert(path, SavedFile { backup: source, stamp });
        }
        Ok(Checkpoint { root: root.to_owned(), files })
    }

    pub fn restore(&mut self) -> Result<()> {
        let mut intact: BTreeSet<PathBuf> = BTreeSet::new();
        for (path, metadata) in files_in(&self.root) {
            let is_intact = self.files.get(&path).is_some_and(|saved| {
                saved.stamp == Stamp::of(&metadata) || saved.stamp.is_folder() && metadata.is_dir()
            });
            if is_intact {
                // Make a read-only folder writable so that its contents can be restored. The last
                // loop of this function restores its mode.
                if metadata.is_dir() && metadata.permissions().mode() & 0o200 == 0 {
                    fs::set_permissions(&path, Permissions::from_mode(0o700))?;
                }
                intact.insert(path);
            } else if metadata.is_dir() && path.exists() {
                cleanup::remove_tree(&path)?;
            } else if path.is_symlink() || path.exists() {
                fs::remove_file(&path)?;
            }
        }
        for (path, saved) in self.files.iter_mut().filter(|(path, _)| !intact.contains(*path)) {
            saved.backup.write(path).with_context(|| saved.backup.write_error(path))?;
            saved.stamp = Stamp::of(&path.symlink_metadata()?);
        }
        for (path, saved) in self.files.iter().filter(|(_, saved)| saved.stamp.is_folder()) {
            if let Some(original) = &saved.backup.original {
                fs::set_permissions(path, original.metadata.permissions())?;
            }
            saved.backup.copy_mtime(path)?;
        }
        Ok(())
    }
}

/// Gives the files in `root` mtimes that are whole seconds and lie in the past. The order of the
/// mtimes is preserved.
///
/// An implementation that compares only whole seconds then finds the same files out of date as the
/// reference does, and no build has to sleep until the next second.
pub fn spread_mtimes(root: &Path) -> Result<()> {
    let files = files_in(root);
    let times: BTreeSet<Time> = files.iter().map(|(_, file)| Stamp::of(file).modified).collect();
    let limit = touch_time();
    let seconds = (1..).map(|count: Time| limit - count * SECOND);
    let new_times: BTreeMap<Time, Time> = times.into_iter().rev().zip(seconds).collect();
    for (path, file) in files {
        restore_mtime(&path, new_times.get(&Stamp::of(&file).modified).copied())?;
    }
    Ok(())
}

/// Gives all files in `root` the same mtime.
pub fn equalize_mtimes(root: &Path) -> Result<()> {
    let time = touch_time();
    files_in(root).iter().try_for_each(|(path, _)| restore_mtime(path, Some(time)))
}

/// Makes `file` newer than every mtime that `spread_mtimes` has assigned, but older than any file
/// that is written afterwards.
pub fn touch(file: &Path) -> Result<()> {
    restore_mtime(file, Some(touch_time()))
}

/// Returns the current time, rounded down to a whole second, minus two seconds.
fn touch_time() -> Time {
    (clock::now() / SECOND - 2) * SECOND
}

/// Lists `root` and everything below it, except for `.git` folders, in which a replayed action does
/// not write.
fn files_in(root: &Path) -> Vec<(PathBuf, Metadata)> {
    let entries = WalkDir::new(root).into_iter().filter_entry(|entry| entry.file_name() != ".git");
    let with_metadata = entries.flatten().filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some((entry.into_path(), metadata))
    });
    with_metadata.collect()
}
