//! An edit consists of the lines that are inserted at one place in a Mamfile, together with the
//! findings that each line fixes.

use std::collections::{BTreeMap, BTreeSet};

use super::mamfiles::indentation;
use super::plan::{Addition, NeedId};
use crate::extras::deps::build_log::Location;

/// The name of an empty virtual rule that serves as a placeholder. In a loop, the patch may add a
/// `prev` line whose prerequisite is needed in only some iterations. In the other iterations the line
/// must still name a rule. It repeats an existing prerequisite of the block, or names this placeholder
/// if the block has none.
pub const NOTHING: &str = "nothing-to-add";
/// An edit of up to this many lines is printed in full under each finding that it fixes. Of a longer
/// edit, only the lines that concern the finding are printed. Otherwise an edit with one line for each
/// of N findings would add N * N lines to the report.
const MAX_SHARED_LINES: usize = 40;

#[derive(Default)]
pub struct Edit {
    /// Whether `lines` replace the line at the edit's location. Otherwise they are inserted after it.
    pub replaces: bool,
    pub lines: Vec<Line>,
    pub needs: BTreeSet<NeedId>,
}

/// The edits, keyed by the Mamfile line at which each is made. A line has at most one edit, so the
/// edits are independent of each other. Line 0 stands for the start of a file.
pub type Edits = BTreeMap<Location, Edit>;

#[derive(Clone)]
pub struct Line {
    pub text: String,
    /// The defects that this line fixes. The list is empty for a line that belongs to no particular
    /// defect, such as a `make` or `done` that only encloses other new lines.
    needs: Vec<NeedId>,
}

/// An unusual form of line that the patch may use, and the text of the `note` that explains it to the
/// Mamfile's maintainer.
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

/// Labels each of `lines` with the defects that it fixes, and returns the lines. `additions` are the
/// new prerequisites that the lines declare. Every line gets the defects of all of them.
pub fn written_for(additions: &[&Addition], mut lines: Vec<Line>) -> Vec<Line> {
    for line in &mut lines {
        line.needs = additions.iter().flat_map(|addition| &addition.needs).copied().collect();
    }
    lines
}

impl Edit {
    /// For each of the `IDIOMS` (unusual forms of line) that the edit uses, inserts an explanatory
    /// `note` above the first line that uses it.
    pub fn explain_idioms(&mut self) {
        // If the edit replaces a line, skip the edit's first line. That line has a target name that the
        // user wrote. It needs no note, even if the name looks like one of ours, for example by having
        // `./`.
        let first_new = if self.replaces { 1 } else { 0 };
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

    /// Returns, for each defect that this edit fixes, the text to show with its finding.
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
