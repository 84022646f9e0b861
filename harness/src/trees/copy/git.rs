//! Finds git repositories, runs git, and keeps a build's git commands from reaching outside the copy.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use mamake_common::text::path as as_path;

use crate::support::{suspension, text};

/// The environment variables that point git at a repository, regardless of git's working directory.
/// Some of them are set when `mamtest` is run from a git hook.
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

/// The content of a `.git` file that stops git's search for a repository with the error "not a git
/// repository".
pub const NO_REPOSITORY: &[u8] = b"gitdir: .mamtest-no-repository\n";

pub struct Repository {
    /// The path of the checkout, relative to the copy.
    pub name: PathBuf,
    /// The git folder (usually `.git`) of the user's checkout.
    pub git_dir: PathBuf,
    /// The top folder of the user's checkout. If the tree is only a subfolder of a checkout, this
    /// folder is above the tree.
    pub top: PathBuf,
}

/// Sets the environment of `command` so that git, if the command starts it, cannot find a repository
/// outside `copy`.
pub fn confine<'a>(command: &'a mut Command, copy: &Path) -> &'a mut Command {
    for name in VARIABLES {
        command.env_remove(name);
    }
    command.envs(copy.parent().map(|above| ("GIT_CEILING_DIRECTORIES", above)))
}

/// Whether the path `name`, which is relative to the copy, is a `.git` folder or lies inside one.
pub fn is_in_repository(name: &Path) -> bool {
    name.iter().any(|part| part == ".git")
}

/// Returns a git command that runs in `folder`, with the user's hooks and file system monitor
/// disabled.
pub fn git(folder: &Path) -> Command {
    let mut git = Command::new("git");
    for name in VARIABLES {
        git.env_remove(name);
    }
    git.args(["-c", "core.hooksPath=/dev/null", "-c", "core.fsmonitor=false"]).current_dir(folder);
    git
}

/// Runs `git` with `input` on its standard input, and returns its standard output. Returns an error
/// if git fails.
pub fn output_of(git: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(input).and_then(|()| stdin.rewind())?;
    let output = suspension::prepare(git.stdin(stdin)).output()?;
    ensure!(output.status.success(), "{}", text::one_line(output.stderr.trim_ascii()));
    Ok(output.stdout)
}

/// Returns the git folder that a linked worktree shares with its main checkout, or `None` if
/// `git_dir` is not that of a linked worktree.
pub fn common_dir(git_dir: &Path) -> Option<PathBuf> {
    path_in_file(&git_dir.join("commondir"), "", git_dir)?.canonicalize().ok()
}

/// Returns the canonical path of the git folder for `dot_git`, which is either that folder itself or a
/// pointer to it. Returns `None` if the folder is not a valid repository.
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

/// Returns the repository that git would use in `tree`, when `tree` has no `.git` of its own. Git
/// finds that repository in a folder above the tree, or through `GIT_DIR`.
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

/// Reads a file that consists of `prefix` and a path. A relative path is resolved from `base`.
fn path_in_file(file: &Path, prefix: &str, base: &Path) -> Option<PathBuf> {
    if !file.is_file() {
        return None;
    }
    let content = fs::read(file).ok()?;
    let path = content.strip_prefix(prefix.as_bytes())?.trim_ascii_end();
    Some(base.join(as_path(path)))
}

/// Returns the path that `dot_git` points to, if it is a file with a `gitdir:` line, as in a
/// submodule.
pub fn pointer_in(dot_git: &Path) -> Option<PathBuf> {
    path_in_file(dot_git, "gitdir: ", dot_git.parent()?)
}
