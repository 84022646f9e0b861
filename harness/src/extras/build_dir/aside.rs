//! Sets files aside, which means moving them to the folder `.mamtest-aside` instead of deleting them.
//! This is done to outdated outputs, and to a user's file that is in the way. We delete a file only if
//! we have put it in the build folder ourselves, or if it is inside a git directory of the copy.

use std::fs::{self};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use walkdir::WalkDir;

use super::folder::{ASIDE, Contents};
use super::open::BuildDir;
use crate::support::{progress, text};
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time};

/// An mtime of one second after the start of 1970. An outdated folder that cannot be removed gets this
/// mtime, so that the action which makes the folder runs again.
pub const ANCIENT_MTIME: Time = SECOND;

impl BuildDir {
    /// Backs up a file that the user has edited, because a build may overwrite it.
    pub(super) fn back_up(&mut self, name: &Path) -> Result<()> {
        let path = self.path.join(name);
        let aside = self.free_name(name, "edits")?;
        fs::copy(&path, self.path.join(&aside)).with_context(|| error_context(&path))?;
        let name = text::path(name);
        let aside = self.shown(&aside);
        progress::warn(&format!(
            "a build may overwrite your {name}, so there is a copy in {aside}"
        ));
        Ok(())
    }

    /// Moves a file or a whole folder to `.mamtest-aside`, and warns about each file that is not an
    /// output of a build.
    ///
    /// A folder is moved file by file, because overlayfs cannot rename a folder of a lower layer.
    pub(super) fn set_aside(&mut self, name: &Path) -> Result<()> {
        let entries = WalkDir::new(self.path.join(name)).follow_root_links(false);
        let entries = entries.contents_first(true).into_iter();
        for entry in entries.collect::<walkdir::Result<Vec<walkdir::DirEntry>>>()? {
            let name = entry.path().strip_prefix(&self.path)?;
            if entry.file_type().is_dir() {
                make_folder_writable(entry.path());
                fs::remove_dir(entry.path()).with_context(|| error_context(entry.path()))?;
                self.record.made.remove(name);
                self.record.ledger.users_files.remove(name);
            } else {
                self.set_file_aside(name)?;
            }
        }
        Ok(())
    }

    /// Moves the files among `names` to `.mamtest-aside`, and removes the folders among `names` that
    /// are then empty. Returns the number of files that were moved.
    ///
    /// A folder that is not empty stays, but gets a very old mtime. The folder may be the target of an
    /// action, and that action must run again to replace the files that were moved.
    pub(super) fn discard_outputs<'a>(
        &mut self,
        names: impl DoubleEndedIterator<Item = &'a PathBuf>,
        contents: &mut Contents,
    ) -> Result<usize> {
        let mut count = 0;
        for name in names.rev() {
            let Some(stamp) = contents.get(name) else { continue };
            let path = self.path.join(name);
            if stamp.is_folder() {
                make_folder_writable(&path);
                if fs::remove_dir(&path).is_err() {
                    set_ancient_mtime(&path)?;
                    continue;
                }
            } else {
                self.set_file_aside(name)?;
                count += 1;
            }
            contents.remove(name);
        }
        Ok(count)
    }

    fn set_file_aside(&mut self, name: &Path) -> Result<()> {
        let path = self.path.join(name);
        let is_output = self.record.made.remove(name);
        let aside = self.free_name(name, if is_output { "products" } else { "edits" })?;
        let new_path = self.path.join(&aside);
        make_folder_writable(&path);
        fs::rename(&path, &new_path).with_context(|| error_context(&path))?;
        self.record.ledger.users_files.remove(name);
        match Stamp::at(&new_path) {
            Some(stamp) if is_output => {
                self.record.ledger.aside.insert(StoredPath(aside), stamp.fingerprint());
            }
            _ => {
                self.record.ledger.aside.remove(aside.as_path());
                let name = text::path(name);
                let aside = self.shown(&aside);
                progress::warn(&format!(
                    "the copy's {name} was neither the tree's nor a build's, and is now {aside}"
                ));
            }
        }
        Ok(())
    }

    /// Chooses the path `.mamtest-aside/KIND/NAME` to which the file `name` can be moved, and creates
    /// its parent folders.
    ///
    /// The path is either unused, or holds an output that we set aside earlier. Such an output may be
    /// overwritten if nobody has changed it since. If any other file is in the way, that part of the
    /// path gets a suffix such as `~1`.
    fn free_name(&self, name: &Path, kind: &str) -> Result<PathBuf> {
        let mut aside = PathBuf::from(ASIDE);
        let mut parts = Path::new(kind).iter().chain(name).peekable();
        while let Some(part) = parts.next() {
            fs::create_dir_all(self.path.join(&aside))?;
            aside.push(part);
            let is_last = parts.peek().is_none();
            for number in 1.. {
                let Some(stamp) = Stamp::at(&self.path.join(&aside)) else { break };
                let earlier = self.record.ledger.aside.get(aside.as_path());
                let is_earlier_output = earlier.is_some_and(|earlier| earlier.matches(&stamp));
                let is_usable = if is_last { is_earlier_output } else { stamp.is_folder() };
                if is_usable {
                    break;
                }
                let mut numbered = part.to_owned();
                numbered.push(format!("~{number}"));
                aside.set_file_name(numbered);
            }
        }
        Ok(aside)
    }
}

/// Gives `folder` an mtime older than that of any prerequisite, so that its action is due.
pub fn set_ancient_mtime(folder: &Path) -> Result<()> {
    let mtime = UNIX_EPOCH + Duration::from_nanos(ANCIENT_MTIME as u64);
    Ok(set_mtime(folder, NewMtime::At(mtime), Symlinks::Follow)?)
}

/// Makes the folder that contains `file` writable, because a build may have made it read-only.
pub fn make_folder_writable(file: &Path) {
    const OWNER_MAY_WRITE: u32 = 0o200;
    let Some(folder) = file.parent() else { return };
    let Ok(mode) = folder.metadata().map(|folder| folder.permissions().mode()) else { return };
    if mode & OWNER_MAY_WRITE == 0 {
        // An error is ignored here. The caller's next step then fails with a more useful message.
        let _ = fs::set_permissions(folder, fs::Permissions::from_mode(mode | OWNER_MAY_WRITE));
    }
}

fn error_context(path: &Path) -> String {
    format!("cannot set {} aside", path.display())
}
