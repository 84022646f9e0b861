//! Puts the recorded outputs of an action into a copy of a tree.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use super::history::FileState;
use crate::support::{cleanup, text};
use crate::trees::stamp::{Time, system_time};

/// A file, link or folder as an action left it.
pub struct Output<'a> {
    pub path: PathBuf,
    pub state: &'a FileState,
    /// The mtime to set, or `None` for the current time.
    pub modified: Option<Time>,
    /// The content of a regular file. It is `None` for anything else.
    pub content: Option<Content>,
}

pub enum Content {
    CopyOf(PathBuf),
    /// A copy that was made beforehand, on the same file system, and only has to be renamed.
    Staged(PathBuf),
}

/// Restores `outputs`, in which each folder must come before its contents. The files are written, and
/// get their mtimes, in the order of the list.
///
/// When the outputs were recorded, none of the folders in their paths was a symbolic link. If an
/// output's path now goes through a link, the output is skipped, because the link may lead out of the
/// copy.
pub fn restore(outputs: &[Output]) -> Result<()> {
    let failure = |output: &Output| format!("cannot restore {}", text::path(&output.path));
    let mut modes: BTreeMap<&Path, u32> = BTreeMap::new();
    for output in outputs.iter().rev().filter(|output| !output.is_behind_link()) {
        output.unlock_folder(&mut modes).with_context(|| failure(output))?;
        output.clear().with_context(|| failure(output))?;
    }
    for output in outputs.iter().filter(|output| !output.is_behind_link()) {
        output.write().with_context(|| failure(output))?;
        if let FileState::File { mode, .. } | FileState::Folder { mode } = output.state {
            modes.insert(&output.path, *mode);
        }
    }
    // Set the modes last, because a read-only mode on a folder would block the writes above.
    for (path, mode) in modes.into_iter().rev() {
        // `modes` also lists the folders that `unlock_folder` has made writable. Such a folder may have
        // been removed or replaced by a link since then.
        if !path.exists() || path.ancestors().any(Path::is_symlink) {
            continue;
        }
        fs::set_permissions(path, Permissions::from_mode(mode))
            .with_context(|| format!("cannot restore {}", text::path(path)))?;
    }
    Ok(())
}

impl Output<'_> {
    fn is_behind_link(&self) -> bool {
        self.path.ancestors().skip(1).any(Path::is_symlink)
    }

    /// Makes the output's folder writable if it is not, and then records the old mode in `modes` so
    /// that it can be put back.
    fn unlock_folder<'a>(&'a self, modes: &mut BTreeMap<&'a Path, u32>) -> io::Result<()> {
        const OWNER_MAY_WRITE: u32 = 0o200;
        if let Some(folder) = self.path.parent()
            && let Ok(metadata) = folder.metadata()
            && metadata.mode() & OWNER_MAY_WRITE == 0
        {
            modes.insert(folder, metadata.mode());
            fs::set_permissions(folder, Permissions::from_mode(metadata.mode() | OWNER_MAY_WRITE))?;
        }
        Ok(())
    }

    /// Removes whatever is at the output's path. An existing folder is kept if the output is a folder
    /// too.
    fn clear(&self) -> io::Result<()> {
        let Ok(present) = self.path.symlink_metadata() else { return Ok(()) };
        match (present.is_dir(), self.state) {
            (true, FileState::Folder { .. }) => Ok(()),
            (true, _) => cleanup::remove_tree(&self.path),
            (false, _) => fs::remove_file(&self.path),
        }
    }

    fn write(&self) -> Result<()> {
        if matches!(self.state, FileState::Absent | FileState::Unknown) {
            return Ok(());
        }
        // The parent folder may be missing. When actions are replayed in parallel, the action that
        // creates the folder may not have been replayed yet.
        if let Some(folder) = self.path.parent().filter(|folder| !folder.exists()) {
            fs::create_dir_all(folder)?;
        }
        match (self.state, &self.content) {
            (FileState::Link(target), _) => symlink(&target.0, &self.path)?,
            (_, Some(Content::CopyOf(file))) => drop(fs::copy(file, &self.path)?),
            (_, Some(Content::Staged(file))) => fs::rename(file, &self.path)?,
            (_, None) => fs::create_dir_all(&self.path)?,
        }
        restore_mtime(&self.path, self.modified)
    }
}

/// Sets the mtime of `path` to `modified`, or else to the current time. A symbolic link is not followed.
pub fn restore_mtime(path: &Path, modified: Option<Time>) -> Result<()> {
    let mtime = match modified {
        Some(time) => {
            NewMtime::At(system_time(time).context("a modification time is out of range")?)
        }
        None => NewMtime::Now,
    };
    Ok(set_mtime(path, mtime, Symlinks::DoNotFollow)?)
}
