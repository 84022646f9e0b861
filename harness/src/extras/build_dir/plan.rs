//! Decides which files to copy, and how to date them.
//!
//! Mostly a changed file only needs a modification time later than every product's. Where that is
//! not enough and no survey can help either, all products go, and the copy is made a fresh one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::changes::{Change, Changes, source_stamp};
use super::folder::Contents;
use super::record::{BuildRecord, CopyState};
use crate::support::text;
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::copy::{Listing, git};
use crate::trees::stamp::{SECOND, Stamp, StoredPath, Time};

pub const FUTURE_PRODUCT: &str = "a product is dated in the future";

pub struct UpdatePlan<'a> {
    /// What to copy.
    pub files: BTreeSet<&'a Path>,
    pub stale_products: BTreeSet<PathBuf>,
    /// A file that is copied gets at least this modification time. With none, the copy is made as a
    /// fresh one.
    pub earliest_age: Option<Time>,
}

/// Why the copy must be made afresh.
type Reason = String;

pub struct UpdatePlanner<'a, 'r> {
    pub listing: &'a Listing,
    pub contents: &'a Contents,
    pub record: &'r BuildRecord,
    pub changes: &'r Changes<'a>,
}

impl<'a> UpdatePlanner<'a, '_> {
    /// Copies only what differs, be it by its modification time alone.
    pub fn plan_fresh_copy(&self) -> UpdatePlan<'a> {
        let differs = |name: &Path, source: &Source| {
            let has_other_age = |stamp: &Stamp| stamp.modified != source_stamp(source).modified;
            self.changes.changed.contains_key(name)
                || matches!(source.kind, FileKind::File)
                    && !git::is_in_repository(name)
                    && self.contents.get(name).is_none_or(has_other_age)
        };
        let files = self.listing.sources.iter().filter(|(name, source)| differs(name, source));

        // A file of the user's must go too if it stands in the place of a target.
        let targets = self.record.ledger.targets();
        let not_copied = self.contents.keys().filter(|name| {
            !self.listing.sources.contains_key(*name)
                && !self.record.copied.contains_key(name.as_path())
        });
        let products =
            not_copied.filter(|name| self.is_made(name) || targets.contains(name.as_path()));
        UpdatePlan {
            files: files.map(|(name, _)| name.as_path()).collect(),
            stale_products: products.cloned().collect(),
            earliest_age: None,
        }
    }

    /// `tells_fractions` is whether the implementation compares times more finely than by seconds.
    pub fn plan_by_ages(&self, now: Time, tells_fractions: bool) -> Result<UpdatePlan<'a>, Reason> {
        let CopyState::Idle { since } = self.record.state else {
            return Err("the last command left the copy unfinished".to_owned());
        };
        let files = self.files_to_copy()?;
        let earliest_age = self.after_every_product(since, now, tells_fractions);
        let removed = self.changes.removed.iter().map(PathBuf::as_path);
        if files.iter().copied().chain(removed).any(|name| !git::is_in_repository(name)) {
            if is_out_of_reach(earliest_age, now) {
                return Err(FUTURE_PRODUCT.to_owned());
            }
            if let Some(reason) =
                self.record.ledger.runs.values().find_map(|run| run.unanswered.clone())
            {
                return Err(reason);
            }
        }
        Ok(UpdatePlan { files, stale_products: BTreeSet::new(), earliest_age: Some(earliest_age) })
    }

    fn is_made(&self, name: &Path) -> bool {
        self.record.made.contains(name)
    }

    /// Where the tree holds products, what a build has made of them stays, and so do the files that
    /// were written beside them. But if a build has also changed a source, all of them come back.
    fn files_to_copy(&self) -> Result<BTreeSet<&'a Path>, Reason> {
        let is_rewritten = |name: &&Path| {
            self.changes.changed[name] == Change::Rewritten && !git::is_in_repository(name)
        };
        let (rewritten, mut files): (BTreeSet<&Path>, BTreeSet<&Path>) =
            self.changes.changed.keys().copied().partition(is_rewritten);
        if files.is_empty() && rewritten.is_empty() {
            return Ok(files);
        }
        let (targets, sources) = (self.record.ledger.targets(), self.record.ledger.sources());

        // No survey tells which action writes such a file, so that action cannot be made due.
        let replaces_side_product = |name: &&Path| {
            self.changes.changed[name] == Change::Edited
                && self.is_made(name)
                && !self.listing.sources[*name].is_folder()
                && !targets.contains(name)
        };
        if let Some(name) = files.iter().copied().find(replaces_side_product) {
            return Err(format!("the tree has a new {}, which a build writes", text::path(name)));
        }

        let is_source = |name: &&Path| sources.contains(name) && !targets.contains(name);
        if !rewritten.iter().any(|name| targets.contains(name)) || rewritten.iter().any(is_source) {
            files.extend(rewritten);
        }
        Ok(files)
    }

    fn after_every_product(&self, idle_since: Time, now: Time, tells_fractions: bool) -> Time {
        let others = self
            .contents
            .iter()
            .filter(|(name, _)| !self.record.copied.contains_key(name.as_path()));
        let ages = others.filter(|(name, stamp)| stamp.modified <= now || self.is_made(name));
        let newest = ages.map(|(_, stamp)| stamp.modified).fold(idle_since, Time::max);
        // A product without a fraction is compared at whole seconds: `ages.resolution`.
        let whole_second = newest - newest % SECOND;
        let has_it = |name: &StoredPath| {
            self.contents.get(&name.0).is_some_and(|stamp| stamp.modified == whole_second)
        };
        if tells_fractions && !self.record.made.iter().any(has_it) {
            newest + 1
        } else {
            whole_second + SECOND
        }
    }
}

/// Whether `time` is too far ahead to wait for.
pub fn is_out_of_reach(time: Time, now: Time) -> bool {
    time > now + 2 * SECOND
}
