//! Sets up git in the copy of a tree that is only a subfolder of a checkout.
//!
//! The copy is a checkout of its own, with that subfolder at the top. A file that the user's commits
//! call `sub/a.c` is therefore `a.c` in the copy. To make the paths agree, the commit at `HEAD` gets a
//! replacement (see git-replace(1)) that contains only the subfolder. The commit keeps its hash, its
//! history and its tags.

use std::collections::BTreeSet;
use std::fs::{self};
use std::path::Path;

use anyhow::Result;
use bstr::ByteSlice;
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use mamake_common::text::path as as_path;
use tempfile::TempDir;

use super::git::{Repository, git, output_of};

const MODIFIED: [&str; 3] = ["ls-files", "--modified", "-z"];
const UNTRACKED: [&str; 4] = ["ls-files", "--others", "--exclude-standard", "-z"];

/// Gives the repository of `copy` an index and a `HEAD` commit that contain only the subfolder
/// `tree`.
pub fn narrow(repository: &Repository, tree: &Path, copy: &Path) -> Result<()> {
    let users_view = UsersView::new(repository, tree, copy)?;
    let index = users_view.ask(&["ls-files", "--stage", "-z"])?;
    git_in_copy(copy, &["update-index", "-z", "--index-info"], &index)?;
    replace_head(&users_view, copy)?;
    hide_false_changes(&users_view, copy)?;
    hide_ignored_files(&users_view, copy)
}

fn git_in_copy(copy: &Path, arguments: &[&str], input: &[u8]) -> Result<Vec<u8>> {
    output_of(git(copy).args(arguments), input)
}

fn replace_head(users_view: &UsersView, copy: &Path) -> Result<()> {
    let object_name = |printed: Vec<u8>| printed.trim_ascii().to_str_lossy().into_owned();
    // A new repository has no commit yet.
    let Ok(head) = users_view.ask(&["rev-parse", "--verify", "HEAD"]) else { return Ok(()) };
    let folder = match users_view.ask(&["rev-parse", "--verify", "HEAD:./"]) {
        Ok(tracked) => tracked,
        Err(_) => git_in_copy(copy, &["hash-object", "-t", "tree", "--stdin"], b"")?,
    };
    let commit = users_view.ask(&["cat-file", "commit", "HEAD"])?;
    let (_, after_tree) = commit.split_once_str("\n").unwrap_or_default();
    let commit = [b"tree ", folder.trim_ascii(), b"\n", after_tree].concat();
    let replacement =
        git_in_copy(copy, &["hash-object", "-t", "commit", "-w", "--stdin"], &commit)?;
    let reference = format!("refs/replace/{}", object_name(head));
    git_in_copy(copy, &["update-ref", &reference, &object_name(replacement)], b"").map(drop)
}

/// Stops git from reporting a file as modified in the copy if it is unmodified in the user's tree.
/// There are two causes for such false reports. The copy lacks some git attributes of the folders above
/// the tree, and the copy's index lacks the `skip-worktree` bits of a sparse checkout.
fn hide_false_changes(users_view: &UsersView, copy: &Path) -> Result<()> {
    let in_tree = users_view.ask(&MODIFIED)?;
    let in_copy = git_in_copy(copy, &MODIFIED, b"")?;
    let unchanged = bstr::concat(names_in(&in_copy).difference(&names_in(&in_tree)));
    git_in_copy(copy, &["update-index", "--skip-worktree", "-z", "--stdin"], &unchanged).map(drop)
}

/// Makes git ignore the same files in the copy as in the user's tree. If git ignores a file in the tree
/// but lists it as untracked in the copy, the file is added to the copy's `info/exclude`.
fn hide_ignored_files(users_view: &UsersView, copy: &Path) -> Result<()> {
    let patterns: Vec<u8> = if users_view.ask(&["check-ignore", "-q", "."]).is_ok() {
        b"\n*".to_vec()
    } else {
        let untracked_in_tree = users_view.ask(&UNTRACKED)?;
        let untracked_in_copy = git_in_copy(copy, &UNTRACKED, b"")?;
        let in_tree = names_in(&untracked_in_tree);
        let in_copy = names_in(&untracked_in_copy);
        let ignored = in_copy.difference(&in_tree);
        let is_from_tree = |name: &&&[u8]| {
            users_view.tree.join(as_path(&name[..name.len() - 1])).symlink_metadata().is_ok()
        };
        bstr::concat(ignored.filter(is_from_tree).map(|name| pattern_for(name)))
    };
    if !patterns.is_empty() {
        let exclude = git_in_copy(copy, &["rev-parse", "--git-path", "info/exclude"], b"")?;
        let exclude = copy.join(as_path(exclude.trim_ascii()));
        fs::write(&exclude, [fs::read(&exclude)?, patterns].concat())?;
    }
    Ok(())
}

/// Splits a NUL-terminated list from git into names. Each name keeps its final NUL byte.
fn names_in(list: &[u8]) -> BTreeSet<&[u8]> {
    list.split_inclusive(|&byte| byte == 0).collect()
}

/// Returns a line for `info/exclude` that matches the file `name`.
fn pattern_for(name: &[u8]) -> Vec<u8> {
    let mut pattern = b"\n/".to_vec();
    for &byte in name.iter().filter(|&&byte| byte != 0) {
        match byte {
            b'\n' | b'\r' => pattern.push(b'?'),
            b' ' | b'*' | b'?' | b'[' | b'\\' => pattern.extend([b'\\', byte]),
            _ => pattern.push(byte),
        }
    }
    pattern
}

/// Runs git on the user's work tree, but with the copy's repository and with a copy of the user's
/// index. This protects the user's repository: even a git command that only reads may write objects,
/// or update the mtime of a shared index.
struct UsersView<'a> {
    repository: &'a Repository,
    tree: &'a Path,
    copy: &'a Path,
    indexes: TempDir,
}

impl<'a> UsersView<'a> {
    fn new(repository: &'a Repository, tree: &'a Path, copy: &'a Path) -> Result<UsersView<'a>> {
        let indexes = TempDir::new_in(copy.join(".git"))?;
        for entry in fs::read_dir(&repository.git_dir)? {
            let (name, path) = entry.map(|entry| (entry.file_name(), entry.path()))?;
            if name == "index" || name.as_encoded_bytes().starts_with(b"sharedindex.") {
                let new_path = indexes.path().join(name);
                fs::copy(&path, &new_path)?;
                // Keep the mtime of the index file. Git trusts the index's cached data only for files
                // that are older than the index, so a newer mtime could make it overlook a modified
                // file.
                set_mtime(&new_path, NewMtime::At(path.metadata()?.modified()?), Symlinks::Follow)?;
            }
        }
        Ok(UsersView { repository, tree, copy, indexes })
    }

    fn ask(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let mut git = git(self.tree);
        git.env("GIT_DIR", self.copy.join(".git")).env("GIT_WORK_TREE", &self.repository.top);
        git.env("GIT_INDEX_FILE", self.indexes.path().join("index"));
        output_of(git.arg("--no-replace-objects").args(arguments), b"")
    }
}

/// Collects the lines of every file named `file`, such as `.gitignore`, in the checkout's folders
/// above `tree`. The patterns are rewritten to be relative to `tree`.
pub fn patterns_above(repository: &Repository, tree: &Path, file: &str) -> Vec<u8> {
    let mut folders: Vec<&Path> =
        tree.ancestors().skip(1).take_while(|folder| folder.starts_with(&repository.top)).collect();
    folders.reverse();
    let mut patterns = Vec::new();
    for folder in folders {
        let path_to_tree = tree.strip_prefix(folder).unwrap_or(tree).as_os_str().as_encoded_bytes();
        let content = fs::read(folder.join(file)).unwrap_or_default();
        for line in content.lines().filter_map(|line| rebase_pattern(line, path_to_tree)) {
            patterns.extend([b"\n", &line[..]].concat());
        }
    }
    patterns
}

/// Rewrites one line of a file such as `.gitignore` from a folder above the tree, so that it is
/// relative to the tree. If `path_to_tree` is `sub`, then `/sub/out` becomes `/out` and `*.o` stays as
/// it is. Returns `None` for a blank line, and for a path that does not begin with `sub/`.
fn rebase_pattern(line: &[u8], path_to_tree: &[u8]) -> Option<Vec<u8>> {
    let negation_length = if line.starts_with(b"!") { 1 } else { 0 };
    let (negation, rest) = line.split_at(negation_length);
    let pattern = mamake_common::text::words(rest).next()?;
    let is_anchored = pattern[..pattern.len() - 1].contains(&b'/') && !pattern.starts_with(b"**/");
    if !is_anchored {
        return Some(line.to_vec());
    }
    let inside = rest.strip_prefix(b"/").unwrap_or(rest).strip_prefix(path_to_tree)?;
    if inside.starts_with(b"/") { Some([negation, inside].concat()) } else { None }
}
