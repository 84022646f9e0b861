//! A state of a copy that can be brought back quickly, because only what has changed is copied.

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
    /// A folder comes before what it holds.
    files: BTreeMap<PathBuf, SavedFile>,
}

struct SavedFile {
    backup: Source,
    /// That of the file in the copy, when it was last as it should be.
    stamp: Stamp,
}

impl Checkpoint {
    /// Saves the copy at `root` in the empty folder `backup`.
    pub fn take(root: &Path, backup: &Path) -> Result<Checkpoint> {
        let mut files: BTreeMap<PathBuf, SavedFile> = BTreeMap::new();
        for (path, metadata) in files_in(root) {
            let saved = backup.join("tree").join(path.strip_prefix(root)?);
            let stamp = Stamp::of(&metadata);
            let Some(mut source) = Source::of(path.clone(), metadata)? else { continue };
            source.write(&saved).with_context(|| source.complaint(&saved))?;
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
                // A folder gets its own mode back at the end.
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
            saved.backup.write(path).with_context(|| saved.backup.complaint(path))?;
            saved.stamp = Stamp::of(&path.symlink_metadata()?);
        }
        for (path, saved) in self.files.iter().filter(|(_, saved)| saved.stamp.is_folder()) {
            if let Some(original) = &saved.backup.original {
                fs::set_permissions(path, original.metadata.permissions())?;
            }
            saved.backup.copy_age(path)?;
        }
        Ok(())
    }
}

/// Moves all modification times in `root` to whole seconds in the past, in their present order.
/// An implementation that sees only whole seconds then finds the same files out of date as the
/// reference does, and no build has to wait for the next second.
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

/// Gives all files in `root` one modification time.
pub fn equalize_mtimes(root: &Path) -> Result<()> {
    let time = touch_time();
    files_in(root).iter().try_for_each(|(path, _)| restore_mtime(path, Some(time)))
}

/// Makes `file` newer than all that `spread_mtimes` has dated, and older than what is written next.
pub fn touch(file: &Path) -> Result<()> {
    restore_mtime(file, Some(touch_time()))
}

fn touch_time() -> Time {
    (clock::now() / SECOND - 2) * SECOND
}

/// Repositories are left out. A replayed action does not write there.
fn files_in(root: &Path) -> Vec<(PathBuf, Metadata)> {
    let entries = WalkDir::new(root).into_iter().filter_entry(|entry| entry.file_name() != ".git");
    let described = entries.flatten().filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some((entry.into_path(), metadata))
    });
    described.collect()
}
