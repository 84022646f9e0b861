//! Finds the files that have changed since the last build, in the tree or in the copy.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::folder::Contents;
use super::record::{BuildRecord, Copied, Version};
use crate::trees::copy::Listing;
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time, digest_of, digest_of_bytes};

/// The coarsest timestamp resolution that a file system may have.
const LONGEST_TICK: Time = 2 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The file is new or has changed in the tree.
    Edited,
    /// The file is unchanged in the tree, but has been changed or removed in the copy.
    Spoiled,
    /// The file is unchanged in the tree, but a build has overwritten it in the copy.
    Rewritten,
}

pub struct Changes<'a> {
    pub changed: BTreeMap<&'a Path, Change>,
    /// The files that were copied earlier, and that the tree no longer has.
    pub removed: Vec<PathBuf>,
}

impl<'a> Changes<'a> {
    /// Compares the files of the tree (`listing`) and of the copy (`contents`) with the state that
    /// `record` has stored for them. It also refreshes the recorded metadata of unchanged files.
    /// `now` is the time just before the tree was listed.
    pub fn find(
        listing: &'a Listing,
        contents: &Contents,
        record: &mut BuildRecord,
        now: Time,
    ) -> Changes<'a> {
        let mut changed = BTreeMap::new();
        for (name, source) in &listing.sources {
            let earlier = record.copied.get(name.as_path());
            let in_copy = contents.get(name).map(|stamp| {
                copy_version(&listing.copy.join(name), stamp, earlier.map(|earlier| &earlier.copy))
            });
            let in_tree = || source_version(source, earlier.map(|earlier| &earlier.source), now);
            let (change, copied) = match (earlier, in_copy) {
                (Some(earlier), in_copy) => compare(earlier, in_tree(), in_copy, source),
                (None, Some(copy)) => adopt(Copied { source: in_tree(), copy }, source),
                (None, None) => (Some(Change::Edited), None),
            };
            let is_rewritten = contents.contains_key(name) && record.made.contains(name.as_path());
            if let Some(mut change) = change {
                if change == Change::Spoiled && is_rewritten {
                    change = Change::Rewritten;
                }
                changed.insert(name.as_path(), change);
            }
            if let Some(copied) = copied {
                record.copied.insert(StoredPath(name.clone()), copied);
            }
        }
        let recorded = record.copied.keys().map(|name| &name.0);
        let removed =
            recorded.filter(|name| !listing.sources.contains_key(*name)).cloned().collect();
        Changes { changed, removed }
    }
}

/// The result of checking one file. The first field says how the file has changed, if at all. The
/// second is the state to store for it in the `BuildRecord`, or `None` if the file has to be copied
/// from the tree again.
type FileCheck = (Option<Change>, Option<Copied>);

fn compare(
    earlier: &Copied,
    in_tree: Version,
    in_copy: Option<Version>,
    source: &Source,
) -> FileCheck {
    let has_mtime = matches!(source.kind, FileKind::File | FileKind::Text(_));
    let is_touched = has_mtime && in_tree.stamp.modified != earlier.source.stamp.modified;
    if is_touched || !is_same(&in_tree, &earlier.source) {
        return (Some(Change::Edited), None);
    }
    match in_copy.filter(|copy| is_same(copy, &earlier.copy)) {
        Some(copy) => (None, Some(Copied { source: in_tree, copy })),
        None => {
            (Some(Change::Spoiled), Some(Copied { source: in_tree, copy: earlier.copy.clone() }))
        }
    }
}

/// Checks a file that exists in both the tree and the copy, but has no entry in the `BuildRecord`. This
/// happens to every file in a build folder of the old format 1, which did not record files.
fn adopt(both: Copied, source: &Source) -> FileCheck {
    let is_touched = matches!(source.kind, FileKind::File)
        && both.source.stamp.modified > both.copy.stamp.modified;
    if !is_same(&both.source, &both.copy) {
        (Some(Change::Edited), None)
    } else if is_touched {
        (Some(Change::Edited), Some(both))
    } else {
        (None, Some(both))
    }
}

/// Whether two versions have the same file type, content and mode. The mode is compared only for
/// regular files: the modes of folders are not copied, since a build must be able to write in them.
pub fn is_same(one: &Version, other: &Version) -> bool {
    let kind = one.stamp.kind();
    let other_kind = other.stamp.kind();
    let has_same_mode = !kind.is_file() || one.stamp.mode == other.stamp.mode;
    kind == other_kind && has_same_mode && one.digest == other.digest
}

/// Returns the recorded digest if the metadata proves that the file is unchanged. The file then need
/// not be read.
fn known_digest(stamp: &Stamp, earlier: Option<&Version>) -> Option<String> {
    earlier
        .filter(|earlier| earlier.is_settled && earlier.stamp == *stamp)
        .map(|earlier| earlier.digest.clone())
}

/// Describes a file in the copy. An unreadable file gets an empty digest, so that it differs from
/// every readable one.
pub fn copy_version(path: &Path, stamp: &Stamp, earlier: Option<&Version>) -> Version {
    let digest =
        known_digest(stamp, earlier).unwrap_or_else(|| digest_of(path, stamp).unwrap_or_default());
    // `is_settled` means that any later write will change the file's timestamps. That holds for the
    // copy, because a build waits for the file system's clock to advance before it starts.
    Version { stamp: *stamp, is_settled: true, digest }
}

/// Returns the metadata of the file in the user's tree. A file that `mamtest` generates for the copy
/// has no such original, so it gets metadata in which only the file type is set.
pub fn source_stamp(source: &Source) -> Stamp {
    let kind = match source.kind {
        FileKind::Folder => rustix::fs::FileType::Directory,
        _ => rustix::fs::FileType::RegularFile,
    };
    let ours = Stamp { mode: kind.as_raw_mode() as _, ..Stamp::default() };
    source.original.as_ref().map_or(ours, |original| Stamp::of(&original.metadata))
}

/// Whether any later write is sure to change the file's ctime. Timestamps are coarse, so a write soon
/// after the previous change may leave the ctime as it is.
pub fn is_settled(stamp: &Stamp, now: Time) -> bool {
    stamp.changed + LONGEST_TICK < now
}

fn source_version(source: &Source, earlier: Option<&Version>, now: Time) -> Version {
    let stamp = source_stamp(source);
    let digest = match (&source.kind, &source.original) {
        (FileKind::Text(text), _) => digest_of_bytes(text),
        (FileKind::Link(target), _) => digest_of_bytes(target.as_os_str().as_bytes()),
        (FileKind::File, Some(original)) => known_digest(&stamp, earlier)
            .unwrap_or_else(|| digest_of(&original.path, &stamp).unwrap_or_default()),
        _ => digest_of_bytes(b""),
    };
    Version { stamp, is_settled: is_settled(&stamp, now), digest }
}
