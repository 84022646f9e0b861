//! The files of a build folder, and its clock.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use super::record::is_unfinished_marker;
use crate::trees::copy::{self, MARKER};
use crate::trees::stamp::{Stamp, Time};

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
        let names = [MARKER, ASIDE, PARTIAL, ENDED, ACTIONS];
        let name = entry.file_name();
        entry.depth() == 1 && (names.iter().any(|ours| name == *ours) || is_unfinished_marker(name))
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
