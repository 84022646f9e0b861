//! Lists the files of a build folder, and reads the clock of its file system.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use super::record::is_unfinished_marker;
use crate::trees::copy::{self, MARKER};
use crate::trees::stamp::{Stamp, Time};

/// The folder for files that were outdated or in the way. They are moved here instead of being
/// deleted. Outside a git repository, we delete only files that we have copied from the tree.
pub const ASIDE: &str = ".mamtest-aside";
/// The name that a file has while it is being copied into the build folder. The function `now` also
/// creates a file of this name, to read the file system's clock.
pub const PARTIAL: &str = ".mamtest-partial";
/// The file whose mtime records when a killed build ended. If `mamtest` is killed, a watchdog process
/// kills the build and then writes this file.
pub const ENDED: &str = ".mamtest-ended";
/// The folder in which `deps --keep` stores what each action has read and written.
pub const ACTIONS: &str = ".mamtest-actions";

/// The metadata of each file in a build folder, keyed by its relative path.
pub type Contents = BTreeMap<PathBuf, Stamp>;

/// Lists everything below `folder`, except for mamtest's own files and nested build folders. Symbolic
/// links are not followed, so no listed file lies outside `folder`.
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

/// Returns the current time according to the file system of `folder`, by creating a file there. That
/// clock may be coarser than the system's, or may belong to a file server.
pub fn now(folder: &Path) -> Result<Time> {
    let probe = folder.join(PARTIAL);
    let _ = fs::remove_file(&probe);
    let file = fs::File::create_new(&probe).and_then(|file| file.metadata());
    let file = file.with_context(|| format!("cannot write in {}", folder.display()))?;
    fs::remove_file(&probe)?;
    Ok(Stamp::of(&file).changed)
}

/// Waits until the file system's clock has reached `earliest`, and returns the time that it then
/// shows.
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
