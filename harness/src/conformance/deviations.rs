//! The entries of `docs/deviations.md`, embedded so that the installed program can show and sort them.

use std::sync::LazyLock;

pub struct DeviationEntry {
    pub name: &'static str,
    /// The heading of the section that contains the entry.
    pub kind: &'static str,
    pub text: &'static str,
}

/// All entries, in the order of `docs/deviations.md`. That puts the most serious first: the bugs that
/// lose a user's work.
static ENTRIES: LazyLock<Vec<DeviationEntry>> = LazyLock::new(|| {
    let sections = include_str!("../../../docs/deviations.md").split("\n## ").skip(1);
    let entries =
        sections.filter_map(|section| section.split_once('\n')).flat_map(|(kind, body)| {
            let items = body.split("\n### ").skip(1).filter_map(|item| item.split_once('\n'));
            items.map(move |(name, text)| DeviationEntry { name, kind, text: text.trim() })
        });
    entries.collect()
});

pub fn entry(name: &str) -> Option<&'static DeviationEntry> {
    ENTRIES.iter().find(|entry| entry.name == name)
}

/// Returns a key that sorts deviations as the document does. A name without an entry comes last.
pub fn rank(name: &str) -> usize {
    ENTRIES.iter().position(|entry| entry.name == name).unwrap_or(usize::MAX)
}
