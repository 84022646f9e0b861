//! Moves what must give way to `.mamtest-aside`, since only what we have copied is ever removed.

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

/// The modification time of a folder that is out of date, but could not be removed.
pub const DATED_BACK: Time = SECOND;

impl BuildDir {
    /// Keeps a copy of a file that the user has edited, and that a build may overwrite.
    pub(super) fn back_up(&mut self, name: &Path) -> Result<()> {
        let (path, aside) = (self.path.join(name), self.free_name(name, "edits")?);
        fs::copy(&path, self.path.join(&aside)).with_context(|| complaint(&path))?;
        let (name, aside) = (text::path(name), self.shown(&aside));
        progress::warn(&format!(
            "a build may overwrite your {name}, so there is a copy in {aside}"
        ));
        Ok(())
    }

    /// Sets a file or a whole folder aside, with a warning for each file that is not a product.
    ///
    /// A folder moves file by file, because overlayfs cannot rename one of a lower layer.
    pub(super) fn set_aside(&mut self, name: &Path) -> Result<()> {
        let entries = WalkDir::new(self.path.join(name)).follow_root_links(false);
        let entries = entries.contents_first(true).into_iter();
        for entry in entries.collect::<walkdir::Result<Vec<walkdir::DirEntry>>>()? {
            let name = entry.path().strip_prefix(&self.path)?;
            if entry.file_type().is_dir() {
                make_folder_writable(entry.path());
                fs::remove_dir(entry.path()).with_context(|| complaint(entry.path()))?;
                self.record.made.remove(name);
                self.record.ledger.users_files.remove(name);
            } else {
                self.set_file_aside(name)?;
            }
        }
        Ok(())
    }

    /// Sets the files among `names` aside, and removes the folders that are then empty. Returns how
    /// many files. Any other of the folders is dated back, since it may be a target that now lacks files.
    pub(super) fn discard_products<'a>(
        &mut self,
        names: impl DoubleEndedIterator<Item = &'a PathBuf>,
        contents: &mut Contents,
    ) -> Result<usize> {
        let mut count = 0;
        for name in names.rev() {
            let (Some(stamp), path) = (contents.get(name), self.path.join(name)) else { continue };
            if stamp.is_folder() {
                make_folder_writable(&path);
                if fs::remove_dir(&path).is_err() {
                    date_back(&path)?;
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
        let is_product = self.record.made.remove(name);
        let aside = self.free_name(name, if is_product { "products" } else { "edits" })?;
        let new_path = self.path.join(&aside);
        make_folder_writable(&path);
        fs::rename(&path, &new_path).with_context(|| complaint(&path))?;
        self.record.ledger.users_files.remove(name);
        match Stamp::at(&new_path) {
            Some(stamp) if is_product => {
                self.record.ledger.aside.insert(StoredPath(aside), stamp.fingerprint());
            }
            _ => {
                self.record.ledger.aside.remove(aside.as_path());
                let (name, aside) = (text::path(name), self.shown(&aside));
                progress::warn(&format!(
                    "the copy's {name} was neither the tree's nor a build's, and is now {aside}"
                ));
            }
        }
        Ok(())
    }

    /// A name for `name` below `kind` in the folder for what is set aside. The name is free, or
    /// holds an earlier product that nobody has touched. Any other file there makes it a numbered one.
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
                let is_earlier_product = earlier.is_some_and(|earlier| earlier.matches(&stamp));
                let is_usable = if is_last { is_earlier_product } else { stamp.is_folder() };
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

/// Makes a folder older than any prerequisite.
pub fn date_back(folder: &Path) -> Result<()> {
    let mtime = UNIX_EPOCH + Duration::from_nanos(DATED_BACK as u64);
    Ok(set_mtime(folder, NewMtime::At(mtime), Symlinks::Follow)?)
}

/// Lets us add and remove files beside `file`. A build may have made its folder read-only.
pub fn make_folder_writable(file: &Path) {
    const OWNER_MAY_WRITE: u32 = 0o200;
    let Some(folder) = file.parent() else { return };
    let Ok(mode) = folder.metadata().map(|folder| folder.permissions().mode()) else { return };
    if mode & OWNER_MAY_WRITE == 0 {
        // If this fails, so does the next step, whose error says more.
        let _ = fs::set_permissions(folder, fs::Permissions::from_mode(mode | OWNER_MAY_WRITE));
    }
}

fn complaint(path: &Path) -> String {
    format!("cannot set {} aside", path.display())
}
