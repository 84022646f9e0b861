//! The entries of `docs/deviations.md`, so that the installed program can show and rank them.

use std::sync::LazyLock;

pub struct DeviationEntry {
    pub name: &'static str,
    /// The heading that it stands under.
    pub kind: &'static str,
    pub text: &'static str,
}

/// In the document's order, which puts lost work first.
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

/// For sorting. A name without an entry comes last.
pub fn rank(name: &str) -> usize {
    ENTRIES.iter().position(|entry| entry.name == name).unwrap_or(usize::MAX)
}
