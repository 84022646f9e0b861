//! A generated case in the making, and the terms on which it is made.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::scope::{Edition, Level};

#[derive(Clone, Debug)]
pub struct Terms {
    pub edition: Edition,
    pub highest_level: Level,
    /// The deviations to steer around or to recognise, by their names in profiles.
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FeatureCounts {
    pub features: BTreeSet<String>,
    /// The deviations that the build could run into.
    pub risked: BTreeSet<&'static str>,
    /// The known ones that it would have risked.
    pub avoided: BTreeSet<&'static str>,
}

/// For each name, what follows it in its heading, and the lines.
pub type CaseFiles = BTreeMap<String, (String, Vec<String>)>;

/// The text of a case without expectations.
#[derive(Clone)]
pub struct GeneratedCase {
    pub text: String,
    pub level: Level,
    pub tally: FeatureCounts,
}

pub struct Draft<'a> {
    pub terms: &'a Terms,
    pub level: Level,
    pub tally: FeatureCounts,
    pub steps: Vec<String>,
    pub files: CaseFiles,
}

impl<'a> Draft<'a> {
    pub fn new(terms: &'a Terms, level: Level) -> Draft<'a> {
        Draft {
            terms,
            level,
            tally: FeatureCounts::default(),
            steps: Vec::new(),
            files: BTreeMap::new(),
        }
    }

    pub fn note(&mut self, feature: &str) {
        self.tally.features.insert(feature.to_owned());
    }

    /// Whether to generate something that would show this deviation of the original.
    pub fn risks(&mut self, deviation: &'static str) -> bool {
        let is_known = self.terms.knows(deviation);
        if is_known { &mut self.tally.avoided } else { &mut self.tally.risked }.insert(deviation);
        !is_known
    }

    /// Steers around `newer-by-prev`. Only the finished files tell whether a `%{?}` may meet a `prev`.
    pub fn steer_newer_lists(&mut self) {
        let has = |text: &str| {
            self.files.values().flat_map(|(_, lines)| lines).any(|line| line.contains(text))
        };
        let may_meet = self.terms.edition == Edition::March2026 && has("prev ") && has("{?}");
        if may_meet && !self.risks("newer-by-prev") {
            for line in self.files.values_mut().flat_map(|(_, lines)| lines) {
                *line = line.replace("{?}", "{^}");
            }
        }
    }

    /// Does nothing if the file is there.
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
        GeneratedCase { text: lines.join("\n") + "\n", level: self.level, tally: self.tally }
    }
}
