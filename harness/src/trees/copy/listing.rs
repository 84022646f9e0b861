//! Makes the *listing* of a copy: every file, folder and link that the copy will contain, together
//! with the source from which each is made.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::{DirEntry, WalkDir};

use super::git::{self, Repository};
use super::links;
use super::source::{FileKind, Source};
use crate::support::cleanup;

/// The name of the file that marks a build folder of `mamtest build`.
pub const MARKER: &str = ".mamtest-copy";
/// Either this file or `RECORDING_INDEX` marks the folder of a recorded build. A folder that has lost
/// one of the two files is therefore still recognised as a recording, and can be repaired.
pub const RECORDING_MARKER: &str = "mamtest-recording";
pub const RECORDING_INDEX: &str = "mamtest-recording.index";

/// Everything that a copy will contain. Names are relative to the copy.
pub struct Listing {
    pub(super) tree: PathBuf,
    pub copy: PathBuf,
    /// For each name in the copy, the `Source` that says how to create that file, folder or link. The
    /// map's order puts each folder before its contents.
    pub sources: BTreeMap<PathBuf, Source>,
    /// The files and folders that are changed or left out in the copy. Git in the copy must not
    /// report them as modified.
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
    /// Lists all that the copy will contain, except what is inside `.git` folders. Each git repository
    /// is only noted in `repositories`. `add_repositories` lists its files later.
    pub(super) fn of_files(tree: &Path, copy: &Path, skipped: &[&Path]) -> Result<Listing> {
        let mut listing = Listing {
            tree: tree.to_owned(),
            copy: copy.to_owned(),
            sources: BTreeMap::new(),
            altered: Vec::new(),
            repositories: Vec::new(),
        };
        // `roots` is a work list. It starts with the tree, and grows by each file or folder outside
        // the tree that a symbolic link points to.
        let mut roots = vec![tree.to_owned()];
        let mut done = 0;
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

    /// Adds `root` and everything below it to the listing. Some of those entries may be symbolic links
    /// that point outside the tree. Returns the targets of such links, so that they can be copied too.
    fn add_all_in(&mut self, root: &Path, skipped: &[&Path]) -> Result<Vec<PathBuf>> {
        let mut outside = Vec::new();
        let mut entries = WalkDir::new(root).into_iter();
        while let Some(entry) = entries.next() {
            let Some((path, mut source)) = source_of(entry)? else { continue };
            let name = links::name_in_copy(&path, &self.tree);
            let is_git = path != self.tree && path.ends_with(".git") && self.handle_dot_git(&path);
            let is_scratch = || path != root && cleanup::is_scratch(&path);
            let is_ours =
                || path == self.copy || is_build_dir(&path) || is_recording(&path) || is_scratch();
            let is_skipped = source.is_folder() && (skipped.contains(&&*path) || is_ours());
            if is_git || is_skipped {
                if is_skipped {
                    self.altered.push(name);
                }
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

    /// Handles an entry named `.git` that is a repository or a `gitdir:` file. Returns `false` if it
    /// is neither, in which case the caller copies it like any other entry.
    fn handle_dot_git(&mut self, dot_git: &Path) -> bool {
        let name = links::name_in_copy(dot_git, &self.tree);
        let top = dot_git.with_file_name("");
        if let Some(git_dir) = git::git_dir_at(dot_git) {
            self.repositories.push(Repository { name: name.with_file_name(""), git_dir, top });
            return true;
        }
        // A `.git` file may contain `gitdir: PATH`. Here that path leads to no repository, but a
        // relative path could lead to an unrelated one when it is followed from the copy. So the copy
        // gets a `.git` file that never points to a repository.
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

    /// Makes git in the copy ignore the changes that `mamtest` makes to the file `name`.
    pub fn hide_from_git(&mut self, name: &Path) {
        if !self.altered.iter().any(|altered| altered == name) {
            self.altered.push(name.to_owned());
        }
    }

    /// Gives the file `name` the content `text` in the copy. Does nothing if the tree has no such
    /// file.
    pub fn replace(&mut self, name: &Path, text: Vec<u8>) {
        // The path may go through a symbolic link, and the listing has the file under its real path.
        let Ok(real) = self.tree.join(name).canonicalize() else { return };
        let name = links::name_in_copy(&real, &self.tree);
        if let Some(source) = self.sources.get_mut(&name) {
            source.kind = FileKind::Text(text);
            self.altered.push(name);
        }
    }
}

/// Returns the path of one folder entry, and the `Source` that says how to create it in the copy.
/// Returns `None` for a socket or a device, and for a file that has disappeared since the folder was
/// read, such as an editor's temporary file.
pub(super) fn source_of(entry: walkdir::Result<DirEntry>) -> Result<Option<(PathBuf, Source)>> {
    cleanup::check_not_interrupted()?;
    let described = entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path())));
    match described {
        Ok((metadata, path)) => Ok(Source::of(path.clone(), metadata)?.map(|found| (path, found))),
        Err(error) if error.io_error().is_some_and(|e| e.kind() == ErrorKind::NotFound) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
