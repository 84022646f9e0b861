//! Git in the copy of a tree that is only a subfolder of a checkout.
//!
//! The copy is the top of its own checkout. So there, the commit at `HEAD` is given a replacement
//! (see git-replace(1)) that holds only the subfolder. Its name, history and tags stay.

use std::fs;
use std::path::Path;

use anyhow::Result;
use bstr::ByteSlice;

use super::git::{Repository, git, output_of};

pub fn narrow(repository: &Repository, tree: &Path, copy: &Path) -> Result<()> {
    let in_copy = |arguments: &[&str], input: &[u8]| -> Result<String> {
        Ok(output_of(git(copy).args(arguments), input)?.trim_ascii().to_str_lossy().into_owned())
    };
    let index = ask_in_tree(repository, tree, &["ls-files", "--stage", "-z"])?;
    in_copy(&["update-index", "-z", "--index-info"], &index)?;
    // A new repository has no commit yet.
    let Ok(head) = in_copy(&["rev-parse", "--verify", "HEAD"], b"") else { return Ok(()) };
    let folder = match ask_in_tree(repository, tree, &["rev-parse", "--verify", "HEAD:./"]) {
        Ok(tracked) => tracked.trim_ascii().to_str_lossy().into_owned(),
        Err(_) => in_copy(&["hash-object", "-t", "tree", "--stdin"], b"")?,
    };
    let commit = ask_in_tree(repository, tree, &["cat-file", "commit", "HEAD"])?;
    let (_, after_tree) = commit.split_once_str("\n").unwrap_or_default();
    let commit = [b"tree ", folder.as_bytes(), b"\n", after_tree].concat();
    let replacement = in_copy(&["hash-object", "-t", "commit", "-w", "--stdin"], &commit)?;
    in_copy(&["update-ref", &format!("refs/replace/{head}"), &replacement], b"").map(drop)
}

/// `question` must be a command that writes nothing.
fn ask_in_tree(repository: &Repository, tree: &Path, question: &[&str]) -> Result<Vec<u8>> {
    let mut git = git(tree);
    git.env("GIT_DIR", &repository.git_dir).env("GIT_WORK_TREE", &repository.top);
    output_of(git.args(question), b"")
}

/// The lines of each `file`, such as `.gitignore`, in the folders above `tree`, as seen from `tree`.
pub fn patterns_above(repository: &Repository, tree: &Path, file: &str) -> Vec<u8> {
    let mut folders: Vec<&Path> =
        tree.ancestors().skip(1).take_while(|folder| folder.starts_with(&repository.top)).collect();
    folders.reverse();
    let mut patterns = Vec::new();
    for folder in folders {
        let way_down = tree.strip_prefix(folder).unwrap_or(tree).as_os_str().as_encoded_bytes();
        let content = fs::read(folder.join(file)).unwrap_or_default();
        for line in content.lines().filter_map(|line| seen_from_below(line, way_down)) {
            patterns.extend([b"\n", &line[..]].concat());
        }
    }
    if file == ".gitignore" && ask_in_tree(repository, tree, &["check-ignore", "-q", "."]).is_ok() {
        patterns.extend(b"\n*");
    }
    patterns
}

fn seen_from_below(line: &[u8], way_down: &[u8]) -> Option<Vec<u8>> {
    let (negation, rest) = line.split_at(usize::from(line.starts_with(b"!")));
    let pattern = mamake::internals::text::words(rest).next()?;
    let is_anchored = pattern[..pattern.len() - 1].contains(&b'/') && !pattern.starts_with(b"**/");
    if !is_anchored {
        return Some(line.to_vec());
    }
    let inside = rest.strip_prefix(b"/").unwrap_or(rest).strip_prefix(way_down)?;
    inside.starts_with(b"/").then(|| [negation, inside].concat())
}
