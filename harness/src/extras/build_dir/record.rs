//! What a build folder remembers, in its marker file: the format's line, the tree's path, and from
//! format 2 a line of JSON.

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

/// Whether `name` is that of a marker that was never completed, by this release or an earlier one.
pub fn is_unfinished_marker(name: &OsStr) -> bool {
    saving::is_temporary(name) || name == ".mamtest-copy.new"
}

#[derive(Default, Deserialize, Serialize)]
pub struct BuildRecord {
    pub state: CopyState,
    /// Whether the implementation has ever succeeded here.
    pub has_built: bool,
    /// Whether it has since the last change, and the last failure.
    pub is_current: bool,
    /// What we have put into the copy.
    pub copied: BTreeMap<StoredPath, Copied>,
    /// What builds have written there.
    pub made: BTreeSet<StoredPath>,
    /// A release that does not know the ledger drops it when it builds here. So a ledger that is
    /// present is never out of date.
    #[serde(default)]
    pub ledger: Ledger,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyState {
    /// The copy is not complete.
    #[default]
    Copying,
    Building {
        since: Time,
    },
    Idle {
        since: Time,
    },
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Copied {
    /// The tree's file, when it was copied.
    pub source: Version,
    /// The copy's file, as we left it.
    pub copy: Version,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Version {
    pub stamp: Stamp,
    /// Whether any later change must alter the stamp. One within the same tick of the clock need not.
    pub is_settled: bool,
    pub digest: String,
}

pub enum Found {
    Record(Box<BuildRecord>),
    /// It has recorded nothing but the tree.
    Format1,
    /// No marker, or that of another tree.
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

    /// The marker is always a whole one, the old or the new.
    pub fn write(&self, folder: &Path, tree: &Path) -> Result<()> {
        let content = [header(FORMAT_2, tree), serde_json::to_vec(self)?, b"\n".to_vec()].concat();
        saving::save(&folder.join(MARKER), &content, FileKind::ANY)
    }
}

fn header(format: &[u8], tree: &Path) -> Vec<u8> {
    [format, tree.as_os_str().as_bytes(), b"\n"].concat()
}
