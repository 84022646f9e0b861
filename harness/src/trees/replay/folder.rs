//! The folder that `--replay` names.
//!
//! The marker is written first, and claims the folder. The index is written last, in one move, and
//! its first line is a digest of the rest. So an interrupted or damaged recording is never trusted.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;

use super::recording::{Origin, Recording};
use crate::support::saving::{self, FileKind};
use crate::support::text;
use crate::trees::copy::{RECORDING_INDEX, RECORDING_MARKER, is_recording};
use crate::trees::lock::lock;
use crate::trees::observe::history::{FileState, Store};
use crate::trees::stamp::digest_of_bytes;

const FORMAT: u32 = 1;

/// It is locked against other commands for as long as this value lives.
pub struct RecordingFolder {
    path: PathBuf,
    /// As the user has named it.
    pub shown: String,
    _lock: File,
}

impl RecordingFolder {
    /// `given` must be new, empty or a recording.
    pub fn open(given: &Path) -> Result<RecordingFolder> {
        let shown = text::path(given);
        let failure = || format!("cannot keep a recording in {shown}");
        fs::create_dir_all(given).with_context(failure)?;
        let path = given.canonicalize().with_context(failure)?;
        let lock = lock(given).with_context(failure)?;
        let mut entries = fs::read_dir(&path).with_context(failure)?.flatten();
        let is_empty = entries.all(|entry| saving::is_temporary(&entry.file_name()));
        ensure!(
            is_empty || is_recording(&path),
            "{}: it is neither new, nor empty, nor a recording",
            failure()
        );
        let folder = RecordingFolder { path, shown, _lock: lock };
        if is_empty {
            folder.clear()?;
        }
        if let Some(format) = folder.format() {
            ensure!(
                format == FORMAT,
                "{}:1: format {format} is not known to this release, which reads {FORMAT}",
                text::path(given.join(RECORDING_MARKER))
            );
        }
        Ok(folder)
    }

    fn format(&self) -> Option<u32> {
        let marker = fs::read(self.path.join(RECORDING_MARKER)).ok()?;
        let line = text::clean_lines(&marker).ok()?.into_iter().next()?;
        line.strip_prefix(b"format ")?.to_str().ok()?.parse().ok()
    }

    pub fn store(&self) -> Store {
        Store(self.path.join("store"))
    }

    /// Returns the recording, or else why there is none to use.
    pub fn read(&self, origin: &Origin) -> Result<Recording, &'static str> {
        const DAMAGED: &str = "is damaged";
        let index = fs::read(self.path.join(RECORDING_INDEX));
        let index = index.map_err(|_| "holds no complete recording")?;
        let (digest, json) = index.split_once_str("\n").ok_or(DAMAGED)?;
        let json = json.trim_ascii();
        if self.format().is_none() || digest.trim_ascii() != digest_of_bytes(json).as_bytes() {
            return Err(DAMAGED);
        }
        let recording: Recording = serde_json::from_slice(json).map_err(|_| DAMAGED)?;
        if recording.origin.tree != origin.tree {
            return Err("is a recording of another tree");
        }
        if recording.origin != *origin {
            return Err("is a recording of another command or edition");
        }
        let states: HashSet<&FileState> =
            recording.all_outputs().map(|output| &output.state).collect();
        let store = self.store();
        if !states.into_iter().all(|state| store.has(state)) {
            return Err(DAMAGED);
        }
        Ok(recording)
    }

    /// Removes the recording, but leaves the folder marked. Files of the user's stay.
    pub fn clear(&self) -> Result<()> {
        let failure = || format!("cannot write in {}", self.shown);
        let marker = format!("format {FORMAT}\n");
        saving::save(&self.path.join(RECORDING_MARKER), marker.as_bytes(), FileKind::ANY)?;
        let index = self.path.join(RECORDING_INDEX);
        if index.exists() {
            fs::remove_file(index).with_context(failure)?;
        }
        self.store().keep_only([].into_iter()).with_context(failure)
    }

    /// The files of `recording` must be in the store already.
    pub fn write(&self, recording: &Recording) -> Result<()> {
        let json = serde_json::to_string(recording)?;
        let index = format!("{}\n{json}\n", digest_of_bytes(json.as_bytes()));
        saving::save(&self.path.join(RECORDING_INDEX), index.as_bytes(), FileKind::ANY)?;
        self.store().keep_only(recording.all_outputs().map(|output| &output.state))
    }
}
