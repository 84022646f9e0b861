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

/// Whether `name` is a temporary file that was left by an interrupted write of the marker, in this
/// release or an earlier one.
pub fn is_unfinished_marker(name: &OsStr) -> bool {
    saving::is_temporary(name) || name == ".mamtest-copy.new"
}

#[derive(Default, Deserialize, Serialize)]
pub struct BuildRecord {
    pub state: CopyState,
    /// Whether the implementation has ever succeeded here.
    pub has_built: bool,
    /// Whether a build has succeeded since the last change to the tree and since the last failed
    /// build.
    pub is_current: bool,
    /// The files that were copied from the tree.
    pub copied: BTreeMap<StoredPath, Copied>,
    /// The files and folders that builds have written in the copy.
    pub made: BTreeSet<StoredPath>,
    /// The rules and scripts of earlier builds. An older release does not know this field, and drops
    /// it when it builds here. So if the field is present, it is up to date.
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
    /// The version that the file had in the tree when it was copied.
    pub source: Version,
    /// The version that the file had in the copy just after we wrote it.
    pub copy: Version,
}

/// The metadata of a file and the digest of its content, at one point in time.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Version {
    pub stamp: Stamp,
    /// Whether every later change to the file is certain to alter `stamp`. A second change within the
    /// same tick of the file system's clock may leave the stamp as it is.
    pub is_settled: bool,
    pub digest: String,
}

/// The result of looking for the marker file in a folder.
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

    /// Writes the marker atomically, so that the folder always has a complete marker, either the old
    /// one or the new one.
    pub fn write(&self, folder: &Path, tree: &Path) -> Result<()> {
        let content = [header(FORMAT_2, tree), serde_json::to_vec(self)?, b"\n".to_vec()].concat();
        saving::save(&folder.join(MARKER), &content, FileKind::ANY)
    }
}

fn header(format: &[u8], tree: &Path) -> Vec<u8> {
    [format, tree.as_os_str().as_bytes(), b"\n"].concat()
}
