//! Lists what a copy of a tree is to hold.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use super::git::{self, Repository};
use super::links;
use super::source::{FileKind, Source};
use crate::support::cleanup;

/// The file that marks a folder of `mamtest build`.
pub const MARKER: &str = ".mamtest-copy";
/// Either of these two files marks the folder of a recording, so that the loss of one is repaired.
pub const RECORDING_MARKER: &str = "mamtest-recording";
pub const RECORDING_INDEX: &str = "mamtest-recording.index";

/// All that a copy is to hold. Names are relative to the copy.
pub struct Listing {
    pub(super) tree: PathBuf,
    pub copy: PathBuf,
    /// A folder comes before what it holds.
    pub sources: BTreeMap<PathBuf, Source>,
    /// The files and folders that are not copied as they are. Git must not see that.
    pub(super) altered: Vec<PathBuf>,
    pub(super) repositories: Vec<Repository>,
}

pub fn is_build_dir(folder: &Path) -> bool {
    folder.join(MARKER).is_file()
}

pub fn is_recording(folder: &Path) -> bool {
    [RECORDING_MARKER, RECORDING_INDEX].iter().any(|name| folder.join(name).is_file())
}

impl Listing {
    /// All but the repositories, which are only noted.
    pub(super) fn of_files(tree: &Path, copy: &Path, skipped: &[&Path]) -> Result<Listing> {
        let mut listing = Listing {
            tree: tree.to_owned(),
            copy: copy.to_owned(),
            sources: BTreeMap::new(),
            altered: Vec::new(),
            repositories: Vec::new(),
        };
        // The tree, and then all that links lead to outside it.
        let (mut roots, mut done) = (vec![tree.to_owned()], 0);
        while let Some(root) = roots.get(done).cloned() {
            done += 1;
            for outside in listing.add_all_in(&root, skipped)? {
                if !roots.iter().any(|root| outside.starts_with(root)) {
                    listing.add_folders_above(&links::name_in_copy(&outside, tree));
                    roots.push(outside);
                }
            }
        }
        Ok(listing)
    }

    /// Returns what the links there lead to outside the tree.
    fn add_all_in(&mut self, root: &Path, skipped: &[&Path]) -> Result<Vec<PathBuf>> {
        let mut outside = Vec::new();
        let mut entries = WalkDir::new(root).into_iter();
        while let Some(entry) = entries.next() {
            let Some((path, mut source)) = source_of(entry)? else { continue };
            let name = links::name_in_copy(&path, &self.tree);
            let is_git = path != self.tree && path.ends_with(".git") && self.claims_git(&path);
            let is_scratch = || path != root && cleanup::is_scratch(&path);
            let is_ours =
                || path == self.copy || is_build_dir(&path) || is_recording(&path) || is_scratch();
            let is_skipped = source.is_folder() && (skipped.contains(&&*path) || is_ours());
            if is_git || is_skipped {
                self.altered.extend(is_skipped.then_some(name));
                if source.is_folder() {
                    entries.skip_current_dir();
                }
                continue;
            }
            if let FileKind::Link(target) = &mut source.kind {
                let redirection = links::redirect(&path, &self.tree, &self.copy)
                    .with_context(|| format!("cannot copy {}", path.display()))?;
                if redirection.target != *target {
                    self.altered.push(name.clone());
                    *target = redirection.target;
                }
                outside.extend(redirection.outside);
            }
            self.sources.insert(name, source);
        }
        Ok(outside)
    }

    /// Returns whether `dot_git` is dealt with here, and so is not to be copied as it is.
    fn claims_git(&mut self, dot_git: &Path) -> bool {
        let (name, top) = (links::name_in_copy(dot_git, &self.tree), dot_git.with_file_name(""));
        if let Some(git_dir) = git::git_dir_at(dot_git) {
            self.repositories.push(Repository { name: name.with_file_name(""), git_dir, top });
            return true;
        }
        // It leads nowhere from here, but might from the copy.
        let is_pointer = git::pointer_in(dot_git).is_some();
        if is_pointer {
            self.sources.insert(name, Source::ours(FileKind::Text(git::NO_REPOSITORY.to_vec())));
        }
        is_pointer
    }

    pub(super) fn add_folders_above(&mut self, name: &Path) {
        for folder in name.ancestors().skip(1) {
            self.sources.entry(folder.to_owned()).or_insert(Source::ours(FileKind::Folder));
        }
    }

    /// Git in the copy is not to see a change that we make to the file `name`.
    pub fn overlook(&mut self, name: &Path) {
        if !self.altered.iter().any(|altered| altered == name) {
            self.altered.push(name.to_owned());
        }
    }

    /// Puts `text` in the place of the file `name`, if the tree has that.
    pub fn replace(&mut self, name: &Path, text: Vec<u8>) {
        // It may lie behind a link.
        let Ok(real) = self.tree.join(name).canonicalize() else { return };
        let name = links::name_in_copy(&real, &self.tree);
        if let Some(source) = self.sources.get_mut(&name) {
            source.kind = FileKind::Text(text);
            self.altered.push(name);
        }
    }
}

/// A file that has gone since its folder was read, such as an editor's, is passed over.
pub(super) fn source_of(entry: walkdir::Result<DirEntry>) -> Result<Option<(PathBuf, Source)>> {
    cleanup::check_not_interrupted()?;
    let described = entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path())));
    match described {
        Ok((metadata, path)) => Ok(Source::of(path.clone(), metadata)?.map(|found| (path, found))),
        Err(error) if error.io_error().is_some_and(|e| e.kind() == ErrorKind::NotFound) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
