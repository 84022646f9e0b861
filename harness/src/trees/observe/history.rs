//! What each action of a build has read and written, and a copy of what it has written.
//!
//! `--keep` stores it, as `record.json` beside the folder `files`, whose names are digests.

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

/// Names are relative to the copy.
#[derive(Default, Deserialize, Serialize)]
pub struct ActionHistory {
    /// Each once, since many actions read the same headers.
    pub accesses: IndexSet<Access>,
    /// By a digest of the action's folder, target and code, and of what it takes from the environment.
    pub actions: BTreeMap<String, Vec<PastAction>>,
    /// For each file, how many actions had begun when it first existed.
    pub births: BTreeMap<StoredPath, usize>,
    /// The symbolic links, each with its target.
    pub links: BTreeSet<(StoredPath, StoredPath)>,
}

#[derive(Deserialize, Serialize)]
pub struct PastAction {
    /// It was the Nth to begin, from 1.
    pub number: usize,
    /// Indices of `History::accesses`: the folders, and then the files in the order of their ages.
    pub accesses: Vec<usize>,
}

#[derive(Clone, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub struct Access {
    pub name: StoredPath,
    pub usage: FileUsage,
    pub before: FileState,
    /// If the action has changed the file.
    pub after: Option<(FileState, RecordedAge)>,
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
    /// Such as a FIFO, or a file that cannot be read.
    Unknown,
}

#[derive(Clone, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub enum RecordedAge {
    Now,
    /// As `cp -p` gives.
    AsFile(StoredPath),
    Fixed(Time),
}

#[derive(Deserialize, Serialize)]
struct Stored<T> {
    format: u32,
    /// The history of the latest build, which may have failed.
    history: T,
    /// After a failure, the histories of the builds before it, back to one that has succeeded.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<T>,
}

/// The folder that holds a history.
pub struct Store(pub PathBuf);

impl Store {
    /// Returns the latest history first. A damaged record only costs a whole build.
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

    /// Also removes the files that `histories` do not need.
    pub fn write(&self, histories: &[ActionHistory]) -> Result<()> {
        let Some((history, earlier)) = histories.split_first() else { return Ok(()) };
        fs::create_dir_all(&self.0)?;
        let stored = Stored { format: FORMAT, history, earlier: earlier.iter().collect() };
        saving::save(&self.0.join(RECORD), &serde_json::to_vec(&stored)?, FileKind::ANY)?;
        let accesses = histories.iter().flat_map(|history| &history.accesses);
        let outputs = accesses.filter_map(|access| access.after.as_ref());
        self.keep_only(outputs.map(|(state, _)| state))
    }

    /// Removes the copies that none of `states` needs.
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

    /// Whether `state` can be restored. A damaged copy is removed, to make room for a sound one.
    pub fn has(&self, state: &FileState) -> bool {
        let (FileState::File { digest, .. }, Some(copy)) = (state, self.file_for(state)) else {
            return *state != FileState::Unknown;
        };
        let found = copy.metadata().and_then(|metadata| digest_of(&copy, &Stamp::of(&metadata)));
        let is_sound = found.is_ok_and(|found| found == *digest);
        if !is_sound {
            let _ = fs::remove_file(copy);
        }
        is_sound
    }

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
