//! The lines that go to one place in a Mamfile, and the findings that each is for.

use std::collections::{BTreeMap, BTreeSet};

use super::mamfiles::indentation;
use super::plan::{Addition, NeedId};
use crate::extras::deps::build_log::Location;

/// The rule that a round names if it needs nothing, and has no prerequisite to name again.
pub const NOTHING: &str = "nothing-to-add";
/// If an edit is longer, each finding holds only its own lines, or the report would grow quadratically.
const MAX_SHARED_LINES: usize = 40;

#[derive(Default)]
pub struct Edit {
    /// Whether `lines` take the place of their line, or follow it.
    pub replaces: bool,
    pub lines: Vec<Line>,
    pub needs: BTreeSet<NeedId>,
}

/// At most one for each line, so that they can be applied in any order. Line 0 is the start of a file.
pub type Edits = BTreeMap<Location, Edit>;

#[derive(Clone)]
pub struct Line {
    pub text: String,
    /// Empty if the line serves the whole edit, as the `make` and `done` around other lines do.
    needs: Vec<NeedId>,
}

/// A way of writing that no maintainer would expect, and the comment that explains it.
struct Idiom {
    is_used_by: fn(&str) -> bool,
    reason: &'static str,
}

const IDIOMS: [Idiom; 4] = [
    Idiom {
        is_used_by: |line| {
            line.starts_with("mak") && (line.contains(" ./") || line.contains("/./"))
        },
        reason: "The ./ keeps this rule apart from other lines that name the same file.",
    },
    Idiom {
        is_used_by: |line| line.ends_with(".wait virtual ignore"),
        reason: "Under -j what follows must wait for these rules, but they do not outdate it.",
    },
    Idiom {
        is_used_by: |line| line.ends_with(".done virtual ignore"),
        reason: "Under -j the line after this block needs a file that these rules write.",
    },
    Idiom {
        is_used_by: |line| line.starts_with("prev ") && line.ends_with("?}"),
        reason: "This block is read for several targets, and only some need this prerequisite.",
    },
];

impl Line {
    pub fn new(text: String) -> Line {
        Line { text, needs: Vec::new() }
    }
}

/// Marks `lines` as written for `additions`.
pub fn written_for(additions: &[&Addition], mut lines: Vec<Line>) -> Vec<Line> {
    for line in &mut lines {
        line.needs = additions.iter().flat_map(|addition| &addition.needs).copied().collect();
    }
    lines
}

impl Edit {
    /// Puts a `note` above the first line with each idiom.
    pub fn explain_idioms(&mut self) {
        // The first line of a replacement has the user's own name.
        let first_new = usize::from(self.replaces);
        for idiom in IDIOMS {
            let uses_idiom =
                |index: &usize| (idiom.is_used_by)(self.lines[*index].text.trim_start());
            if let Some(index) = (first_new..self.lines.len()).find(uses_idiom) {
                let margin = indentation(self.lines[index].text.as_bytes());
                self.lines.insert(index, Line::new(format!("{margin}note {}", idiom.reason)));
            }
        }
    }

    pub fn text(&self) -> String {
        self.text_of(0..self.lines.len())
    }

    /// For each finding, an edit of this place that mends it.
    pub fn text_by_need(&self) -> Vec<(NeedId, String)> {
        if self.lines.len() <= MAX_SHARED_LINES {
            return self.needs.iter().map(|&need| (need, self.text())).collect();
        }
        let mut shared: BTreeSet<usize> = BTreeSet::new();
        let mut own: BTreeMap<NeedId, BTreeSet<usize>> = BTreeMap::new();
        for (index, line) in self.lines.iter().enumerate() {
            if line.needs.is_empty() {
                shared.insert(index);
            }
            for &need in &line.needs {
                own.entry(need).or_default().insert(index);
            }
        }
        own.iter().map(|(&need, own)| (need, self.text_of(own.union(&shared).copied()))).collect()
    }

    fn text_of(&self, indexes: impl Iterator<Item = usize>) -> String {
        let lines: Vec<&str> = indexes.map(|index| self.lines[index].text.as_str()).collect();
        lines.join("\n")
    }
}
