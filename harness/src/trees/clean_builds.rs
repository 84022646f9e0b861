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
use mamake_common::text::path;
use walkdir::WalkDir;

use super::observe::clock::{await_file_clock, now};
use super::observe::names::in_real_folder;
use super::tree_copy::{Built, CommandAdditions, TreeCopy};
use crate::support::implementation::Implementation;
use crate::support::text;
use crate::trees::stamp::{Stamp, Time};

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
        // Every file so far is dated before this, and every later one after it.
        let started = now();
        await_file_clock(started);
        let first_started = *self.first_started.get_or_insert(started);
        let built = tree_copy.build(implementation, extras)?;

        for target in fs::read(&log)?.split_str("\0").map(path).filter_map(in_real_folder) {
            let Some(stamp) = Stamp::at(&target) else { continue };
            let is_from_before = stamp.changed < started;
            match target.strip_prefix(&tree_copy.root) {
                // A folder counts even if this build has put files into it.
                Ok(name) if is_from_before || tree_copy.original.join(name).is_dir() => {
                    self.leftovers.insert(name.to_owned());
                }
                _ if !is_from_before => {}
                _ if stamp.changed >= first_started => return Err(spoiled_by(&target)),
                _ => drop(self.leftovers.insert(target)),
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
        let targets = text::counted(self.leftovers.len(), "target");
        let names = some_of(&self.leftovers)?;
        Some(format!(
            "No action ran for {targets} that the build found made already: {names}. \
             Clean the tree first, unless that is meant."
        ))
    }

    /// Sentences about the files that may stand in for a product that is not made yet, and so hide
    /// a race. The copy must be as the first build has left it.
    pub fn stand_in_caveats(&self, tree_copy: &TreeCopy) -> Vec<String> {
        let entries = WalkDir::new(&tree_copy.original).into_iter();
        let entries = entries.filter_entry(|entry| entry.file_name() != ".git").flatten();
        let rewritten = entries.filter(|entry| entry.file_type().is_file()).filter_map(|entry| {
            let name = entry.path().strip_prefix(&tree_copy.original).ok()?;
            let modified = Stamp::at(&tree_copy.root.join(name))?.modified;
            let is_new = modified >= self.first_started?;
            (is_new && modified != Stamp::at(entry.path())?.modified).then(|| name.to_owned())
        });
        let mut caveats = Vec::new();
        if let Some(names) = some_of(&rewritten.collect()) {
            caveats.push(format!(
                "The build writes files that the tree holds already, which may hide a race: {names}."
            ));
        }
        if let Some(root) = outside_install_root(tree_copy) {
            caveats.push(format!(
                "What an earlier build has left in {}, outside the tree, may hide a race.",
                text::path(root)
            ));
        }
        caveats
    }
}

/// The first few of `files`, if there are any.
fn some_of(files: &BTreeSet<PathBuf>) -> Option<String> {
    let named: Vec<String> = files.iter().take(MAX_NAMED).map(text::path).collect();
    let more = if files.len() > MAX_NAMED { " and more" } else { "" };
    (!named.is_empty()).then(|| named.join(", ") + more)
}

fn spoiled_by(outside: &Path) -> anyhow::Error {
    anyhow::anyhow!(
        "an earlier build has left products outside the copy of the tree, in {}, so the later ones \
         are no clean builds: let INSTALLROOT and every target lie in the tree",
        text::path(outside)
    )
}

/// `INSTALLROOT` as the command or the environment gives it, if the copy does not hold it.
fn outside_install_root(tree_copy: &TreeCopy) -> Option<PathBuf> {
    let mut words = tree_copy.command.iter().rev();
    let operand = words.find_map(|word| word.as_encoded_bytes().strip_prefix(b"INSTALLROOT="));
    let given = operand.map(|root| path(root).into()).or_else(|| env::var_os("INSTALLROOT"))?;
    let root = tree_copy.root.join(tree_copy.in_copy(&given)).canonicalize().ok()?;
    (!root.starts_with(&tree_copy.root)).then_some(root)
}
