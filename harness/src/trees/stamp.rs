//! The forms in which a file's path, its metadata and the hash of its content are stored.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bstr::{ByteSlice, ByteVec};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A time in nanoseconds since 1970.
pub type Time = i128;
pub const SECOND: Time = 1_000_000_000;

/// Converts nanoseconds since 1970 to a `SystemTime`. Returns `None` if the time is out of range.
pub fn system_time(time: Time) -> Option<SystemTime> {
    let seconds = u64::try_from((time / SECOND).unsigned_abs()).ok()?;
    let distance = Duration::new(seconds, (time % SECOND).unsigned_abs() as u32);
    if time < 0 { UNIX_EPOCH.checked_sub(distance) } else { UNIX_EPOCH.checked_add(distance) }
}

/// The metadata that shows whether a file has changed, without reading the file. `modified` is the
/// mtime, and `changed` is the ctime, which no program can set back.
#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Stamp {
    pub mode: u32,
    pub size: u64,
    pub inode: u64,
    pub modified: Time,
    pub changed: Time,
}

/// A path in the copy of a tree. JSON strings cannot hold arbitrary bytes, so bytes that are not
/// valid UTF-8 are stored as `\xNN`.
#[derive(Clone, Default, Deserialize, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(from = "String", into = "String")]
pub struct StoredPath(pub PathBuf);

impl From<String> for StoredPath {
    fn from(escaped: String) -> StoredPath {
        if !escaped.contains('\\') {
            return StoredPath(escaped.into());
        }
        StoredPath(std::ffi::OsString::from_vec(Vec::unescape_bytes(escaped)).into())
    }
}

impl From<StoredPath> for String {
    fn from(name: StoredPath) -> String {
        let bytes = name.0.as_os_str().as_bytes();
        // This is a fast path. A stored record holds thousands of paths, and few of them need
        // escapes.
        if bytes.iter().all(|&byte| byte.is_ascii_graphic() && byte != b'\\') {
            return bytes.to_str_lossy().into_owned();
        }
        bytes.escape_bytes().to_string()
    }
}

impl std::borrow::Borrow<Path> for StoredPath {
    fn borrow(&self) -> &Path {
        &self.0
    }
}

/// The size and mtime of an output, which show whether anyone has written to it. Unlike a [`Stamp`], a
/// fingerprint has no inode or ctime. So it stays valid when the output's folder is copied in a way
/// that preserves mtimes.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Fingerprint {
    size: u64,
    modified: Time,
}

impl Fingerprint {
    /// Whether the file with `stamp` still has this fingerprint. An mtime that was truncated to whole
    /// seconds matches too, because an archive such as a CI cache may drop the fraction.
    pub fn matches(&self, stamp: &Stamp) -> bool {
        let whole_second = self.modified - self.modified % SECOND;
        self.size == stamp.size && [self.modified, whole_second].contains(&stamp.modified)
    }
}

impl Stamp {
    /// The stamp of the file or link at `path`, if there is one.
    pub fn at(path: &Path) -> Option<Stamp> {
        Some(Stamp::of(&path.symlink_metadata().ok()?))
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint { size: self.size, modified: self.modified }
    }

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

/// Returns the SHA-256 hash, in hexadecimal, of a file's content or of a symbolic link's target.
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
