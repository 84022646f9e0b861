//! The *history* of a build: what each action has read and written, together with a copy of each file
//! that an action has written.
//!
//! `deps --keep` stores the history as `record.json`. The copies are in the folder `files`, next to
//! `record.json`. Each copy is named after the hash of its content.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::usage::FileUsage;
use crate::support::saving::{self, FileKind};
use crate::support::{progress, text};
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of};

const FORMAT: u32 = 1;
const RECORD: &str = "record.json";
const FILES: &str = "files";

/// The history of one build. File names are relative to the copy of the tree.
#[derive(Default, Deserialize, Serialize)]
pub struct ActionHistory {
    /// The accesses of all actions. Each distinct access is stored once, because many actions read
    /// the same headers.
    pub accesses: IndexSet<Access>,
    /// The actions that succeeded. The key is a hash of the action's folder, target and code, of the
    /// environment variables that the code names, and of the build's settings.
    pub actions: BTreeMap<String, Vec<PastAction>>,
    /// For each file, when it first appeared. The time is given as the number of actions that had
    /// started by then.
    pub births: BTreeMap<StoredPath, usize>,
    /// The symbolic links, each with its target.
    pub links: BTreeSet<(StoredPath, StoredPath)>,
}

#[derive(Deserialize, Serialize)]
pub struct PastAction {
    /// The position of this action in the order in which actions started, counted from 1.
    pub number: usize,
    /// Indices into `ActionHistory::accesses`. The folders come first, and then the files from the
    /// oldest mtime to the newest.
    pub accesses: Vec<usize>,
}

/// What one action did to one file or folder.
#[derive(Clone, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub struct Access {
    pub name: StoredPath,
    pub usage: FileUsage,
    pub before: FileState,
    /// The new state and mtime of the file, if the action has changed it.
    pub after: Option<(FileState, RecordedMtime)>,
}

#[derive(Clone, Default, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub enum FileState {
    #[default]
    Absent,
    Folder {
        mode: u32,
    },
    Link(StoredPath),
    File {
        digest: String,
        mode: u32,
    },
    /// The state cannot be recorded, as for a FIFO or an unreadable file.
    Unknown,
}

/// The mtime to give an output when it is restored.
#[derive(Clone, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub enum RecordedMtime {
    /// The current time, as for a file that the action wrote in the normal way.
    Now,
    /// The mtime of another file, as after `cp -p`.
    AsFile(StoredPath),
    /// A fixed time, as after `touch -t`.
    Fixed(Time),
}

/// The content of `record.json`.
#[derive(Deserialize, Serialize)]
struct Stored<T> {
    format: u32,
    /// The history of the latest build, which may have failed.
    history: T,
    /// If the latest build failed, the histories of the builds before it, back to the last one that
    /// succeeded.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<T>,
}

/// The folder that holds the stored histories and the copies of outputs.
pub struct Store(pub PathBuf);

impl Store {
    /// Returns the stored histories, the latest first. A damaged `record.json` is not an error: it
    /// gives a warning and no histories, so every action runs again.
    pub fn read(&self) -> Result<Vec<ActionHistory>> {
        let file = self.0.join(RECORD);
        let content = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Vec::new());
            }
            content => content.with_context(|| format!("cannot read {}", text::path(&file)))?,
        };
        if let Ok(Stored { format: FORMAT, history, earlier }) = serde_json::from_slice(&content) {
            return Ok([history].into_iter().chain(earlier).collect());
        }
        let any: Option<Stored<serde::de::IgnoredAny>> = serde_json::from_slice(&content).ok();
        let format = any.map_or(FORMAT, |stored| stored.format);
        ensure!(
            format == FORMAT,
            "{}:1: format {format} is not known to this release, which reads {FORMAT}",
            text::path(&file)
        );
        progress::warn(&format!("{} is damaged, so every action runs", text::path(&file)));
        Ok(Vec::new())
    }

    /// Stores `histories`, the latest first, and removes the copies of outputs that they do not refer
    /// to.
    pub fn write(&self, histories: &[ActionHistory]) -> Result<()> {
        let Some((history, earlier)) = histories.split_first() else { return Ok(()) };
        fs::create_dir_all(&self.0)?;
        let stored = Stored { format: FORMAT, history, earlier: earlier.iter().collect() };
        saving::save(&self.0.join(RECORD), &serde_json::to_vec(&stored)?, FileKind::ANY)?;
        let accesses = histories.iter().flat_map(|history| &history.accesses);
        let outputs = accesses.filter_map(|access| access.after.as_ref());
        self.keep_only(outputs.map(|(state, _)| state))
    }

    /// Removes every stored copy of an output that none of `states` refers to.
    pub fn keep_only<'a>(&self, states: impl Iterator<Item = &'a FileState>) -> Result<()> {
        let needed: HashSet<PathBuf> = states.filter_map(|state| self.file_for(state)).collect();
        for entry in fs::read_dir(self.0.join(FILES)).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let is_digest =
                name.len() == 64 && name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit);
            if is_digest && !needed.contains(&entry.path()) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    pub fn file_for(&self, state: &FileState) -> Option<PathBuf> {
        let FileState::File { digest, .. } = state else { return None };
        Some(self.0.join(FILES).join(digest))
    }

    /// Whether a file can be restored to `state`. For a regular file, that needs a stored copy of its
    /// content. If the copy does not match its hash, it is removed, so that `save` can store a good
    /// one.
    pub fn has(&self, state: &FileState) -> bool {
        let (FileState::File { digest, .. }, Some(copy)) = (state, self.file_for(state)) else {
            return *state != FileState::Unknown;
        };
        let found = copy.metadata().and_then(|metadata| digest_of(&copy, &Stamp::of(&metadata)));
        let is_intact = found.is_ok_and(|found| found == *digest);
        if !is_intact {
            let _ = fs::remove_file(copy);
        }
        is_intact
    }

    /// Stores a copy of `file`, whose state is `state`, unless a copy with the same hash is already
    /// stored.
    pub fn save(&self, file: &Path, state: &FileState) -> Result<()> {
        let Some(copy) = self.file_for(state).filter(|copy| !copy.exists()) else { return Ok(()) };
        let next = self.0.join("next");
        fs::create_dir_all(self.0.join(FILES))
            .and_then(|()| fs::copy(file, &next))
            .and_then(|_| fs::set_permissions(&next, Permissions::from_mode(0o600)))
            .and_then(|()| fs::rename(&next, &copy))
            .with_context(|| format!("cannot keep a copy of {}", text::path(file)))
    }
}
