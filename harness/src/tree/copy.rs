//! Copies a user's tree.

use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use walkdir::{DirEntry, WalkDir};

use crate::cleanup;

/// Keeps ages and the modes of files, since a build goes by them.
/// `skipped` is our own folder, which may lie inside.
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
        // A link that leaves the tree would dangle in the copy, or let the build write in the original.
        let target = fs::read_link(entry.path())?;
        let real = resolved(&entry.path().with_file_name("").join(&target));
        match real.strip_prefix(from) {
            _ if stays_inside(&target, entry.depth()) => symlink(target, copy)?,
            Ok(inside) => symlink(to.join(inside), copy)?,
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

/// Whether `target` never climbs above the root, from a link that lies `depth` below it.
fn stays_inside(target: &Path, depth: usize) -> bool {
    let step = |depth: usize, part: Component| match part {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        Component::RootDir | Component::Prefix(_) => None,
    };
    target.components().try_fold(depth - 1, step).is_some()
}

/// Without links, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let real = path
        .ancestors()
        .find_map(|start| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?)));
    real.map_or(path.to_owned(), |real| real.components().collect())
}
