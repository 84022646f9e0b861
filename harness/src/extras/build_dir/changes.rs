//! How a tree and its copy differ from what was recorded.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::folder::Contents;
use super::record::{BuildRecord, Copied, Version};
use crate::trees::copy::Listing;
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time, digest_of, digest_of_bytes};

/// The coarsest clock of a file system ticks this often.
const LONGEST_TICK: Time = 2 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// In the tree, the file is new or has changed.
    Edited,
    /// Only the copy's file has changed, or has gone.
    Spoiled,
    /// Only the copy's file has changed, and a build has done that.
    Rewritten,
}

pub struct Changes<'a> {
    pub changed: BTreeMap<&'a Path, Change>,
    /// What we have copied, and the tree no longer has.
    pub removed: Vec<PathBuf>,
}

impl<'a> Changes<'a> {
    /// Brings the stamps of all unchanged files up to date in `record`. The tree was listed after `now`.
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
            changed.extend(change.map(|change| match change {
                Change::Spoiled if is_rewritten => (name.as_path(), Change::Rewritten),
                _ => (name.as_path(), change),
            }));
            record.copied.extend(copied.map(|copied| (StoredPath(name.clone()), copied)));
        }
        let recorded = record.copied.keys().map(|name| &name.0);
        let removed =
            recorded.filter(|name| !listing.sources.contains_key(*name)).cloned().collect();
        Changes { changed, removed }
    }
}

/// The change, and what to record if the tree's file is as it was.
type FileCheck = (Option<Change>, Option<Copied>);

fn compare(
    earlier: &Copied,
    in_tree: Version,
    in_copy: Option<Version>,
    source: &Source,
) -> FileCheck {
    let has_age = matches!(source.kind, FileKind::File | FileKind::Text(_));
    let is_touched = has_age && in_tree.stamp.modified != earlier.source.stamp.modified;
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

/// For a file that is in both, but not on record, as all are in format 1.
fn adopt(both: Copied, source: &Source) -> FileCheck {
    let is_touched = matches!(source.kind, FileKind::File)
        && both.source.stamp.modified > both.copy.stamp.modified;
    match is_same(&both.source, &both.copy) {
        true if is_touched => (Some(Change::Edited), Some(both)),
        true => (None, Some(both)),
        false => (Some(Change::Edited), None),
    }
}

/// The modes of folders are not copied, since a build must be able to write in them.
pub fn is_same(one: &Version, other: &Version) -> bool {
    let (kind, other_kind) = (one.stamp.kind(), other.stamp.kind());
    let has_same_mode = !kind.is_file() || one.stamp.mode == other.stamp.mode;
    kind == other_kind && has_same_mode && one.digest == other.digest
}

fn known_digest(stamp: &Stamp, earlier: Option<&Version>) -> Option<String> {
    earlier
        .filter(|earlier| earlier.is_settled && earlier.stamp == *stamp)
        .map(|earlier| earlier.digest.clone())
}

/// A file that cannot be read has an empty digest, and so differs from any that could.
pub fn copy_version(path: &Path, stamp: &Stamp, earlier: Option<&Version>) -> Version {
    let digest =
        known_digest(stamp, earlier).unwrap_or_else(|| digest_of(path, stamp).unwrap_or_default());
    // No build starts before the next tick.
    Version { stamp: *stamp, is_settled: true, digest }
}

pub fn source_stamp(source: &Source) -> Stamp {
    let kind = match source.kind {
        FileKind::Folder => rustix::fs::FileType::Directory,
        _ => rustix::fs::FileType::RegularFile,
    };
    let ours = Stamp { mode: kind.as_raw_mode() as _, ..Stamp::default() };
    source.original.as_ref().map_or(ours, |original| Stamp::of(&original.metadata))
}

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
