//! Takes a snapshot of the files that a build has left, and compares the snapshots of two builds.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use walkdir::{DirEntry, WalkDir};

/// The files that differ between builds that should be identical, such as logs with timestamps.
#[derive(Debug, Default)]
pub struct Noise {
    pub files: BTreeSet<PathBuf>,
    /// The subset of `files` that exists after some builds but not after others.
    intermittent: BTreeSet<PathBuf>,
}

impl Noise {
    /// Adds the files that differ between two snapshots that should be identical.
    pub fn learn(&mut self, one: &Snapshot, other: &Snapshot) {
        for file in one.differences(other, &Noise::default()) {
            if one.has(&file) != other.has(&file) {
                self.intermittent.insert(file.clone());
            }
            self.files.insert(file);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Content {
    Folder,
    Link(PathBuf),
    File { digest: [u8; 32], mode: u32 },
    Other,
}

#[derive(Debug, Default)]
pub struct Snapshot(BTreeMap<PathBuf, Content>);

impl Snapshot {
    pub fn of(root: &Path) -> Snapshot {
        // Git's index holds inode numbers, so it differs between any two copies.
        let entries = WalkDir::new(root).min_depth(1).into_iter();
        let entries = entries.filter_entry(|entry| entry.file_name() != ".git").flatten();
        let named = entries.filter_map(|entry| {
            let content = content_of(&entry).unwrap_or(Content::Other);
            Some((entry.path().strip_prefix(root).ok()?.to_owned(), content))
        });
        Snapshot(named.collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, file: &Path) -> bool {
        self.0.contains_key(file)
    }

    /// Returns the files that differ between the snapshots. The content of a file in `noise` is known
    /// to vary, so it is not compared. Such a file is still returned if only one snapshot has it,
    /// unless `noise` also says that only some builds create it.
    pub fn differences(&self, other: &Snapshot, noise: &Noise) -> BTreeSet<PathBuf> {
        let differs = |file: &&PathBuf| {
            let ignored =
                if self.has(file) == other.has(file) { &noise.files } else { &noise.intermittent };
            self.0.get(*file) != other.0.get(*file) && !ignored.contains(*file)
        };
        self.0.keys().chain(other.0.keys()).filter(differs).cloned().collect()
    }
}

fn content_of(entry: &DirEntry) -> io::Result<Content> {
    let kind = entry.file_type();
    Ok(if kind.is_dir() {
        Content::Folder
    } else if kind.is_symlink() {
        Content::Link(fs::read_link(entry.path())?)
    } else if kind.is_file() {
        let (mut file, mut hasher) = (File::open(entry.path())?, Sha256::new());
        io::copy(&mut file, &mut hasher)?;
        Content::File {
            digest: hasher.finalize().into(),
            mode: file.metadata()?.permissions().mode(),
        }
    } else {
        Content::Other
    })
}
