//! What a build folder remembers of the rules that have made its products.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::trees::stamp::{Fingerprint, StoredPath, Time};

pub const FORMAT: u32 = 1;

/// Paths in the copy are relative to it.
#[derive(Default, Deserialize, Serialize)]
pub struct Ledger {
    /// 0 stands for a record that had no ledger.
    pub format: u32,
    /// Each is known by its folder and by its Mamfile, as the command line names that.
    pub runs: BTreeMap<StoredPath, KnownRun>,
    pub inheritance: Option<Inheritance>,
    /// Each product as the last build has left it. If that changes, the file is the user's.
    pub products: BTreeMap<StoredPath, Fingerprint>,
    /// The files that neither we nor a build have made, as the last build has found them.
    pub users_files: BTreeSet<StoredPath>,
    /// The products that were set aside, under their new names. Only these may be overwritten.
    pub aside: BTreeMap<StoredPath, Fingerprint>,
}

/// Products that were made without surveys, by an earlier release or by `deps`.
#[derive(Deserialize, Serialize)]
pub struct Inheritance {
    pub made_until: Time,
    /// The digests of the scripts that `deps` has seen. Without them, today's script is taken for
    /// the one that made a product, unless a Mamfile has changed since.
    pub scripts: Option<BTreeSet<String>>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct KnownRun {
    /// The digest of the build command that has last started this run.
    pub command: String,
    /// The Mamfile, and then each file that its lines read.
    pub files_read: Vec<StoredPath>,
    /// Whether one of those files has changed in the tree since the last survey.
    pub has_changed: bool,
    /// Why the reference could not survey the run, though it succeeded.
    pub unanswered: Option<String>,
    /// A rule that has gone stays while its file does.
    pub rules: BTreeMap<String, KnownRule>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct KnownRule {
    /// The real path of the file of a rule without an action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<StoredPath>,
    /// The file of a rule with an action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<StoredPath>,
    /// The names of those that pass on their modification times.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub prerequisites: Vec<String>,
    pub origin: Origin,
    /// Whether the target has existed since the last run that succeeded without leaving it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub had_file: bool,
    /// Whether `origin` was confirmed in this build, after the run had ended.
    #[serde(skip)]
    pub is_confirmed: bool,
}

/// What has made the file of a target.
#[derive(Clone, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// There is no file, or this rule has not made it.
    #[default]
    Unknown,
    /// The script with this digest.
    Script(String),
    /// This rule, but it is half made or edited, or was made from a file that has gone or been replaced.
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

    pub fn outdate(&mut self, targets: &HashSet<PathBuf>) {
        for rule in self.runs.values_mut().flat_map(|run| run.rules.values_mut()) {
            if rule.target.as_ref().is_some_and(|target| targets.contains(&target.0)) {
                rule.outdate();
            }
        }
    }

    /// A target that was written without the knowledge of its rule is no longer that rule's.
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
    /// Marks the targets that need one of the `changed` rules, directly or through rules without a
    /// target. The targets further up follow by their modification times.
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
