//! Finds git's repositories, runs git, and keeps it inside a copy.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use mamake_common::text::path as as_path;

use crate::support::{suspension, text};

/// These lead git to a repository from any folder. A hook has them set.
const VARIABLES: [&str; 13] = [
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_COMMON_DIR",
    "GIT_CONFIG",
    "GIT_DIR",
    "GIT_GRAFT_FILE",
    "GIT_IMPLICIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_INTERNAL_SUPER_PREFIX",
    "GIT_OBJECT_DIRECTORY",
    "GIT_PREFIX",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
    "GIT_WORK_TREE",
];

/// As a `.git`, this ends git's search with "not a git repository".
pub const NO_REPOSITORY: &[u8] = b"gitdir: .mamtest-no-repository\n";

pub struct Repository {
    /// Of the checkout in the copy.
    pub name: PathBuf,
    /// The user's.
    pub git_dir: PathBuf,
    /// The top of the user's checkout. For a subfolder, that lies above the tree.
    pub top: PathBuf,
}

/// Keeps every git that `command` starts inside `copy`.
pub fn confine<'a>(command: &'a mut Command, copy: &Path) -> &'a mut Command {
    for name in VARIABLES {
        command.env_remove(name);
    }
    command.envs(copy.parent().map(|above| ("GIT_CEILING_DIRECTORIES", above)))
}

/// Whether `name` is part of a repository in a copy.
pub fn is_in_repository(name: &Path) -> bool {
    name.iter().any(|part| part == ".git")
}

/// Git in `folder`, where it runs none of the user's hooks.
pub fn git(folder: &Path) -> Command {
    let mut git = Command::new("git");
    for name in VARIABLES {
        git.env_remove(name);
    }
    git.args(["-c", "core.hooksPath=/dev/null", "-c", "core.fsmonitor=false"]).current_dir(folder);
    git
}

/// Runs `git`, which must succeed, and returns what it prints.
pub fn output_of(git: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(input).and_then(|()| stdin.rewind())?;
    let output = suspension::prepare(git.stdin(stdin)).output()?;
    ensure!(output.status.success(), "{}", text::one_line(output.stderr.trim_ascii()));
    Ok(output.stdout)
}

pub fn common_dir(git_dir: &Path) -> Option<PathBuf> {
    path_in_file(&git_dir.join("commondir"), "", git_dir)?.canonicalize().ok()
}

/// The repository that `dot_git` is, or leads to.
pub fn git_dir_at(dot_git: &Path) -> Option<PathBuf> {
    let named = pointer_in(dot_git);
    let git_dir = named.as_deref().unwrap_or(dot_git).canonicalize().ok()?;
    let shared = common_dir(&git_dir).unwrap_or_else(|| git_dir.clone());
    (git_dir.join("HEAD").exists() && shared.join("objects").is_dir()).then_some(git_dir)
}

pub fn lies_in_checkout(folder: &Path) -> bool {
    folder
        .ancestors()
        .skip(1)
        .any(|above| above.join(".git").exists() || git_dir_at(above).is_some())
}

/// For a tree that has no `.git`: the repository that git finds from there.
pub fn repository_around(tree: &Path) -> Option<Repository> {
    let named = |variable: &str| Path::new(&env::var_os(variable)?).canonicalize().ok();
    let by_search = || {
        let mut git = git(tree);
        let found =
            output_of(git.args(["rev-parse", "--absolute-git-dir", "--show-toplevel"]), b"")
                .ok()?;
        let (git_dir, top) = found.strip_suffix(b"\n")?.split_once_str("\n")?;
        Some((as_path(git_dir).to_owned(), as_path(top).to_owned()))
    };
    let (git_dir, top) = match (named("GIT_DIR"), named("GIT_WORK_TREE")) {
        (Some(git_dir), Some(top)) if tree.starts_with(&top) => (git_dir, top),
        _ if lies_in_checkout(tree) => by_search().filter(|(_, top)| tree.starts_with(top))?,
        (Some(git_dir), None) if env::current_dir().ok()? == tree => (git_dir, tree.to_owned()),
        _ => return None,
    };
    Some(Repository { name: PathBuf::new(), git_dir: git_dir_at(&git_dir)?, top })
}

/// The first line of a file, as a path from `base`.
fn path_in_file(file: &Path, prefix: &str, base: &Path) -> Option<PathBuf> {
    let content = file.is_file().then(|| fs::read(file).ok())??;
    let path = content.strip_prefix(prefix.as_bytes())?.trim_ascii_end();
    Some(base.join(as_path(path)))
}

/// Where `dot_git` leads, if it is a file such as that of a submodule.
pub fn pointer_in(dot_git: &Path) -> Option<PathBuf> {
    path_in_file(dot_git, "gitdir: ", dot_git.parent()?)
}
