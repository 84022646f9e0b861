//! What one file of a copy is made from.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use crate::support::suspension;

pub struct Source {
    pub kind: FileKind,
    /// The user's file that it stands for, if there is one.
    pub original: Option<Original>,
}

pub struct Original {
    pub path: PathBuf,
    /// As it was before any of it was copied.
    pub metadata: Metadata,
}

pub enum FileKind {
    Folder,
    /// With the content, mode and age of the original.
    File,
    Link(PathBuf),
    Fifo,
    /// A file with content of ours.
    Text(Vec<u8>),
}

impl Source {
    /// The original as it is. A socket or a device is not copied.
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

    pub fn ours(kind: FileKind) -> Source {
        Source { kind, original: None }
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.kind, FileKind::Folder)
    }

    /// The content of a file.
    pub fn read(&self) -> Option<Vec<u8>> {
        match &self.kind {
            FileKind::Text(text) => Some(text.clone()),
            FileKind::File => fs::read(&self.original.as_ref()?.path).ok(),
            _ => None,
        }
    }

    /// Nothing may be at `path` yet.
    pub fn write(&self, path: &Path) -> Result<()> {
        match (&self.kind, &self.original) {
            (FileKind::Folder, _) => fs::create_dir(path)?,
            (FileKind::Link(target), _) => symlink(target, path)?,
            (FileKind::Text(text), _) => fs::write(path, text)?,
            (FileKind::File, Some(original)) => {
                fs::copy(&original.path, path)?;
                self.copy_age(path)?;
            }
            (FileKind::File, None) => fs::write(path, "")?,
            (FileKind::Fifo, _) => {
                // Not every system has the call in the library that we use.
                let status = suspension::prepare(Command::new("mkfifo").arg(path)).status()?;
                ensure!(status.success(), "mkfifo failed");
            }
        }
        Ok(())
    }

    /// For a file, or for a folder that has been filled.
    pub fn copy_age(&self, path: &Path) -> Result<()> {
        match &self.original {
            Some(original) => {
                Ok(set_mtime(path, NewMtime::At(original.metadata.modified()?), Symlinks::Follow)?)
            }
            None => Ok(()),
        }
    }

    /// What to say if [`Source::write`] fails.
    pub fn complaint(&self, path: &Path) -> String {
        match &self.original {
            Some(original) => format!("cannot copy {}", original.path.display()),
            None => format!("cannot write {}", path.display()),
        }
    }
}
