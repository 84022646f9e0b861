//! Reads and writes the folder that holds a recording, which the user names with `--replay`.
//!
//! The marker file is written first, and identifies the folder as a recording. The index file is
//! written last, with an atomic rename, and its first line is a hash of the rest. So a recording that
//! was interrupted or damaged is never used.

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

/// An open recording folder. It is locked against other `mamtest` commands until this value is
/// dropped.
pub struct RecordingFolder {
    path: PathBuf,
    /// The path as the user gave it, for messages.
    pub shown: String,
    _lock: File,
}

impl RecordingFolder {
    /// Creates the folder `given` if necessary, and locks it. An existing folder must be empty or
    /// hold a recording.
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

    /// Returns the format version in the marker file, or `None` if it cannot be read.
    fn format(&self) -> Option<u32> {
        let marker = fs::read(self.path.join(RECORDING_MARKER)).ok()?;
        let line = text::clean_lines(&marker).ok()?.into_iter().next()?;
        line.strip_prefix(b"format ")?.to_str().ok()?.parse().ok()
    }

    pub fn store(&self) -> Store {
        Store(self.path.join("store"))
    }

    /// Returns the stored recording if it is intact and was made from the same build, which `origin`
    /// identifies. The error says why the recording cannot be used. It is a phrase such as "is
    /// damaged", which follows the folder's name in a message.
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

    /// Removes the recording and writes the marker file. Any files that the user has put into the
    /// folder are kept.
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

    /// Writes the index, and removes the stored files that `recording` does not use. The contents of
    /// the recording's outputs must already be stored in the folder.
    pub fn write(&self, recording: &Recording) -> Result<()> {
        let json = serde_json::to_string(recording)?;
        let index = format!("{}\n{json}\n", digest_of_bytes(json.as_bytes()));
        saving::save(&self.path.join(RECORDING_INDEX), index.as_bytes(), FileKind::ANY)?;
        self.store().keep_only(recording.all_outputs().map(|output| &output.state))
    }
}
