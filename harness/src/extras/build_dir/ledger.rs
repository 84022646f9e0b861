//! Defines the *ledger*, which `mamtest build` stores in a build folder from one build to the next. It
//! lists the rules of earlier builds, and the script that has made each target.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::trees::stamp::{Fingerprint, StoredPath, Time};

pub const FORMAT: u32 = 1;

/// What earlier builds in this build folder have made, and how. The path of a file inside the build
/// folder is stored relative to that folder.
#[derive(Default, Deserialize, Serialize)]
pub struct Ledger {
    /// The version of this struct's stored format. It is 0 if the build folder's saved state is from
    /// an earlier release, which did not store this struct.
    pub format: u32,
    /// The known runs of `mamake`. The key is the run's working folder, joined with the name that its
    /// command line gives for the Mamfile.
    pub runs: BTreeMap<StoredPath, KnownRun>,
    pub inheritance: Option<Inheritance>,
    /// The size and mtime of each output at the end of the last build. If they differ later, the user
    /// has edited the file, and it no longer counts as an output.
    #[serde(rename = "products")]
    pub outputs: BTreeMap<StoredPath, Fingerprint>,
    /// The files that were neither copied from the tree nor written by a build, as of the start of
    /// the last build.
    pub users_files: BTreeSet<StoredPath>,
    /// The outdated outputs that were moved to the folder `.mamtest-aside`, keyed by their paths there.
    /// A later move may overwrite these files, but no other file there, which could be a user's work.
    pub aside: BTreeMap<StoredPath, Fingerprint>,
}

/// Describes the *inherited* outputs, which were built by `mamtest deps` or by an earlier release of
/// `mamtest`. Those builds did not record which script made which output.
#[derive(Deserialize, Serialize)]
pub struct Inheritance {
    /// The time by which `mamtest deps` or the earlier release had written all of its outputs.
    pub made_until: Time,
    /// The digests of the scripts of the actions that `mamtest deps` saw when it built the outputs.
    /// If this is `None`, the scripts are unknown. An output is then assumed to come from the current
    /// script of its rule, unless a Mamfile has changed since `made_until`.
    pub scripts: Option<BTreeSet<String>>,
}

/// What is stored between builds about one run of `mamake`.
#[derive(Default, Deserialize, Serialize)]
pub struct KnownRun {
    /// The digest of the build command that last started this run.
    pub command: String,
    /// The Mamfile, followed by each file that is read by one of its lines, such as an `incl`.
    pub files_read: Vec<StoredPath>,
    /// Whether one of `files_read` has changed since the last dry run of this Mamfile.
    pub has_changed: bool,
    /// Set if the real run succeeded, but a dry run with the reference interpreter could not find out
    /// which actions it has. The text says why.
    pub unanswered: Option<String>,
    /// The rules by name. A rule that was removed from the Mamfile stays here as long as its file
    /// exists.
    pub rules: BTreeMap<String, KnownRule>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct KnownRule {
    /// The real path of the rule's file, if the rule has no action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<StoredPath>,
    /// The path of the rule's file, if the rule has an action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<StoredPath>,
    /// The names of the prerequisites that pass on their mtimes, that is, those without `ignore`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub prerequisites: Vec<String>,
    pub origin: Origin,
    /// Whether the target has existed after an earlier run. If a successful run then leaves no file,
    /// its action has stopped writing the target. That counts as a change, and resets this flag.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub had_file: bool,
    /// Whether a check in this build, made after `mamake` had run, found `origin` to be correct.
    #[serde(skip)]
    pub is_confirmed: bool,
}

/// How the file of a target came to exist.
#[derive(Clone, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// There is no file, or this rule has not made it.
    #[default]
    Unknown,
    /// The file was made by the script with this digest.
    Script(String),
    /// This rule has made the file, but must make it again. The file is half made or edited, or one
    /// of its sources has been removed or replaced.
    Outdated,
}

impl Ledger {
    fn rules(&self) -> impl Iterator<Item = &KnownRule> {
        self.runs.values().flat_map(|run| run.rules.values())
    }

    pub fn targets(&self) -> HashSet<&Path> {
        self.rules().filter_map(|rule| Some(rule.target.as_ref()?.0.as_path())).collect()
    }

    pub fn sources(&self) -> HashSet<&Path> {
        let of_rules = self.rules().filter_map(|rule| rule.source.as_ref());
        let of_runs = self.runs.values().flat_map(|run| &run.files_read);
        of_rules.chain(of_runs).map(|file| file.0.as_path()).collect()
    }

    /// Marks the rules that make one of `targets` as outdated.
    pub fn outdate(&mut self, targets: &HashSet<PathBuf>) {
        for rule in self.runs.values_mut().flat_map(|run| run.rules.values_mut()) {
            if rule.target.as_ref().is_some_and(|target| targets.contains(&target.0)) {
                rule.outdate();
            }
        }
    }

    /// Forgets which script made each target for which `is_written` is true, because something other
    /// than the target's rule may have written the file. A target is exempt if this build has checked
    /// its script after running `mamake` (`is_confirmed`).
    pub fn forget_origins(&mut self, is_written: impl Fn(&Path) -> bool) {
        for rule in self.runs.values_mut().flat_map(|run| run.rules.values_mut()) {
            let is_confirmed = std::mem::take(&mut rule.is_confirmed);
            if !is_confirmed && rule.target.as_ref().is_some_and(|target| is_written(&target.0)) {
                rule.origin = Origin::Unknown;
            }
        }
    }
}

impl KnownRun {
    /// Marks as outdated each target that depends on one of the `changed` rules, either directly or
    /// through rules that make no file. The marking stops there: once a marked target is remade, its
    /// new mtime makes the targets that depend on it due.
    pub fn outdate_users_of(&mut self, mut changed: Vec<String>) {
        if changed.is_empty() {
            return;
        }
        let mut users: HashMap<String, Vec<String>> = HashMap::new();
        for (name, rule) in &self.rules {
            for prerequisite in &rule.prerequisites {
                users.entry(prerequisite.clone()).or_default().push(name.clone());
            }
        }
        while let Some(name) = changed.pop() {
            for user in users.remove(&name).unwrap_or_default() {
                match self.rules.get_mut(&user) {
                    Some(rule) if rule.target.is_some() => rule.outdate(),
                    _ => changed.push(user),
                }
            }
        }
    }
}

impl KnownRule {
    pub fn outdate(&mut self) {
        if self.origin != Origin::Unknown {
            self.origin = Origin::Outdated;
        }
    }
}
