//! What a build folder remembers, in its marker file: the format's line, the tree's path, and from
//! format 2 a line of JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bstr::{ByteSlice, ByteVec};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::trees::copy::MARKER;

const FORMAT_1: &[u8] = b"format 1\n";
const FORMAT_2: &[u8] = b"format 2\n";
/// The marker, until it is complete.
pub const NEXT_MARKER: &str = ".mamtest-copy.new";

/// Nanoseconds since 1970.
pub type Time = i128;
pub const SECOND: Time = 1_000_000_000;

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

/// What tells that a file is unchanged, without reading it. No program can set `changed` back.
#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Stamp {
    pub mode: u32,
    pub size: u64,
    pub inode: u64,
    pub modified: Time,
    pub changed: Time,
}

/// A path in the copy. JSON has no bytes, so those that are not UTF-8 are stored as `\xNN`.
#[derive(Clone, Deserialize, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(from = "String", into = "String")]
pub struct StoredPath(pub PathBuf);

impl From<String> for StoredPath {
    fn from(escaped: String) -> StoredPath {
        StoredPath(std::ffi::OsString::from_vec(Vec::unescape_bytes(escaped)).into())
    }
}

impl From<StoredPath> for String {
    fn from(name: StoredPath) -> String {
        name.0.as_os_str().as_bytes().escape_bytes().to_string()
    }
}

impl std::borrow::Borrow<Path> for StoredPath {
    fn borrow(&self) -> &Path {
        &self.0
    }
}

impl Stamp {
    pub fn of(file: &Metadata) -> Stamp {
        let time =
            |seconds: i64, nanoseconds: i64| Time::from(seconds) * SECOND + Time::from(nanoseconds);
        Stamp {
            mode: file.mode(),
            size: file.size(),
            inode: file.ino(),
            modified: time(file.mtime(), file.mtime_nsec()),
            changed: time(file.ctime(), file.ctime_nsec()),
        }
    }

    pub fn kind(&self) -> rustix::fs::FileType {
        rustix::fs::FileType::from_raw_mode(self.mode as rustix::fs::RawMode)
    }

    pub fn is_folder(&self) -> bool {
        self.kind().is_dir()
    }
}

pub fn digest_of_bytes(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// Of a file's content, or a link's target.
pub fn digest_of(path: &Path, stamp: &Stamp) -> io::Result<String> {
    if stamp.kind().is_symlink() {
        return Ok(digest_of_bytes(fs::read_link(path)?.as_os_str().as_bytes()));
    }
    let mut hasher = Sha256::new();
    if stamp.kind().is_file() {
        io::copy(&mut File::open(path)?, &mut hasher)?;
    }
    Ok(format!("{:x}", hasher.finalize()))
}

pub enum Found {
    Record(BuildRecord),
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
        serde_json::from_slice(json).map(Found::Record).with_context(damaged)
    }

    /// The marker is always a whole one, the old or the new.
    pub fn write(&self, folder: &Path, tree: &Path) -> Result<()> {
        let (next, marker) = (folder.join(NEXT_MARKER), folder.join(MARKER));
        let content = [header(FORMAT_2, tree), serde_json::to_vec(self)?, b"\n".to_vec()].concat();
        let written = File::create(&next).and_then(|mut file| {
            file.write_all(&content)?;
            file.sync_data()?;
            fs::rename(&next, &marker)
        });
        written.with_context(|| format!("cannot write {}", marker.display()))
    }
}

fn header(format: &[u8], tree: &Path) -> Vec<u8> {
    [format, tree.as_os_str().as_bytes(), b"\n"].concat()
}
