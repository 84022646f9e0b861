//! Builds the copy of the tree as often as `deps` needs. An action whose result is known from an
//! earlier build is not run again: its outputs are restored instead.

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

/// How many histories (records of one build's actions) are stored. A failed build has no record of
/// the actions after its failure, so the histories of some earlier builds are kept too.
const MAX_HISTORIES: usize = 4;

pub struct Builder<'a> {
    tree_copy: &'a TreeCopy<'a>,
    copy: BuildDir,
    listing: Listing,
    listed_at: Time,
    store: Store,
    /// Whether the user keeps the copy with `--keep`.
    is_kept: bool,
    /// The build command, the edition of the language, and `PATH`. An action is reused only if these
    /// are unchanged.
    setting: Vec<u8>,
    /// The builds whose actions may be reused, the latest first.
    histories: Vec<ActionHistory>,
    /// Whether the outputs in the copy are the same as after the first build.
    has_first_outputs: bool,
}

impl<'a> Builder<'a> {
    /// Creates the builder. `copy` and `tree_copy.root` must refer to the same folder.
    pub fn new(tree_copy: &'a TreeCopy, copy: BuildDir, is_kept: bool) -> Result<Builder<'a>> {
        let store =
            Store(if is_kept { copy.path.join(ACTIONS) } else { tree_copy.scratch_path(ACTIONS) });
        let listed_at = copy.now()?;
        let listing = tree_copy.faithful_listing()?;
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
            has_first_outputs: true,
        })
    }

    /// Builds the unmodified tree in a fresh copy. Later builds reuse the results of its actions.
    pub fn first_build(&mut self) -> Result<BuildLog> {
        self.renew()?;
        let (mut built, build_log, mut history) = self.record()?;
        let mut build_log = build_log?;
        // A file that the user has left in the build folder may have the name of a target. The
        // target's action then does not run. We can see that only after a build. In that case, set
        // the file aside and build again.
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
            // Keep the oldest history, because it may be the only one that covers a complete build.
            self.histories.remove(self.histories.len() - 2);
        }
        self.histories.insert(0, history);
        if self.is_kept {
            self.store.write(&self.histories)?;
        }
        self.tree_copy.require_success(&built, "too little to examine")?;
        Ok(build_log)
    }

    /// Turns the copy into a fresh one, without outputs.
    pub fn renew(&mut self) -> Result<()> {
        self.copy.renew(&self.listing, self.listed_at)
    }

    /// Makes git in the copy report `file` as unmodified even after a trial patch has edited it. This
    /// takes effect at the next call of `renew`.
    pub fn hide_from_git(&mut self, file: &Path) {
        self.listing.hide_from_git(file.strip_prefix(&self.tree_copy.root).unwrap_or(file));
    }

    /// Builds everything and records the file accesses. Call `renew` first.
    pub fn clean_build(&mut self) -> Result<(Built, BuildLog)> {
        let (built, build_log, history) = self.record()?;
        let is_like_first = self.histories.iter().all(|first| first.accesses == history.accesses);
        self.has_first_outputs = built.succeeded() && is_like_first;
        Ok((built, build_log?))
    }

    /// If the user keeps the build folder, and it holds the outputs of a trial build with edited
    /// Mamfiles, rebuilds it from the unmodified tree.
    pub fn leave_built(&mut self) -> Result<()> {
        if self.is_kept && !self.has_first_outputs {
            self.renew()?;
            self.clean_build()?;
        }
        Ok(())
    }

    /// Builds again without cleaning the copy first. Every out-of-date action really runs: no outputs
    /// are restored from earlier builds. File accesses are not recorded.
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
            self.copy.record_scripts(script_digests(build_log, self.tree_copy.relay.folder()))?;
        }
        Ok((built, build_log, history))
    }

    /// Whether we can detect that an action has followed a symbolic link. That requires a file system
    /// that updates the access times of links.
    pub fn sees_links(&self) -> bool {
        links::updates_link_atimes(&self.tree_copy.root)
    }

    /// Whether `file`, a path in the copy, was copied from a file in the user's tree.
    pub fn is_users(&self, file: &Path) -> bool {
        file.strip_prefix(&self.tree_copy.root).is_ok_and(|name| {
            self.listing.sources.contains_key(name) && self.tree_copy.original.join(name).is_file()
        })
    }
}

/// Returns the real paths of the targets that have an action which did not run in this build.
fn idle_targets(build_log: &BuildLog) -> Vec<PathBuf> {
    let mut targets = Vec::new();
    for run in &build_log.runs {
        let idle = run.rules.iter().filter(|(_, rule)| rule.is_generated && rule.action.is_none());
        for (name, _) in idle {
            if let Ok(target) = run.homes[0].join(path(name)).canonicalize() {
                targets.push(target);
            }
        }
    }
    targets
}

fn script_digests(build_log: &BuildLog, relay_folder: &Path) -> BTreeSet<String> {
    let mut digests = BTreeSet::new();
    for run in &build_log.runs {
        for (name, rule) in &run.rules {
            if let Some(action) = rule.action {
                digests.insert(script_digest(name, &build_log.actions[action].code, relay_folder));
            }
        }
    }
    digests
}
