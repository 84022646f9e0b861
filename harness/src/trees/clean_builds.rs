//! Checks that the builds of fresh copies are clean builds.
//!
//! A product that is left in the user's tree is in every copy, so its action never runs. One that a
//! build writes outside the copy, as into an `INSTALLROOT`, is there for all builds but the first.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use bstr::ByteSlice;
use mamake::internals::IDLE_LOG_VARIABLE;
use mamake::internals::text::path;

use super::build_dir::{Stamp, Time};
use super::observe::clock::now;
use super::tree_copy::{Built, CommandAdditions, TreeCopy};
use crate::support::implementation::Implementation;
use crate::support::text;

const MAX_NAMED: usize = 5;

/// The builds of one tree.
#[derive(Default)]
pub struct CleanBuilds {
    /// The targets that were there before a build, so that their actions did not run. Only the
    /// reference tells of them. Those in the tree are relative to it.
    pub leftovers: BTreeSet<PathBuf>,
    actions_of_first: Option<usize>,
    first_started: Option<Time>,
}

impl CleanBuilds {
    /// Builds the copy, which must be fresh. Fails if the products of an earlier build have spared it work.
    pub fn build(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        mut extras: CommandAdditions,
    ) -> Result<Built> {
        let log = tree_copy.scratch_path("idle");
        fs::write(&log, "")?;
        extras.variables.push((IDLE_LOG_VARIABLE, log.clone().into()));
        let started = now();
        let first_started = *self.first_started.get_or_insert(started);
        let built = tree_copy.build(implementation, extras)?;

        for target in fs::read(&log)?.split_str("\0").filter_map(|name| real_name(path(name))) {
            let Some(stamp) = Stamp::at(&target) else { continue };
            match target.strip_prefix(&tree_copy.root) {
                Ok(name) => {
                    let original = Stamp::at(&tree_copy.original.join(name));
                    let is_copied = original.is_some_and(|file| file.modified == stamp.modified);
                    if is_copied && !stamp.is_folder() {
                        self.leftovers.insert(name.to_owned());
                    }
                }
                // This build has made it, or has put files into it.
                Err(_) if stamp.changed >= started => {}
                Err(_) if stamp.changed >= first_started => return Err(spoiled_by(&target)),
                Err(_) => drop(self.leftovers.insert(target)),
            }
        }

        let actions = built.action_count();
        if built.succeeded()
            && actions < *self.actions_of_first.get_or_insert(actions)
            && let Some(root) = outside_install_root(tree_copy)
        {
            return Err(spoiled_by(&root));
        }
        Ok(built)
    }

    /// A sentence about the leftovers, if there are any.
    pub fn caveat(&self) -> Option<String> {
        let named: Vec<String> = self.leftovers.iter().take(MAX_NAMED).map(text::path).collect();
        let more = if self.leftovers.len() > MAX_NAMED { ", ..." } else { "" };
        let targets = text::counted(self.leftovers.len(), "target");
        let caveat = format!(
            "No action ran for {targets} that the build found made already: {}{more}. \
             Clean the tree first, unless that is meant.",
            named.join(", ")
        );
        (!named.is_empty()).then_some(caveat)
    }
}

fn spoiled_by(outside: &Path) -> anyhow::Error {
    anyhow::anyhow!(
        "an earlier build has left products outside the copy of the tree, in {}, so the later ones \
         are no clean builds: let INSTALLROOT and every target lie in the tree",
        text::path(outside)
    )
}

/// Follows the links among the folders of `file`.
fn real_name(file: &Path) -> Option<PathBuf> {
    Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?))
}

/// `INSTALLROOT` as the command or the environment gives it, if the copy does not hold it.
fn outside_install_root(tree_copy: &TreeCopy) -> Option<PathBuf> {
    let mut words = tree_copy.command.iter().rev();
    let operand = words.find_map(|word| word.as_encoded_bytes().strip_prefix(b"INSTALLROOT="));
    let given = operand.map(|root| path(root).into()).or_else(|| env::var_os("INSTALLROOT"))?;
    let root = tree_copy.root.join(tree_copy.in_copy(&given)).canonicalize().ok()?;
    (!root.starts_with(&tree_copy.root)).then_some(root)
}
