//! Makes git take a copy for as clean as its tree, though every file is new and a few are ours.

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
    /// To be called when the files are in place. It checks that git stays in the copy, and makes it
    /// take for unchanged what is unchanged in the tree.
    pub fn prepare_repositories(&self) -> Result<()> {
        for repository in &self.repositories {
            let checkout = self.copy.join(&repository.name);
            let locations = ["rev-parse", "--show-toplevel", "--git-common-dir"];
            // Then git is not installed, or refuses this repository, and the build will find the same.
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
        // Git goes by inode numbers too, and some commands do not look further.
        output_of(git(checkout).args(["update-index", "-q", "--unmerged", "--refresh"]), b"")
            .map(drop)
    }
}

/// Tells the copy's git not to look at those of `names` that are unchanged in the user's checkout.
fn hide_unless_edited(names: &[&Path], users_checkout: &Path, checkout: &Path) -> Result<()> {
    // With the copy's index, so that the user's is not touched.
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
    let unchanged = bstr::concat(tagged(b"H ").difference(&tagged(b"C ")));
    if !unchanged.is_empty() {
        let mark = ["update-index", "--skip-worktree", "-z", "--stdin"];
        output_of(git(checkout).args(mark), &unchanged)?;
    }
    Ok(())
}
