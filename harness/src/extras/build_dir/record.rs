//! Reads and writes the record of a build folder, which is stored in the marker file `.mamtest-copy`.
//! Line 1 of that file names the format, and line 2 is the tree's path. Format 2 adds a third line,
//! which holds the record as JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::ledger::{self, Ledger};
use crate::support::saving::{self, FileKind};
use crate::trees::copy::MARKER;
use crate::trees::stamp::{Stamp, StoredPath, Time};

const FORMAT_1: &[u8] = b"format 1\n";
const FORMAT_2: &[u8] = b"format 2\n";

/// Whether `name` is a temporary file that is left over from an interrupted write of the marker file
/// `.mamtest-copy`. The name that earlier releases gave to that temporary file also counts.
pub fn is_unfinished_marker(name: &OsStr) -> bool {
    saving::is_temporary(name) || name == ".mamtest-copy.new"
}

#[derive(Default, Deserialize, Serialize)]
pub struct BuildRecord {
    pub state: CopyState,
    /// Whether any build has ever succeeded in this build folder.
    pub has_built: bool,
    /// Whether the last build succeeded, and the user's tree has not changed since then.
    pub is_current: bool,
    /// The files that were copied from the tree.
    pub copied: BTreeMap<StoredPath, Copied>,
    /// The files and folders that builds have written in the copy.
    pub made: BTreeSet<StoredPath>,
    /// The rules of earlier builds, and the script that has made each target. An older release of
    /// `mamtest` drops this field when it builds in the folder. So the field never describes a state
    /// from before such a build.
    #[serde(default)]
    pub ledger: Ledger,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyState {
    /// The copy is not complete.
    #[default]
    Copying,
    /// A build started at the time `since`, and its end has not been recorded.
    Building { since: Time },
    /// The last build ended at the time `since`.
    Idle { since: Time },
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Copied {
    /// The file's metadata and digest in the user's tree, at the time when it was copied.
    pub source: Version,
    /// The metadata and digest of the copied file, just after we wrote it.
    pub copy: Version,
}

/// The metadata of a file and the digest of its content, at one point in time.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Version {
    pub stamp: Stamp,
    /// Whether every later change to the file is certain to alter `stamp`. This is false for a file
    /// that had only just been written. If it is written again within the same tick of the file
    /// system's clock, its timestamps stay the same.
    pub is_settled: bool,
    pub digest: String,
}

/// The result of looking in a folder for `.mamtest-copy`, the marker file that holds a build folder's
/// record.
pub enum Found {
    Record(Box<BuildRecord>),
    /// The marker has format 1, which records only the path of the tree.
    Format1,
    /// The folder has no marker, or its marker names another tree.
    Nothing,
}

impl BuildRecord {
    pub fn read(folder: &Path, tree: &Path) -> Result<Found> {
        let marker = folder.join(MARKER);
        let content = match fs::read(&marker) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::Nothing),
            content => content.with_context(|| format!("cannot read {}", marker.display()))?,
        };
        if content == header(FORMAT_1, tree) {
            return Ok(Found::Format1);
        }
        if !content.starts_with(FORMAT_1) && !content.starts_with(FORMAT_2) {
            bail!("{}: line 1 names no format that this mamtest knows", marker.display());
        }
        let Some(json) = content.strip_prefix(&header(FORMAT_2, tree)[..]) else {
            return Ok(Found::Nothing);
        };
        let damaged = || format!("{}: line 3 is damaged: build in a new folder", marker.display());
        let record: BuildRecord = serde_json::from_slice(json).with_context(damaged)?;
        if record.ledger.format > ledger::FORMAT {
            bail!("{}: line 3 has a ledger of a later release", marker.display());
        }
        Ok(Found::Record(Box::new(record)))
    }

    /// Writes the record to the marker file `.mamtest-copy`. The write is atomic, so the folder always
    /// has a complete marker, either the old one or the new one.
    pub fn write(&self, folder: &Path, tree: &Path) -> Result<()> {
        let content = [header(FORMAT_2, tree), serde_json::to_vec(self)?, b"\n".to_vec()].concat();
        saving::save(&folder.join(MARKER), &content, FileKind::ANY)
    }
}

fn header(format: &[u8], tree: &Path) -> Vec<u8> {
    [format, tree.as_os_str().as_bytes(), b"\n"].concat()
}
