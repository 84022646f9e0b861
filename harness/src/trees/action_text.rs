//! Collects the text of a build's actions, and compares the texts of two builds. In a real build, the
//! text consists of the scripts that the shell was given. In a dry run, it is the printed output.
//!
//! The amount of whitespace between words is ignored, because the original `mamake` keeps the blanks
//! at the end of a value.

use std::collections::{HashMap, HashSet};

use bstr::ByteSlice;

use super::tree_copy::{Built, TreeCopy};
use super::wrappers;
use crate::support::{implementation, stderr, text};

/// The text of all the actions of one build.
#[derive(Clone, Default)]
pub struct ActionText {
    /// The units that are compared: the code of each action in the order in which the actions
    /// started, followed by each line that a dry run printed.
    pieces: Vec<String>,
    /// Whether every run of `mamake` ran one action at a time. Otherwise the order of `pieces` depends
    /// on the timing of parallel jobs.
    is_serial: bool,
    /// Whether any run was a dry run.
    is_dry: bool,
}

/// How the action text of one build differs from that of the baseline, which is the implementation to
/// compare with.
#[derive(Default)]
pub struct TextDifference {
    /// Two lists of scripts or dry-run lines: those that only the baseline's build has, and those that
    /// only the other build has. If the builds differ only in order, the lists show the first position
    /// that differs, with one entry from each build.
    pub pieces: [Vec<String>; 2],
    /// The number of scripts or dry-run lines that changed when the baseline built the tree a second
    /// time. They are left out of the comparison.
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
            let printed = built.finished.stdout.lines().filter(|line| !is_blank_or_message(line));
            pieces.extend(printed.map(normalised));
        }
        ActionText { pieces, is_serial: runs.iter().all(|run| run.jobs == 1), is_dry }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// Whether we failed to capture the text of the actions. Scripts are captured by a wrapper that
    /// `SHELL` names, so this happens if the implementation ignores `SHELL`. It never happens in a dry
    /// run, whose text is simply its printed output.
    pub fn is_hidden(&self) -> bool {
        self.is_empty() && !self.is_dry
    }

    /// Removes the postlude: the commands that an implementation appends to the code of every action.
    /// `plain` is the text of the reference's build. If all actions in `plain` end with the same
    /// commands too, those commands come from the Mamfile and are kept. Returns whether anything was
    /// removed.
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

    /// If every script in `pieces` ends with a line that calls the same commands, returns the names of
    /// those commands.
    fn common_last_commands(&self) -> Option<HashSet<Vec<u8>>> {
        let last_lines = self.pieces.iter().filter_map(|piece| piece.lines().next_back());
        let mut all = last_lines.map(|line| wrappers::command_names(line.as_bytes()));
        let first = all.next()?;
        all.all(|names| names == first).then_some(first)
    }

    /// Returns the pieces that occur more often in `self` than in `other`, in their original order.
    fn surplus(&self, other: &ActionText) -> Vec<String> {
        without(&self.pieces, &other.pieces)
    }
}

impl TextDifference {
    /// Compares `other` with `baseline`. `again` is the text of a second build by the baseline. It
    /// shows which pieces are unstable, meaning that they vary even under one implementation. If there
    /// was no second build, pass `baseline` as `again`.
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
            // Some scripts vary even between two builds by the baseline, so they probably vary in the
            // other build too. There are enough of them to explain all of `extra`, so report no
            // difference.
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

/// Returns the multiset difference: each piece in `others` cancels one equal piece in `pieces`.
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

/// Returns `line` with single spaces between its words and a newline at its end.
fn normalised(line: &[u8]) -> String {
    let words: Vec<&[u8]> =
        line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    text::visible(&words.join(&b' ')) + "\n"
}

/// Whether `line` is blank, or looks like something that `mamake` or the shell's trace writes to
/// standard error. A build script may have redirected standard error to standard output.
fn is_blank_or_message(line: &[u8]) -> bool {
    let after_name = line.strip_prefix(implementation::NAME.as_bytes()).unwrap_or_default();
    line.trim_ascii().is_empty()
        || stderr::parse_trace_header(line).is_some()
        || ["# ... ", "# reason: ", "+ "].iter().any(|start| line.starts_with_str(start))
        || after_name.starts_with(b": ")
        || after_name.starts_with(b" [")
}
