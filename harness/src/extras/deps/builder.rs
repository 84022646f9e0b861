//! Builds the copy as often as `deps` needs, and runs no action whose result it has.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use mamake_common::text::path;

use super::build_log::BuildLog;
use super::watch;
use crate::extras::build_dir::{ACTIONS, BuildDir};
use crate::extras::survey::surveyor::script_digest;
use crate::trees::copy::Listing;
use crate::trees::observe::history::{ActionHistory, Store};
use crate::trees::observe::links;
use crate::trees::observe::recorder::Recorder;
use crate::trees::stamp::Time;
use crate::trees::tree_copy::{Built, TreeCopy};

/// A failed build knows nothing of the actions after its failure, so some earlier ones are kept too.
const MAX_HISTORIES: usize = 4;

pub struct Builder<'a> {
    tree_copy: &'a TreeCopy<'a>,
    copy: BuildDir,
    listing: Listing,
    listed_at: Time,
    store: Store,
    is_kept: bool,
    setting: Vec<u8>,
    /// The builds whose actions may be reused, the latest first.
    histories: Vec<ActionHistory>,
    /// Whether the products in the copy are those of the first build.
    has_first_products: bool,
}

impl<'a> Builder<'a> {
    /// `copy` is the root of `tree_copy`.
    pub fn new(tree_copy: &'a TreeCopy, copy: BuildDir, is_kept: bool) -> Result<Builder<'a>> {
        let store =
            Store(if is_kept { copy.path.join(ACTIONS) } else { tree_copy.scratch_path(ACTIONS) });
        let (listed_at, listing) = (copy.now()?, tree_copy.faithful_listing()?);
        let setting = (&tree_copy.command, tree_copy.edition, env::var_os("PATH"));
        let setting = format!("{setting:?}").into_bytes();
        let histories = store.read()?;
        Ok(Builder {
            tree_copy,
            copy,
            listing,
            listed_at,
            store,
            is_kept,
            setting,
            histories,
            has_first_products: true,
        })
    }

    /// The build of the tree as it is, whose results the later ones use.
    pub fn first_build(&mut self) -> Result<BuildLog> {
        self.renew()?;
        let (mut built, build_log, mut history) = self.record()?;
        let mut build_log = build_log?;
        // Only now is it known that some of the user's files in the folder stand in for targets.
        if self.copy.clear_targets(&idle_targets(&build_log))? {
            self.histories.insert(0, history);
            self.renew()?;
            let second_log;
            (built, second_log, history) = self.record()?;
            build_log = second_log?;
        }
        if built.succeeded() {
            self.histories.clear();
        }
        while self.histories.len() >= MAX_HISTORIES {
            // The last one stays, since it may be the only one of a whole build.
            self.histories.remove(self.histories.len() - 2);
        }
        self.histories.insert(0, history);
        if self.is_kept {
            self.store.write(&self.histories)?;
        }
        self.tree_copy.require_success(&built, "too little to examine")?;
        Ok(build_log)
    }

    /// Makes the copy a fresh one.
    pub fn renew(&mut self) -> Result<()> {
        self.copy.renew(&self.listing, self.listed_at)
    }

    /// From the next `renew` on, an edit of `file` does not change what git answers.
    pub fn hide_from_git(&mut self, file: &Path) {
        self.listing.overlook(file.strip_prefix(&self.tree_copy.root).unwrap_or(file));
    }

    /// After `renew`.
    pub fn clean_build(&mut self) -> Result<(Built, BuildLog)> {
        let (built, build_log, history) = self.record()?;
        let is_like_first = self.histories.iter().all(|first| first.accesses == history.accesses);
        self.has_first_products = built.succeeded() && is_like_first;
        Ok((built, build_log?))
    }

    /// A build folder must not stay with the products of an edit that was only tried.
    pub fn leave_built(&mut self) -> Result<()> {
        if self.is_kept && !self.has_first_products {
            self.renew()?;
            self.clean_build()?;
        }
        Ok(())
    }

    /// A build in which every action that is due runs. The account tells nothing of files.
    pub fn rebuild(&mut self) -> Result<(Built, BuildLog)> {
        let (built, build_log) = watch::build(self.tree_copy, &mut self.copy, None)?;
        Ok((built, build_log?))
    }

    fn record(&mut self) -> Result<(Built, Result<BuildLog>, ActionHistory)> {
        let mut recorder =
            Recorder::new(&self.tree_copy.root, &self.store, &self.setting, &self.histories)?;
        let (built, build_log) = watch::build(self.tree_copy, &mut self.copy, Some(&mut recorder))?;
        let history = recorder.history;
        if self.is_kept
            && let Ok(build_log) = &build_log
        {
            self.copy.note_scripts(script_digests(build_log, self.tree_copy.relay.folder()))?;
        }
        Ok((built, build_log, history))
    }

    pub fn sees_links(&self) -> bool {
        links::are_dated_in(&self.tree_copy.root)
    }

    /// Whether `file` in the copy is one of the user's own tree.
    pub fn is_users(&self, file: &Path) -> bool {
        file.strip_prefix(&self.tree_copy.root).is_ok_and(|name| {
            self.listing.sources.contains_key(name) && self.tree_copy.original.join(name).is_file()
        })
    }
}

/// The real paths of the targets whose actions were not due.
fn idle_targets(build_log: &BuildLog) -> Vec<PathBuf> {
    let mut targets = Vec::new();
    for run in &build_log.runs {
        let idle = run.rules.iter().filter(|(_, rule)| rule.is_generated && rule.action.is_none());
        targets
            .extend(idle.filter_map(|(name, _)| run.homes[0].join(path(name)).canonicalize().ok()));
    }
    targets
}

fn script_digests(build_log: &BuildLog, relay_folder: &Path) -> BTreeSet<String> {
    let mut digests = BTreeSet::new();
    for run in &build_log.runs {
        for (name, rule) in &run.rules {
            let action = rule.action.map(|action| &build_log.actions[action]);
            digests.extend(action.map(|action| script_digest(name, &action.code, relay_folder)));
        }
    }
    digests
}
