//! The files of a build folder, its clock, and the place where files are set aside.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use super::record::{NEXT_MARKER, Stamp, Time};
use crate::trees::copy::{self, MARKER};

/// Holds what had to give way, since only what we have copied is ever removed.
pub const ASIDE: &str = ".mamtest-aside";
/// A file that is being copied, or that tells the time.
pub const PARTIAL: &str = ".mamtest-partial";
/// Its age is the end of a build that has outlived its `mamtest`.
pub const ENDED: &str = ".mamtest-ended";
/// What `deps --keep` knows of each action.
pub const ACTIONS: &str = ".mamtest-actions";

pub type Contents = BTreeMap<PathBuf, Stamp>;

/// All in `folder` but our own files and other build folders. No link is followed, so nothing that
/// is listed lies outside.
pub fn contents(folder: &Path) -> Contents {
    let is_ours = |entry: &DirEntry| {
        let names = [MARKER, NEXT_MARKER, ASIDE, PARTIAL, ENDED, ACTIONS];
        entry.depth() == 1 && names.iter().any(|name| entry.file_name() == *name)
    };
    let is_other_copy = |entry: &DirEntry| {
        entry.depth() > 0 && entry.file_type().is_dir() && copy::is_build_dir(entry.path())
    };
    let entries = WalkDir::new(folder).into_iter();
    let described =
        entries.filter_entry(|entry| !is_ours(entry) && !is_other_copy(entry)).flatten();
    let described = described.filter_map(|entry| {
        Some((
            entry.path().strip_prefix(folder).ok()?.to_owned(),
            Stamp::of(&entry.metadata().ok()?),
        ))
    });
    described.collect()
}

/// By the clock that dates the files, which may be coarse, or a file server's.
pub fn now(folder: &Path) -> Result<Time> {
    let probe = folder.join(PARTIAL);
    let _ = fs::remove_file(&probe);
    let file = fs::File::create_new(&probe).and_then(|file| file.metadata());
    let file = file.with_context(|| format!("cannot write in {}", folder.display()))?;
    fs::remove_file(&probe)?;
    Ok(Stamp::of(&file).changed)
}

/// Returns the time, once that is `earliest` or later.
pub fn wait_until(folder: &Path, earliest: Time) -> Result<Time> {
    loop {
        match now(folder)? {
            now if now >= earliest => return Ok(now),
            now => thread::sleep(Duration::from_nanos(
                (earliest - now).clamp(1_000_000, 50_000_000) as u64,
            )),
        }
    }
}

/// A product takes the place of one that was set aside before. Any other file gets a new name.
pub fn set_aside(folder: &Path, name: &Path, is_product: bool) -> Result<PathBuf> {
    let mut aside = folder.join(ASIDE).join(if is_product { "products" } else { "edits" });
    let mut parts = name.iter().peekable();
    while let Some(part) = parts.next() {
        fs::create_dir_all(&aside)?;
        aside.push(part);
        let is_last = parts.peek().is_none();
        let is_in_the_way = |file: fs::Metadata| match is_last {
            true => !is_product || file.is_dir() || folder.join(name).is_dir(),
            false => !file.is_dir(),
        };
        for number in 1.. {
            if !aside.symlink_metadata().is_ok_and(is_in_the_way) {
                break;
            }
            let mut numbered = part.to_owned();
            numbered.push(format!("~{number}"));
            aside.set_file_name(numbered);
        }
    }
    let from = folder.join(name);
    fs::rename(&from, &aside).with_context(|| format!("cannot set {} aside", from.display()))?;
    Ok(aside)
}

/// Sets the files among `names` aside, and removes the folders that are then empty. Returns how many
/// files. Any other of the folders is dated back, since it may be a target that now lacks files.
pub fn discard_products<'a>(
    folder: &Path,
    names: impl DoubleEndedIterator<Item = &'a PathBuf>,
    contents: &mut Contents,
) -> Result<usize> {
    let mut count = 0;
    for name in names.rev() {
        let (Some(stamp), path) = (contents.get(name), folder.join(name)) else { continue };
        if !stamp.is_folder() {
            set_aside(folder, name, true)?;
            count += 1;
        } else if fs::remove_dir(&path).is_err() {
            fs::File::open(&path)?.set_modified(std::time::UNIX_EPOCH + Duration::from_secs(1))?;
            continue;
        }
        contents.remove(name);
    }
    Ok(count)
}
