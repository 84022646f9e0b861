//! Decides what it takes for the next build to give what a build in a fresh copy would.
//!
//! Mostly a changed file only needs an age later than every product's. But MAM does not see all
//! changes by ages, and a new age would make a product that lies in the tree pass for fresh.
//! Then products must go: those of the rules that have changed, or else all.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::changes::{Change, Changes, source_stamp};
use super::folder::Contents;
use super::outline::Names;
use super::record::{BuildRecord, CopyState, SECOND, Stamp, StoredPath, Time};
use super::roles::{self, Roles};
use crate::support::text;
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::copy::{Listing, git};

pub struct UpdatePlan<'a> {
    /// What to copy.
    pub files: BTreeSet<&'a Path>,
    pub stale_products: BTreeSet<PathBuf>,
    /// Why those are stale.
    pub reason: String,
    /// A file that is copied gets at least this age. With none, the copy is made as a fresh one.
    pub earliest_age: Option<Time>,
    /// Sources that only the copy has.
    pub strays: Vec<&'a PathBuf>,
}

/// Why the copy must be made afresh.
type Reason = String;

pub struct UpdatePlanner<'a, 'r> {
    listing: &'a Listing,
    contents: &'a Contents,
    record: &'r BuildRecord,
    changes: &'r Changes<'a>,
    roles: LazyCell<Roles<'a>, Box<dyn FnOnce() -> Roles<'a> + 'a>>,
}

impl<'a, 'r> UpdatePlanner<'a, 'r> {
    pub fn new(
        listing: &'a Listing,
        contents: &'a Contents,
        record: &'r BuildRecord,
        changes: &'r Changes<'a>,
    ) -> Self {
        UpdatePlanner {
            listing,
            contents,
            record,
            changes,
            roles: LazyCell::new(Box::new(|| Roles::of(listing))),
        }
    }

    pub fn plan(&self, now: Time, tells_fractions: bool) -> UpdatePlan<'a> {
        let mut plan = self.by_ages(now, tells_fractions).unwrap_or_else(|reason| UpdatePlan {
            files: self.listing.sources.keys().map(PathBuf::as_path).collect(),
            stale_products: self.products().cloned().collect(),
            reason,
            earliest_age: None,
            strays: Vec::new(),
        });
        plan.strays = self.strays();
        plan
    }

    /// Copies only what differs, be it by its age alone.
    pub fn plan_fresh_copy(&self) -> UpdatePlan<'a> {
        let differs = |name: &Path, source: &Source| {
            let has_other_age = |stamp: &Stamp| stamp.modified != source_stamp(source).modified;
            self.changes.changed.contains_key(name)
                || matches!(source.kind, FileKind::File)
                    && !git::is_in_repository(name)
                    && self.contents.get(name).is_none_or(has_other_age)
        };
        let files = self.listing.sources.iter().filter(|(name, source)| differs(name, source));
        UpdatePlan {
            files: files.map(|(name, _)| name.as_path()).collect(),
            stale_products: self.products().cloned().collect(),
            reason: String::new(),
            earliest_age: None,
            strays: self.strays(),
        }
    }

    fn strays(&self) -> Vec<&'a PathBuf> {
        let others = self
            .not_copied()
            .filter(|name| !self.is_made(name) && !self.contents[*name].is_folder());
        others.filter(|name| self.roles.is_source(name)).collect()
    }

    fn not_copied(&self) -> impl Iterator<Item = &'a PathBuf> {
        self.contents.keys().filter(|name| {
            !self.listing.sources.contains_key(*name)
                && !self.record.copied.contains_key(name.as_path())
                && !git::is_in_repository(name)
        })
    }

    fn is_made(&self, name: &Path) -> bool {
        self.record.made.contains(name)
    }

    /// A target is one even if a build by hand has made it, or one under format 1.
    fn products(&self) -> impl Iterator<Item = &'a PathBuf> {
        self.not_copied().filter(|name| self.is_made(name) || self.roles.is_target(name))
    }

    fn by_ages(&self, now: Time, tells_fractions: bool) -> Result<UpdatePlan<'a>, Reason> {
        let CopyState::Idle { since } = self.record.state else {
            return Err("the last copying was cut short".to_owned());
        };
        let mut files = self.files_to_copy()?;
        files.extend(self.uncovered_by_removal()?);
        let earliest_age = self.after_every_product(since, now, tells_fractions);
        if earliest_age > now + 2 * SECOND && !(files.is_empty() && self.changes.removed.is_empty())
        {
            return Err("a product is dated in the future".to_owned());
        }
        let (mut stale_products, mut reason) = (BTreeSet::new(), String::new());
        for &name in files.iter().filter(|name| !git::is_in_repository(name)) {
            self.check_that_age_tells(name, earliest_age)?;
            let stale = self.products_of_changed_rules(name)?;
            if !stale.is_empty() {
                stale_products.extend(stale);
                reason = format!("rules of {} have changed", text::path(name));
            }
        }
        Ok(UpdatePlan {
            files,
            stale_products,
            reason,
            earliest_age: Some(earliest_age),
            strays: Vec::new(),
        })
    }

    /// Where the tree holds products, what a build has made of them stays, and of the files beside them.
    fn files_to_copy(&self) -> Result<BTreeSet<&'a Path>, Reason> {
        let is_rewritten = |name: &&Path| {
            self.changes.changed[name] == Change::Rewritten && !git::is_in_repository(name)
        };
        let (rewritten, mut files): (BTreeSet<&Path>, BTreeSet<&Path>) =
            self.changes.changed.keys().copied().partition(is_rewritten);
        if !rewritten.iter().any(|name| self.roles.may_be_target(name)) {
            files.extend(rewritten);
        } else if let Some(name) = rewritten.iter().find(|name| self.roles.is_source(name)) {
            return Err(format!("a build has changed {}", text::path(name)));
        }
        Ok(files)
    }

    /// A required file that has gone fails the build, unless the viewpath has another of its name.
    fn uncovered_by_removal(&self) -> Result<Vec<&'a Path>, Reason> {
        if self.changes.removed.is_empty() {
            return Ok(Vec::new());
        }
        let dangling = self.listing.sources.iter().filter(|(_, source)| source.is_dangling());
        let gone = self.changes.removed.iter().chain(dangling.map(|(name, _)| name));
        let mut hidden_names = BTreeSet::new();
        for name in gone.filter(|name| !git::is_in_repository(name)) {
            let path = self.listing.copy.join(name);
            if self.roles.is_optional(name) || path.is_symlink() && path.is_dir() {
                return Err(format!("{} has gone", text::path(name)));
            }
            if self.roles.is_source(name) {
                hidden_names.extend(name.file_name());
            }
        }
        let files = self.listing.sources.iter().filter(|(_, source)| !source.is_folder());
        let names = files.map(|(name, _)| name.as_path());
        Ok(names
            .filter(|name| name.file_name().is_some_and(|last| hidden_names.contains(last)))
            .collect())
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
        match tells_fractions && !self.record.made.iter().any(has_it) {
            true => newest + 1,
            false => whole_second + SECOND,
        }
    }

    fn check_that_age_tells(&self, name: &Path, earliest_age: Time) -> Result<(), Reason> {
        let source = &self.listing.sources[name];
        let is_told = match source.kind {
            // A link has the age of what it leads to. An editor's lock leads nowhere.
            FileKind::Link(_) => source.is_dangling() && !self.record.copied.contains_key(name),
            FileKind::File if source_stamp(source).modified < earliest_age => {
                !self.is_made(name) && !self.roles.may_be_target(name)
                    || self.changes.changed.get(name) == Some(&Change::Rewritten)
            }
            _ => true,
        };
        if is_told { Ok(()) } else { Err(format!("{} has changed", text::path(name))) }
    }

    fn products_of_changed_rules(&self, name: &Path) -> Result<Vec<PathBuf>, Reason> {
        let new = roles::outline_of_source(&self.listing.sources[name]);
        let is_file = self.contents.get(name).is_some_and(|stamp| stamp.kind().is_file());
        let old = is_file.then(|| roles::outline_of(&self.listing.copy.join(name))).flatten();
        if new.is_none() && old.is_none() {
            return Ok(Vec::new());
        }
        let has_settings_changed = old.is_some()
            && old.as_ref().map(|old| &old.settings) != new.as_ref().map(|new| &new.settings);
        let (old, new) = (old.unwrap_or_default(), new.unwrap_or_default());
        let targets: Names = new.changed_targets(&old).collect();
        let is_hit = |name: &&PathBuf| targets.has(&self.listing.copy.join(name));
        let stale: Vec<PathBuf> = self.products().filter(is_hit).cloned().collect();
        // What other rules have put into a folder would go with it.
        let hits_folder = stale.iter().any(|name| self.contents[name].is_folder());
        let mut rewritten = self.listing.sources.keys().filter(|name| self.is_made(name));
        if has_settings_changed || hits_folder || rewritten.any(|name| is_hit(&name)) {
            return Err(format!("{} has changed", text::path(name)));
        }
        Ok(stale)
    }
}
