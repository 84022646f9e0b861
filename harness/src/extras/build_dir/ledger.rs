//! The ledger is the part of a build folder's record that remembers the rules of earlier builds, and
//! which script has made each target.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::trees::stamp::{Fingerprint, StoredPath, Time};

pub const FORMAT: u32 = 1;

/// The stored ledger. The path of a file inside the copy is stored relative to the copy.
#[derive(Default, Deserialize, Serialize)]
pub struct Ledger {
    /// The version of the ledger's format. It is 0 if the stored record had no ledger.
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
    /// The outputs that were set aside, keyed by their paths in `.mamtest-aside`. No other file in
    /// that folder may be overwritten.
    pub aside: BTreeMap<StoredPath, Fingerprint>,
}

/// Describes the inherited outputs: those that an earlier release or `deps` has built. Such builds
/// take no surveys (dry runs), so the ledger does not know which script made each output.
#[derive(Deserialize, Serialize)]
pub struct Inheritance {
    /// The time by which all inherited outputs had been written.
    pub made_until: Time,
    /// The digests of the scripts that `deps` has seen. If this is `None`, each output is assumed to
    /// have been made by the script that its action has now, unless a Mamfile has changed since
    /// `made_until`.
    pub scripts: Option<BTreeSet<String>>,
}

/// What the ledger remembers about one run of `mamake`.
#[derive(Default, Deserialize, Serialize)]
pub struct KnownRun {
    /// The digest of the build command that last started this run.
    pub command: String,
    /// The Mamfile, followed by each file that is read by one of its lines, such as an `incl`.
    pub files_read: Vec<StoredPath>,
    /// Whether one of `files_read` has changed since the last survey.
    pub has_changed: bool,
    /// Why the survey (a dry run of the reference) could not determine the run's actions, although
    /// the real run succeeded.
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
    /// Whether the target's file has been seen to exist. It is reset when a successful run leaves no
    /// file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub had_file: bool,
    /// Whether `origin` was confirmed in this build, after the run had ended.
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

    /// Sets the origin to `Unknown` for each target for which `is_written` is true, because something
    /// other than the target's rule may have written the file. An origin is kept if a survey (dry
    /// run) in this build has confirmed it.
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
    /// through rules without a target. Targets that depend on a marked target need no mark, because
    /// they become due when it is remade.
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
