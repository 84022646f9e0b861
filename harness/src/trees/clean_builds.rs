//! Checks that the build of a fresh copy is really a clean build, in which every action runs.
//!
//! Two things can spoil that. An output that was left in the user's tree is in every copy, so its
//! action never runs. An output that a build writes outside the copy, for example into `INSTALLROOT`,
//! already exists for every build after the first.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use bstr::ByteSlice;
use mamake::internals::IDLE_LOG_VARIABLE;
use mamake_common::text::path;
use walkdir::{DirEntry, WalkDir};

use super::observe::clock::{await_file_clock, now};
use super::observe::names::in_real_folder;
use super::tree_copy::{Built, CommandAdditions, TreeCopy};
use crate::support::implementation::Implementation;
use crate::support::text;
use crate::trees::stamp::{Stamp, Time};

const MAX_NAMED: usize = 5;

/// Runs the builds of one tree, and remembers what is needed to check that each is a clean build.
#[derive(Default)]
pub struct CleanBuilds {
    /// The targets that existed before a build started, so that their actions did not run. Only the
    /// reference reports such targets. A path inside the tree is relative to the tree.
    pub leftovers: BTreeSet<PathBuf>,
    /// The number of actions in the first build that succeeded.
    actions_of_first: Option<usize>,
    /// The time at which the first build started.
    first_started: Option<Time>,
}

impl CleanBuilds {
    /// Builds the copy, which must be fresh. Returns an error if this build skipped actions because
    /// an earlier build left outputs outside the copy.
    pub fn build(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        mut extras: CommandAdditions,
    ) -> Result<Built> {
        // The reference appends each target that it finds up to date to this file.
        let log = tree_copy.scratch_path("idle");
        fs::write(&log, "")?;
        extras.variables.push((IDLE_LOG_VARIABLE, log.clone().into()));
        // After this wait, every existing file has a timestamp before `started`, and every file that
        // the build writes has a later one.
        let started = now();
        await_file_clock(started);
        let first_started = *self.first_started.get_or_insert(started);
        let built = tree_copy.build(implementation, extras)?;

        for target in fs::read(&log)?.split_str("\0").map(path).filter_map(in_real_folder) {
            let Some(stamp) = Stamp::at(&target) else { continue };
            let predates_build = stamp.changed < started;
            match target.strip_prefix(&tree_copy.root) {
                // A target that existed before the build is a leftover. The ctime cannot show that for
                // a folder, because it changes when the build puts files there. So a folder also
                // counts if the user's original tree has it.
                Ok(name) if predates_build || tree_copy.original.join(name).is_dir() => {
                    self.leftovers.insert(name.to_owned());
                }
                _ if !predates_build => {}
                _ if stamp.changed >= first_started => return Err(outside_outputs_error(&target)),
                _ => {
                    self.leftovers.insert(target);
                }
            }
        }

        // Only the reference interpreter logs the targets that it finds up to date. For another
        // implementation, we infer that it has reused an earlier build's outputs if `INSTALLROOT` is
        // outside the copy and fewer actions ran than in the first build.
        let actions = built.action_count();
        if built.succeeded()
            && actions < *self.actions_of_first.get_or_insert(actions)
            && let Some(root) = outside_install_root(tree_copy)
        {
            return Err(outside_outputs_error(&root));
        }
        Ok(built)
    }

    /// Returns a warning for the report about the targets that existed before the build, if there are
    /// any.
    pub fn caveat(&self) -> Option<String> {
        let targets = text::counted(self.leftovers.len(), "target");
        let names = first_names(&self.leftovers)?;
        Some(format!(
            "No action ran for {targets} that the build found made already: {names}. \
             Clean the tree first, unless that is meant."
        ))
    }

    /// Returns warnings about old files that may hide a race. An action that runs too early would read
    /// such a file instead of failing on a missing one. Call this while the copy is still as the first
    /// build left it.
    pub fn old_file_caveats(&self, tree_copy: &TreeCopy) -> Vec<String> {
        let entries = WalkDir::new(&tree_copy.original).into_iter();
        let entries = entries.filter_entry(|entry| entry.file_name() != ".git").flatten();
        let name_if_rewritten = |entry: DirEntry| {
            let name = entry.path().strip_prefix(&tree_copy.original).ok()?;
            let mtime_in_copy = Stamp::at(&tree_copy.root.join(name))?.modified;
            let is_new = mtime_in_copy >= self.first_started?;
            let is_rewritten = is_new && mtime_in_copy != Stamp::at(entry.path())?.modified;
            if is_rewritten { Some(name.to_owned()) } else { None }
        };
        let files = entries.filter(|entry| entry.file_type().is_file());
        let rewritten: BTreeSet<PathBuf> = files.filter_map(name_if_rewritten).collect();
        let mut caveats = Vec::new();
        if let Some(names) = first_names(&rewritten) {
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

/// Lists the first few of `files` for a message. Returns `None` if there are no files.
fn first_names(files: &BTreeSet<PathBuf>) -> Option<String> {
    if files.is_empty() {
        return None;
    }
    let named: Vec<String> = files.iter().take(MAX_NAMED).map(text::path).collect();
    let more = if files.len() > MAX_NAMED { " and more" } else { "" };
    Some(named.join(", ") + more)
}

fn outside_outputs_error(outside: &Path) -> anyhow::Error {
    anyhow::anyhow!(
        "an earlier build has left products outside the copy of the tree, in {}, so the later ones \
         are no clean builds: let INSTALLROOT and every target lie in the tree",
        text::path(outside)
    )
}

/// Returns the `INSTALLROOT` that the build command or the environment sets, if that folder exists
/// and is outside the copy.
fn outside_install_root(tree_copy: &TreeCopy) -> Option<PathBuf> {
    let mut words = tree_copy.command.iter().rev();
    let operand = words.find_map(|word| word.as_encoded_bytes().strip_prefix(b"INSTALLROOT="));
    let given = operand.map(|root| path(root).into()).or_else(|| env::var_os("INSTALLROOT"))?;
    let root = tree_copy.root.join(tree_copy.in_copy(&given)).canonicalize().ok()?;
    if root.starts_with(&tree_copy.root) { None } else { Some(root) }
}
