//! Identifies a script by finding the code of a planned action in it. The implementation may have put
//! any commands of its own around that code.
//!
//! Matching ignores the number of blanks between words, so an action with an extra blank is still
//! recognised and replayed. `differences.rs` reports the extra blank afterwards.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use anyhow::Result;
use indexmap::IndexMap;

use super::plan::Plan;

pub struct Matcher {
    /// An automaton that searches for the code of all actions at once. Each distinct code is one
    /// pattern.
    codes: AhoCorasick,
    /// For each pattern in `codes`, the actions that have this code, by folder and in the order of
    /// the plan.
    actions: Vec<HashMap<PathBuf, Vec<usize>>>,
    probes: HashSet<usize>,
}

pub struct Match<'a> {
    /// The byte range of the action's code in the script.
    pub code: Range<usize>,
    /// The end position and the length of the match, by which matches are compared. An action's code
    /// comes at the end of its script, so the best match is the one that ends last. In a tie, the
    /// longer match wins.
    pub rank: (usize, usize),
    /// The actions that have this code in this folder. There is nearly always just one.
    pub actions: &'a [usize],
}

impl Matcher {
    pub fn new(plan: &Plan) -> Result<Matcher> {
        let mut by_code: IndexMap<Vec<u8>, HashMap<PathBuf, Vec<usize>>> = IndexMap::new();
        for (index, action) in plan.actions.iter().enumerate() {
            let code = if action.is_probe() {
                probe_results_file(&action.code)
            } else {
                normalise_blanks(action.code.trim_ascii()).0
            };
            if !code.is_empty() {
                let by_folder = by_code.entry(code).or_default();
                by_folder.entry(plan.folder_of(index).clone()).or_default().push(index);
            }
        }
        // The other kinds of automaton search faster, but building them takes longer than all our
        // searches together.
        let kind = Some(AhoCorasickKind::NoncontiguousNFA);
        let codes = AhoCorasick::builder().kind(kind).build(by_code.keys())?;
        let probes =
            (0..plan.actions.len()).filter(|&index| plan.actions[index].is_probe()).collect();
        Ok(Matcher { codes, actions: by_code.into_values().collect(), probes })
    }

    /// Finds out which action `script` runs. The candidates are the actions of `folder` whose code
    /// occurs in `script` as whole commands, and the one with the highest `Match::rank` wins. If that
    /// is the compiler probe, `Match::code` is the whole script.
    pub fn find(&self, folder: &Path, script: &[u8]) -> Option<Match<'_>> {
        let (text, offsets) = normalise_blanks(script);
        let matches = self.codes.find_overlapping_iter(&text).filter_map(|found| {
            let actions = self.actions[found.pattern().as_usize()].get(folder)?;
            let code = if self.probes.contains(&actions[0]) {
                0..script.len()
            } else if is_delimited(&text, found.range()) {
                offsets[found.start()]..offsets[found.end() - 1] + 1
            } else {
                return None;
            };
            Some(Match { code, rank: (found.end(), found.len()), actions })
        });
        matches.max_by_key(|found| found.rank)
    }

    /// Returns the sets of *lookalikes*: actions that have the same code and folder, and may run at
    /// the same time. A script is identified only by its code and folder, so a replay cannot tell
    /// such actions apart.
    pub fn lookalikes(&self, plan: &Plan) -> Vec<Vec<usize>> {
        // `awaited_before[a]` is the index of the first action that cannot overlap with action `a`,
        // because the last Mamfile line that waits for `a` comes before it.
        let mut awaited_before: Vec<usize> = vec![0; plan.actions.len()];
        for wait in &plan.waits {
            awaited_before[wait.action] = awaited_before[wait.action].max(wait.next_action);
        }
        let mut sets: Vec<Vec<usize>> = Vec::new();
        for actions in self.actions.iter().flat_map(HashMap::values) {
            let mut all_ended_before = 0;
            for &action in actions {
                match sets.last_mut() {
                    Some(set) if action < all_ended_before => set.push(action),
                    _ => sets.push(vec![action]),
                }
                all_ended_before = all_ended_before.max(awaited_before[action]);
            }
        }
        sets.retain(|set| set.len() > 1);
        sets
    }
}

/// Returns the text by which a script is recognised as the compiler probe. That text is the probe's
/// first argument, the file that the probe writes. Implementations spell the rest of the probe's
/// command in different ways.
fn probe_results_file(code: &[u8]) -> Vec<u8> {
    let words = shlex::bytes::split(code).unwrap_or_default();
    normalise_blanks(words.get(1).map_or(code, Vec::as_slice)).0
}

/// Whether the range `code` of `script` starts where a command can start, and extends to the end of a
/// line.
fn is_delimited(script: &[u8], code: Range<usize>) -> bool {
    let before = script[..code.start].iter().rev().find(|byte| !is_space_or_tab(**byte));
    let after = script[code.end..].iter().find(|byte| !is_space_or_tab(**byte));
    matches!(before, None | Some(b'\n' | b';' | b'{' | b'(')) && matches!(after, None | Some(b'\n'))
}

/// Normalises the blanks in `text`: each sequence of blanks between two words becomes one space, and
/// blanks at the start or end of a line are removed. Also returns, for each byte of the result, its
/// offset in `text`.
pub fn normalise_blanks(text: &[u8]) -> (Vec<u8>, Vec<usize>) {
    let mut bytes = Vec::with_capacity(text.len());
    let mut offsets = Vec::with_capacity(text.len());
    let mut is_after_blank = false;
    for (offset, &byte) in text.iter().enumerate() {
        if is_space_or_tab(byte) {
            is_after_blank = true;
            continue;
        }
        if is_after_blank && byte != b'\n' && bytes.last().is_some_and(|&last| last != b'\n') {
            bytes.push(b' ');
            offsets.push(offset - 1);
        }
        is_after_blank = false;
        bytes.push(byte);
        offsets.push(offset);
    }
    (bytes, offsets)
}

fn is_space_or_tab(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}
