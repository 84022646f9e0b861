//! Decides which files to copy from the tree, and which mtimes to give them.
//!
//! Usually it is enough to make a changed file newer than every output, so that `mamake` rebuilds what
//! depends on it. In some cases that is not safe, for example if an output has an mtime in the future.
//! Then all outputs are moved to `.mamtest-aside`, and the build starts from a fresh copy.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::changes::{Change, Changes, source_stamp};
use super::folder::Contents;
use super::record::{BuildRecord, CopyState};
use crate::support::text;
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::copy::{Listing, git};
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time};

pub const FUTURE_OUTPUT: &str = "an output has a modification time in the future";

pub struct UpdatePlan<'a> {
    /// The files to copy from the tree.
    pub files: BTreeSet<&'a Path>,
    /// The outputs to move to `.mamtest-aside`, so that the build makes them again.
    pub stale_outputs: BTreeSet<PathBuf>,
    /// The minimum mtime of a copied file. It is `None` for a fresh copy, whose files keep the mtimes
    /// that they have in the tree.
    pub earliest_mtime: Option<Time>,
}

/// The reason why a fresh copy is needed.
type Reason = String;

pub struct UpdatePlanner<'a, 'r> {
    pub listing: &'a Listing,
    pub contents: &'a Contents,
    pub record: &'r BuildRecord,
    pub changes: &'r Changes<'a>,
}

impl<'a> UpdatePlanner<'a, '_> {
    /// Plans to make the existing copy equal to a newly made one, with no outputs. A file is copied
    /// again only if it differs from the tree's file. A different mtime alone is enough for that.
    pub fn plan_fresh_copy(&self) -> UpdatePlan<'a> {
        let differs = |name: &Path, source: &Source| {
            let has_other_mtime = |stamp: &Stamp| stamp.modified != source_stamp(source).modified;
            self.changes.changed.contains_key(name)
                || matches!(source.kind, FileKind::File)
                    && !git::is_in_repository(name)
                    && self.contents.get(name).is_none_or(has_other_mtime)
        };
        let files = self.listing.sources.iter().filter(|(name, source)| differs(name, source));

        // All outputs are moved away. So is a file that the user has created at the path of a target,
        // because the build would take it for an output.
        let targets = self.record.ledger.targets();
        let not_copied = self.contents.keys().filter(|name| {
            !self.listing.sources.contains_key(*name)
                && !self.record.copied.contains_key(name.as_path())
        });
        let outputs =
            not_copied.filter(|name| self.is_made(name) || targets.contains(name.as_path()));
        UpdatePlan {
            files: files.map(|(name, _)| name.as_path()).collect(),
            stale_outputs: outputs.cloned().collect(),
            earliest_mtime: None,
        }
    }

    /// Plans an incremental update, which keeps the outputs and makes each changed file newer than
    /// all outputs. Returns the reason if a fresh copy is needed instead.
    ///
    /// `compares_fractions` says whether the implementation compares mtimes to fractions of a second.
    pub fn plan_incremental_update(
        &self,
        now: Time,
        compares_fractions: bool,
    ) -> Result<UpdatePlan<'a>, Reason> {
        let CopyState::Idle { since } = self.record.state else {
            return Err("the last command left the copy unfinished".to_owned());
        };
        let files = self.files_to_copy()?;
        let earliest_mtime = self.mtime_after_every_output(since, now, compares_fractions);
        let removed = self.changes.removed.iter().map(PathBuf::as_path);
        if files.iter().copied().chain(removed).any(|name| !git::is_in_repository(name)) {
            if is_out_of_reach(earliest_mtime, now) {
                return Err(FUTURE_OUTPUT.to_owned());
            }
            if let Some(reason) =
                self.record.ledger.runs.values().find_map(|run| run.unanswered.clone())
            {
                return Err(reason);
            }
        }
        Ok(UpdatePlan {
            files,
            stale_outputs: BTreeSet::new(),
            earliest_mtime: Some(earliest_mtime),
        })
    }

    fn is_made(&self, name: &Path) -> bool {
        self.record.made.contains(name)
    }

    /// Returns the changed files that an incremental update must copy.
    ///
    /// A build may have overwritten some files that were copied from the tree. Normally they are all
    /// copied again. But none is copied if they look like generated files that the tree happens to
    /// contain. That is so if at least one is a rule's target, and none is used purely as a source.
    fn files_to_copy(&self) -> Result<BTreeSet<&'a Path>, Reason> {
        let is_rewritten = |name: &&Path| {
            self.changes.changed[name] == Change::Rewritten && !git::is_in_repository(name)
        };
        let (rewritten, mut files): (BTreeSet<&Path>, BTreeSet<&Path>) =
            self.changes.changed.keys().copied().partition(is_rewritten);
        if files.is_empty() && rewritten.is_empty() {
            return Ok(files);
        }
        let targets = self.record.ledger.targets();
        let sources = self.record.ledger.sources();

        // An action may write other files besides its target. If the user has changed such a file in
        // the tree, the action should run again. We do not know which action wrote the file, so only a
        // fresh copy can ensure that.
        let replaces_side_output = |name: &&Path| {
            self.changes.changed[name] == Change::Edited
                && self.is_made(name)
                && !self.listing.sources[*name].is_folder()
                && !targets.contains(name)
        };
        if let Some(name) = files.iter().copied().find(replaces_side_output) {
            return Err(format!("the tree has a new {}, which a build writes", text::path(name)));
        }

        let is_source = |name: &&Path| sources.contains(name) && !targets.contains(name);
        if !rewritten.iter().any(|name| targets.contains(name)) || rewritten.iter().any(is_source) {
            files.extend(rewritten);
        }
        Ok(files)
    }

    /// Returns the earliest mtime that the implementation will see as newer than every output.
    fn mtime_after_every_output(
        &self,
        idle_since: Time,
        now: Time,
        compares_fractions: bool,
    ) -> Time {
        let others = self
            .contents
            .iter()
            .filter(|(name, _)| !self.record.copied.contains_key(name.as_path()));
        let candidates = others.filter(|(name, stamp)| stamp.modified <= now || self.is_made(name));
        let newest = candidates.map(|(_, stamp)| stamp.modified).fold(idle_since, Time::max);
        // `ages.resolution`: if an output's mtime has no fraction, it is compared in whole seconds.
        // For example, if `newest` is 10.4 and an output has the mtime 10.0, then 10.5 does not count
        // as newer than that output, but 11.0 does.
        let whole_second = newest - newest % SECOND;
        let has_whole_second = |name: &StoredPath| {
            self.contents.get(&name.0).is_some_and(|stamp| stamp.modified == whole_second)
        };
        if compares_fractions && !self.record.made.iter().any(has_whole_second) {
            newest + 1
        } else {
            whole_second + SECOND
        }
    }
}

/// Whether `time` is so far in the future that a build should not sleep until then.
pub fn is_out_of_reach(time: Time, now: Time) -> bool {
    time > now + 2 * SECOND
}
