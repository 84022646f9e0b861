//! The state of the checker, which looks for outdated targets, during one build.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::extras::build_dir::folder::Contents;
use crate::extras::build_dir::half_made::UnfinishedRun;
use crate::extras::build_dir::open::BuildDir;
use crate::extras::build_dir::update::Updated;
use crate::extras::survey::protocol::{Action, Outcome, Rule, Survey};
use crate::trees::copy::Listing;
use crate::trees::stamp::{Stamp, StoredPath, Time};

/// The inputs of the checker that stay the same throughout a build.
pub struct Setting<'a> {
    pub listing: &'a Listing,
    /// The time just before `listing`, the list of the tree's files, was made.
    pub listed_at: Time,
    /// The digest of the build command.
    pub command: String,
    /// Whether the implementation compares mtimes to fractions of a second.
    pub compares_fractions: bool,
}

pub struct Checker<'a> {
    pub(super) dir: &'a mut BuildDir,
    pub(super) setting: Setting<'a>,
    /// The files that were in the build folder (the copy of the user's tree) before this build. Any
    /// other file there was created by this build.
    pub(super) old_files: Contents,
    /// The earliest mtime that is newer than every output of earlier builds. It is `None` if this
    /// build starts from a fresh copy of the tree, which has no such outputs.
    pub(super) earliest_mtime: Option<Time>,
    /// The targets of the `mamake` runs that have already finished in this build. They are never
    /// treated as outdated, even if a later run has a rule with another script for the same file. A
    /// build from scratch would not remake the file either, because that run would find it up to date.
    pub(super) settled: HashSet<PathBuf>,
    pub(super) findings: Findings,
    /// Whether a run of `mamake` was killed. It may then have left half-written targets behind.
    pub has_lost_run: bool,
}

/// What the checker has learned by the end of a build.
#[derive(Default)]
pub struct Findings {
    /// The runs that failed or were interrupted.
    pub unfinished: Vec<UnfinishedRun>,
    pub has_lost_run: bool,
    /// Whether a run of `mamake` has failed, and one of its targets was then found to be outdated.
    /// That target may have caused the failure, so the build is worth trying again.
    pub may_have_failed_by_outdated_target: bool,
    /// If the build must start again from a fresh copy of the tree, this is the reason to show.
    pub fresh_copy_reason: Option<String>,
    pub error: Option<anyhow::Error>,
}

/// One invocation of `mamake` by the build. The checker may ask for the invocation to be repeated.
/// Each execution is called a pass.
pub struct Run {
    /// The path of the run's Mamfile. It is the run's key in the ledger, which stores the rules of
    /// each run between builds.
    pub(super) key: StoredPath,
    /// The names of the rules without an action whose files were missing when the run started.
    pub(super) missing_sources: HashSet<String>,
    /// The latest survey (dry run) of this run.
    pub(super) survey: Survey,
    /// The metadata of each target before the latest execution of `mamake`, keyed by the target's
    /// absolute path. The value is `None` if the target was missing.
    pub(super) before_pass: HashMap<PathBuf, Option<Stamp>>,
    /// Whether, judging by the mtimes, the next execution of `mamake` will run at least one action.
    pub(super) expects_action: bool,
    /// Whether some targets that looked outdated were kept until the next dry run. That happens if the
    /// Mamfile includes a file that is about to be remade, because their scripts may then change.
    pub(super) has_postponed: bool,
    pub(super) outcome: Outcome,
    /// Whether the latest execution of `mamake` has succeeded without writing any target. It is false
    /// if the dry run before it ended in an error, or if `has_postponed` is set.
    pub(super) has_made_nothing: bool,
    /// How many times `mamake` has been executed to its end for this run, including repetitions.
    pub(super) passes: usize,
}

impl Run {
    pub(super) fn has_written_a_target(&self) -> bool {
        let modified = |stamp: Option<Stamp>| stamp.map(|stamp| stamp.modified);
        self.before_pass.iter().any(|(path, before)| modified(*before) != modified(Stamp::at(path)))
    }

    pub(super) fn new(survey: Survey, copy: &Path) -> Run {
        let folder = survey.folder.0.strip_prefix(copy).unwrap_or(&survey.folder.0);
        let is_missing_source = |rule: &&Rule| rule.action == Action::None && rule.found.is_none();
        Run {
            missing_sources: survey
                .rules
                .iter()
                .filter(is_missing_source)
                .map(|rule| rule.name.clone())
                .collect(),
            key: StoredPath(folder.join(&survey.mamfile.0)),
            survey,
            before_pass: HashMap::new(),
            expects_action: false,
            outcome: Outcome::Succeeded,
            has_postponed: false,
            has_made_nothing: false,
            passes: 0,
        }
    }
}

impl<'a> Checker<'a> {
    pub fn new(dir: &'a mut BuildDir, setting: Setting<'a>, updated: Updated) -> Checker<'a> {
        Checker {
            dir,
            setting,
            old_files: updated.contents,
            earliest_mtime: updated.earliest_mtime,
            settled: HashSet::new(),
            findings: Findings::default(),
            has_lost_run: false,
        }
    }

    /// Returns `path` relative to the build folder, which holds the copy of the user's tree. Returns
    /// `None` for a file outside that folder, which the checker must leave alone.
    pub(super) fn name_in_copy<'p>(&self, path: &'p Path) -> Option<&'p Path> {
        // Both paths are canonical, so their bytes can be compared. That is much faster than
        // comparing their components.
        let below =
            path.as_os_str().as_bytes().strip_prefix(self.dir.path.as_os_str().as_bytes())?;
        Some(Path::new(OsStr::from_bytes(below.strip_prefix(b"/")?)))
    }

    /// Converts `path` to the form that is stored between builds. A path inside the build folder
    /// becomes relative to that folder, and any other path is unchanged.
    pub(super) fn stored(&self, path: &StoredPath) -> StoredPath {
        StoredPath(self.name_in_copy(&path.0).unwrap_or(&path.0).to_owned())
    }

    /// Returns the metadata that `path` had before `mamake` was last executed for `run`. If that was
    /// not recorded, returns the metadata from before the whole build.
    pub(super) fn before_pass(&self, run: &Run, path: &Path) -> Option<Stamp> {
        match run.before_pass.get(path) {
            Some(stamp) => *stamp,
            None => self.old_files.get(self.name_in_copy(path)?).copied(),
        }
    }

    /// Whether the latest execution of `mamake` for `run` has created or changed the file at `path`.
    /// A folder counts only if it was newly created.
    pub(super) fn is_written(&self, run: &Run, path: &Path) -> bool {
        match (self.before_pass(run, path), Stamp::at(path)) {
            (_, None) => false,
            (None, Some(_)) => true,
            (Some(before), Some(now)) => !now.is_folder() && !before.fingerprint().matches(&now),
        }
    }

    /// Whether the file `name` was copied from the tree, and no build has written it since.
    pub(super) fn is_as_copied(&self, name: &Path, stamp: &Stamp) -> bool {
        let copied = self.dir.record.copied.get(name);
        copied.is_some_and(|copied| copied.copy.stamp.fingerprint().matches(stamp))
            && !self.dir.record.made.contains(name)
    }
}
