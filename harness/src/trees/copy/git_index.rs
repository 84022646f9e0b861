//! Makes git report the same modified files in a copy as in the user's tree, although every file in
//! the copy is new and `mamtest` has altered a few of them.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use mamake_common::text::path as as_path;

use super::git::{Repository, git, output_of};
use super::git_subfolder;
use super::listing::Listing;
use crate::support::{cleanup, progress, text};

impl Listing {
    /// Checks that no repository in the copy makes git use a folder outside the copy. Then it updates
    /// each index, so that git sees a file as unchanged if it is unchanged in the user's tree. Call
    /// this after the files of the copy have been written.
    pub fn prepare_repositories(&self) -> Result<()> {
        for repository in &self.repositories {
            let checkout = self.copy.join(&repository.name);
            let locations = ["rev-parse", "--show-toplevel", "--git-common-dir"];
            // If this fails, git is not installed or rejects the repository. The build's own git
            // commands will then fail in the same way, so there is nothing to prepare.
            let Ok(found) = output_of(git(&checkout).args(locations), b"") else { continue };
            let is_inside = |line: &[u8]| {
                checkout
                    .join(as_path(line))
                    .canonicalize()
                    .map_or(true, |real| real.starts_with(&self.copy))
            };
            ensure!(
                found.lines().all(is_inside),
                "the settings of {} lead git out of the copy, to {}",
                text::path(&repository.git_dir),
                text::one_line(found.trim_ascii())
            );
            if let Err(error) = self.prepare(repository, &checkout) {
                cleanup::check_not_interrupted()?;
                let checkout = text::path(&checkout);
                progress::warn(&format!(
                    "git may not answer in {checkout} as in the tree: {error:#}"
                ));
            }
        }
        Ok(())
    }

    fn prepare(&self, repository: &Repository, checkout: &Path) -> Result<()> {
        let mut users_checkout = &repository.top;
        if self.is_subfolder(repository) {
            git_subfolder::narrow(repository, &self.tree, checkout)?;
            users_checkout = &self.tree;
        }
        let altered =
            self.altered.iter().filter_map(|name| name.strip_prefix(&repository.name).ok());
        for names in altered.collect::<Vec<&Path>>().chunks(256) {
            hide_unless_edited(names, users_checkout, checkout)
                .context("cannot hide our changes")?;
        }
        // The index stores inode numbers, which are all different in the copy. Some git commands
        // would report every file as changed without looking at its content, so refresh the index.
        output_of(git(checkout).args(["update-index", "-q", "--unmerged", "--refresh"]), b"")
            .map(drop)
    }
}

/// Sets git's `skip-worktree` bit in the copy for each of `names` that is unchanged in the user's
/// checkout. Git then ignores the changes that `mamtest` has made to those files.
fn hide_unless_edited(names: &[&Path], users_checkout: &Path, checkout: &Path) -> Result<()> {
    // This command looks at the user's files, but uses the copy's index so that the user's index is
    // not touched.
    let mut list = git(users_checkout);
    list.env("GIT_DIR", checkout.join(".git")).env("GIT_WORK_TREE", users_checkout);
    list.args(["--literal-pathspecs", "ls-files", "-z", "-t", "--cached", "--modified", "--"]);
    let listed = output_of(list.args(names), b"")?;
    let tagged = |tag: &[u8]| -> BTreeSet<&[u8]> {
        listed
            .split_inclusive(|&byte| byte == 0)
            .filter_map(|line| line.strip_prefix(tag))
            .collect()
    };
    // `ls-files -t` tags each tracked file with `H`, and lists a modified file again with `C`.
    let unchanged = bstr::concat(tagged(b"H ").difference(&tagged(b"C ")));
    if !unchanged.is_empty() {
        let mark = ["update-index", "--skip-worktree", "-z", "--stdin"];
        output_of(git(checkout).args(mark), &unchanged)?;
    }
    Ok(())
}
