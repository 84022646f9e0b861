//! Defines two types for the generator. A *draft* is a test case that is still being generated. The
//! *terms* are the constraints under which it is generated.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::scope::{Edition, Level};

/// The edition, levels and known deviations for which builds are generated.
#[derive(Clone, Debug)]
pub struct Terms {
    pub edition: Edition,
    pub highest_level: Level,
    /// The deviations that the generator must avoid or the comparison must tolerate, under the names
    /// that profiles use for them.
    pub known: BTreeSet<String>,
}

impl Terms {
    pub fn knows(&self, deviation: &str) -> bool {
        self.known.contains(deviation)
    }

    pub fn with(&self, deviation: &str) -> Terms {
        let mut terms = self.clone();
        terms.known.insert(deviation.to_owned());
        terms
    }
}

/// The language features that one generated build uses, and the documented bugs that it could trigger
/// or was made to avoid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub features: BTreeSet<String>,
    /// The deviations (documented bugs of the original `mamake`) that this build could trigger.
    pub risked: BTreeSet<&'static str>,
    /// The deviations from `Terms::known` for which the generator has left something out of this build,
    /// so that the build does not trigger them.
    pub avoided: BTreeSet<&'static str>,
}

/// Maps the name of each file of a case to its settings and its lines. The settings are the text that
/// follows the name in the file's heading, with a leading space, for example `" age=10"`.
pub type CaseFiles = BTreeMap<String, (String, Vec<String>)>;

/// A generated case file. It has files and steps, but no expected results.
#[derive(Clone)]
pub struct GeneratedCase {
    pub text: String,
    pub level: Level,
    pub coverage: Coverage,
}

pub struct Draft<'a> {
    pub terms: &'a Terms,
    pub level: Level,
    pub coverage: Coverage,
    pub steps: Vec<String>,
    pub files: CaseFiles,
}

impl<'a> Draft<'a> {
    pub fn new(terms: &'a Terms, level: Level) -> Draft<'a> {
        Draft {
            terms,
            level,
            coverage: Coverage::default(),
            steps: Vec::new(),
            files: BTreeMap::new(),
        }
    }

    /// Records that the build uses `feature`, for the table in the report.
    pub fn add_feature(&mut self, feature: &str) {
        self.coverage.features.insert(feature.to_owned());
    }

    /// Returns whether the generator may write something that could trigger `deviation`, a documented
    /// bug of the original `mamake`. It may not if `Terms::known` lists that bug. The deviation is also
    /// recorded in `coverage`, as either risked or avoided.
    pub fn risks(&mut self, deviation: &'static str) -> bool {
        let is_known = self.terms.knows(deviation);
        if is_known {
            self.coverage.avoided.insert(deviation);
        } else {
            self.coverage.risked.insert(deviation);
        }
        !is_known
    }

    /// Replaces each `%{?}` with `%{^}` if the build could trigger the bug `newer-by-prev` and
    /// `Terms::known` lists that bug. It takes both a `%{?}` and a `prev` to trigger it, so call this
    /// last, when the files are complete.
    pub fn avoid_newer_by_prev(&mut self) {
        let has = |text: &str| {
            self.files.values().flat_map(|(_, lines)| lines).any(|line| line.contains(text))
        };
        let has_both = self.terms.edition == Edition::March2026 && has("prev ") && has("{?}");
        if has_both && !self.risks("newer-by-prev") {
            for line in self.files.values_mut().flat_map(|(_, lines)| lines) {
                *line = line.replace("{?}", "{^}");
            }
        }
    }

    /// Adds a file to the case, unless the case already has a file of that name.
    pub fn create(&mut self, name: &str, settings: &str, lines: &[&str]) {
        let lines = lines.iter().map(|&line| line.to_owned()).collect();
        self.files.entry(name.to_owned()).or_insert((settings.to_owned(), lines));
    }

    pub fn append(&mut self, name: &str, line: String) {
        self.files.entry(name.to_owned()).or_default().1.push(line);
    }

    pub fn finish(self) -> GeneratedCase {
        let mut lines = Vec::new();
        if self.terms.edition != Edition::default() {
            lines.push(format!("editions: {}", self.terms.edition));
        }
        if self.level > 0 {
            lines.push(format!("levels: {}", self.level));
        }
        lines.extend(self.steps);
        for (name, (settings, content)) in self.files {
            let quote = if name.contains(' ') { "'" } else { "" };
            lines.push(format!("-- {quote}{name}{quote}{settings} --"));
            lines.extend(content);
        }
        GeneratedCase { text: lines.join("\n") + "\n", level: self.level, coverage: self.coverage }
    }
}
