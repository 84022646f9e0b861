//! Copies a user's tree, and notes what is in a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use walkdir::{DirEntry, WalkDir};

use crate::cleanup;

/// Keeps modes and ages, since a build goes by them. `skipped` is our own folder, which may lie inside.
pub fn copy_tree(from: &Path, to: &Path, skipped: &Path) -> Result<()> {
    let mut folders = Vec::new();
    for entry in WalkDir::new(from).into_iter().filter_entry(|entry| entry.path() != skipped) {
        cleanup::check_not_interrupted()?;
        let entry = entry?;
        let copy = to.join(entry.path().strip_prefix(from)?);
        copy_entry(&entry, &copy, from, to)
            .with_context(|| format!("cannot copy {}", entry.path().display()))?;
        if entry.file_type().is_dir() {
            folders.push((copy, entry.metadata()?.modified()?));
        }
    }
    folders.into_iter().try_for_each(|(folder, age)| Ok(File::open(folder)?.set_modified(age)?))
}

fn copy_entry(entry: &DirEntry, copy: &Path, from: &Path, to: &Path) -> Result<()> {
    let kind = entry.file_type();
    if kind.is_dir() {
        fs::create_dir(copy)?;
    } else if kind.is_symlink() {
        // A link into the user's tree would let the build write there, and one out of it would dangle.
        let target = fs::read_link(entry.path())?;
        let real = entry.path().canonicalize().unwrap_or_else(|_| target.clone());
        match real.strip_prefix(from) {
            Ok(inside) if target.is_absolute() => symlink(to.join(inside), copy)?,
            Ok(_) => symlink(target, copy)?,
            Err(_) => symlink(real, copy)?,
        }
    } else if kind.is_file() {
        fs::copy(entry.path(), copy)?;
        File::open(copy)?.set_modified(entry.metadata()?.modified()?)?;
    } else if kind.is_fifo() {
        // Not every system has the call in the library that we use.
        ensure!(Command::new("mkfifo").arg(copy).status()?.success(), "mkfifo failed");
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Folder,
    Link(PathBuf),
    File { digest: [u8; 32], is_executable: bool },
    Other,
}

#[derive(Debug, Default)]
pub struct Snapshot(BTreeMap<PathBuf, Content>);

impl Snapshot {
    pub fn of(root: &Path) -> Snapshot {
        let entries = WalkDir::new(root).min_depth(1).into_iter().flatten();
        let named = entries.filter_map(|entry| {
            Some((
                entry.path().strip_prefix(root).ok()?.to_owned(),
                content_of(&entry).unwrap_or(Content::Other),
            ))
        });
        Snapshot(named.collect())
    }

    pub fn get(&self, file: &Path) -> Option<&Content> {
        self.0.get(file)
    }

    pub fn differences(&self, other: &Snapshot) -> BTreeSet<PathBuf> {
        self.0
            .keys()
            .chain(other.0.keys())
            .filter(|file| self.get(file) != other.get(file))
            .cloned()
            .collect()
    }
}

fn content_of(entry: &DirEntry) -> io::Result<Content> {
    let kind = entry.file_type();
    Ok(if kind.is_dir() {
        Content::Folder
    } else if kind.is_symlink() {
        Content::Link(fs::read_link(entry.path())?)
    } else if kind.is_file() {
        let (mut file, mut hasher) = (File::open(entry.path())?, Sha256::new());
        io::copy(&mut file, &mut hasher)?;
        Content::File {
            digest: hasher.finalize().into(),
            is_executable: file.metadata()?.permissions().mode() & 0o100 != 0,
        }
    } else {
        Content::Other
    })
}
