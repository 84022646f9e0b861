//! Describes one file, folder or link that the copy of a tree will contain, and creates it in the copy.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use crate::support::suspension;

pub struct Source {
    pub kind: FileKind,
    /// The user's file that this entry copies or replaces. It is `None` if `mamtest` adds the entry.
    pub original: Option<Original>,
}

pub struct Original {
    pub path: PathBuf,
    /// The file's metadata from when we listed the tree, which was before its content was copied.
    pub metadata: Metadata,
}

pub enum FileKind {
    Folder,
    /// A regular file with the content, mode and mtime of the original.
    File,
    Link(PathBuf),
    Fifo,
    /// A regular file whose content `mamtest` supplies.
    Text(Vec<u8>),
}

impl Source {
    /// Returns the source for an unchanged copy of `path`. Returns `None` for a socket or a device,
    /// which is not copied.
    pub fn of(path: PathBuf, metadata: Metadata) -> Result<Option<Source>> {
        let kind = match metadata.file_type() {
            kind if kind.is_dir() => FileKind::Folder,
            kind if kind.is_file() => FileKind::File,
            kind if kind.is_symlink() => FileKind::Link(fs::read_link(&path)?),
            kind if kind.is_fifo() => FileKind::Fifo,
            _ => return Ok(None),
        };
        Ok(Some(Source { kind, original: Some(Original { path, metadata }) }))
    }

    /// Returns the source for an entry that `mamtest` adds to the copy.
    pub fn ours(kind: FileKind) -> Source {
        Source { kind, original: None }
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.kind, FileKind::Folder)
    }

    /// Returns the content that a regular file will have in the copy.
    pub fn read(&self) -> Option<Vec<u8>> {
        match &self.kind {
            FileKind::Text(text) => Some(text.clone()),
            FileKind::File => fs::read(&self.original.as_ref()?.path).ok(),
            _ => None,
        }
    }

    /// Creates the file, folder or link at `path`, which must not exist yet.
    pub fn write(&self, path: &Path) -> Result<()> {
        match (&self.kind, &self.original) {
            (FileKind::Folder, _) => fs::create_dir(path)?,
            (FileKind::Link(target), _) => symlink(target, path)?,
            (FileKind::Text(text), _) => fs::write(path, text)?,
            (FileKind::File, Some(original)) => {
                fs::copy(&original.path, path)?;
                self.copy_mtime(path)?;
            }
            (FileKind::File, None) => fs::write(path, "")?,
            (FileKind::Fifo, _) => {
                // rustix does not offer a call to make a FIFO on every system, so run the command.
                let status = suspension::prepare(Command::new("mkfifo").arg(path)).status()?;
                ensure!(status.success(), "mkfifo failed");
            }
        }
        Ok(())
    }

    /// Gives `path` the mtime of the original. For a folder, call this after its contents are
    /// written.
    pub fn copy_mtime(&self, path: &Path) -> Result<()> {
        match &self.original {
            Some(original) => {
                Ok(set_mtime(path, NewMtime::At(original.metadata.modified()?), Symlinks::Follow)?)
            }
            None => Ok(()),
        }
    }

    /// Returns the error message for a failure of [`Source::write`].
    pub fn write_error(&self, path: &Path) -> String {
        match &self.original {
            Some(original) => format!("cannot copy {}", original.path.display()),
            None => format!("cannot write {}", path.display()),
        }
    }
}
