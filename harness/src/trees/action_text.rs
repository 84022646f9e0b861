//! The text of the actions of a build: the scripts that its shell was given, or what a dry run printed.
//!
//! The amount of blank space between words does not count, since the original keeps the blanks at the
//! end of a value.

use std::collections::{HashMap, HashSet};

use bstr::ByteSlice;

use super::tree_copy::{Built, TreeCopy};
use super::wrappers;
use crate::support::{implementation, stderr, text};

/// The code of each action in the order of their starts, and then each line that a dry run printed.
#[derive(Clone, Default)]
pub struct ActionText {
    pieces: Vec<String>,
    /// Whether the order is the implementation's own, and not the outcome of a race between jobs.
    is_serial: bool,
    is_dry: bool,
}

/// How the text of a build differs from the baseline's.
#[derive(Default)]
pub struct TextDifference {
    /// The pieces that only the baseline has, and those that only the other build has. If they only
    /// come in another order, these are the first two that are out of place.
    pub pieces: [Vec<String>; 2],
    /// How many pieces differ between two builds by the baseline, and so are not judged.
    pub unstable: usize,
}

impl ActionText {
    pub fn of(built: &Built, tree_copy: &TreeCopy) -> ActionText {
        let runs = tree_copy.relay.invocations();
        let mut pieces: Vec<String> = Vec::new();
        for script in tree_copy.relay.scripts() {
            if let Some(lines) = wrappers::action_lines(&script) {
                pieces.push(lines.into_iter().map(normalised).collect());
            }
        }
        let is_dry = runs.iter().any(|run| run.is_dry);
        if is_dry {
            let printed = built.finished.stdout.lines().filter(|line| !is_message(line));
            pieces.extend(printed.map(normalised));
        }
        ActionText { pieces, is_serial: runs.iter().all(|run| run.jobs == 1), is_dry }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// A real build shows no text if the implementation does not heed `SHELL`. A dry run has no such excuse.
    pub fn is_hidden(&self) -> bool {
        self.is_empty() && !self.is_dry
    }

    /// Removes the commands that an implementation has put after the code of every action, and that
    /// `plain` lacks there. Returns whether there were any.
    pub fn remove_postlude(&mut self, plain: &ActionText) -> bool {
        let mut has_postlude = false;
        while self.pieces.len() > 1
            && self.pieces.iter().all(|piece| piece.lines().count() > 1)
            && self
                .common_last_commands()
                .is_some_and(|own| Some(own) != plain.common_last_commands())
        {
            for piece in &mut self.pieces {
                piece.truncate(piece.trim_end().rfind('\n').map_or(0, |end| end + 1));
            }
            has_postlude = true;
        }
        has_postlude
    }

    /// The names of the commands in the last line, if they are the same in every piece.
    fn common_last_commands(&self) -> Option<HashSet<Vec<u8>>> {
        let last_lines = self.pieces.iter().filter_map(|piece| piece.lines().next_back());
        let mut all = last_lines.map(|line| wrappers::command_names(line.as_bytes()));
        let first = all.next()?;
        all.all(|names| names == first).then_some(first)
    }

    /// The pieces that it has more often than `other`, in their order.
    fn surplus(&self, other: &ActionText) -> Vec<String> {
        without(&self.pieces, &other.pieces)
    }
}

impl TextDifference {
    /// `again` is the text of a second build by the baseline, or else `baseline` itself.
    pub fn of(
        baseline: &ActionText,
        again: &ActionText,
        other: &ActionText,
        any_order: bool,
    ) -> TextDifference {
        let unstable = baseline.surplus(again);
        let missing = without(&baseline.surplus(other), &unstable);
        let mut extra = other.surplus(baseline);
        if missing.is_empty() && extra.len() <= unstable.len() {
            // The other build has its own version of each piece that varies.
            extra.clear();
        }
        let mut pieces = [missing, extra];
        let has_fixed_order = !any_order && baseline.is_serial && baseline.pieces == again.pieces;
        if has_fixed_order && pieces.iter().all(Vec::is_empty) {
            let mut pairs = baseline.pieces.iter().zip(&other.pieces);
            if let Some((ours, theirs)) = pairs.find(|(ours, theirs)| ours != theirs) {
                pieces = [vec![ours.clone()], vec![theirs.clone()]];
            }
        }
        TextDifference { pieces, unstable: unstable.len() }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.iter().all(Vec::is_empty)
    }
}

/// `pieces`, less one for each equal one in `others`.
fn without(pieces: &[String], others: &[String]) -> Vec<String> {
    let mut counts: HashMap<&String, usize> = HashMap::new();
    for piece in others {
        *counts.entry(piece).or_default() += 1;
    }
    let mut left: Vec<String> = Vec::new();
    for piece in pieces {
        match counts.get_mut(piece) {
            Some(count @ 1..) => *count -= 1,
            _ => left.push(piece.clone()),
        }
    }
    left
}

/// `line` with single spaces between its words, and a newline.
fn normalised(line: &[u8]) -> String {
    let words: Vec<&[u8]> =
        line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    text::visible(&words.join(&b' ')) + "\n"
}

/// Whether `line` is empty, or comes from standard error, which a script may have joined to the output.
fn is_message(line: &[u8]) -> bool {
    let after_name = line.strip_prefix(implementation::NAME.as_bytes()).unwrap_or_default();
    line.trim_ascii().is_empty()
        || stderr::parse_trace_header(line).is_some()
        || ["# ... ", "# reason: ", "+ "].iter().any(|start| line.starts_with_str(start))
        || after_name.starts_with(b": ")
        || after_name.starts_with(b" [")
}
