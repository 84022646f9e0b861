//! Finds the code of a planned action inside a script, whatever prelude surrounds it.
//!
//! The number of blanks between words does not count here, so that an action with a blank too many
//! is still played. The judge reports that difference.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use anyhow::Result;
use indexmap::IndexMap;

use super::plan::Plan;

pub struct Matcher {
    /// Searches for all distinct codes at once.
    codes: AhoCorasick,
    /// For each of these codes and each folder, the actions in the order of the plan.
    actions: Vec<HashMap<PathBuf, Vec<usize>>>,
    probes: HashSet<usize>,
}

pub struct Match<'a> {
    /// Where the code is in the script.
    pub code: Range<usize>,
    /// The code stands at the end of a script. So of two matches, the better ends later or is longer.
    pub rank: (usize, usize),
    /// The actions that have this code in this folder. There is nearly always just one.
    pub actions: &'a [usize],
}

impl Matcher {
    pub fn new(plan: &Plan) -> Result<Matcher> {
        let mut by_code: IndexMap<Vec<u8>, HashMap<PathBuf, Vec<usize>>> = IndexMap::new();
        for (index, action) in plan.actions.iter().enumerate() {
            let code = if action.is_probe() {
                probe_results(&action.code)
            } else {
                squeezed(action.code.trim_ascii()).0
            };
            if !code.is_empty() {
                let by_folder = by_code.entry(code).or_default();
                by_folder.entry(plan.folder_of(index).clone()).or_default().push(index);
            }
        }
        // The other kinds search faster, but take longer to build than all searches together.
        let kind = Some(AhoCorasickKind::NoncontiguousNFA);
        let codes = AhoCorasick::builder().kind(kind).build(by_code.keys())?;
        let probes =
            (0..plan.actions.len()).filter(|&index| plan.actions[index].is_probe()).collect();
        Ok(Matcher { codes, actions: by_code.into_values().collect(), probes })
    }

    /// The code that stands in `script` as whole commands.
    pub fn find(&self, folder: &Path, script: &[u8]) -> Option<Match<'_>> {
        let (text, offsets) = squeezed(script);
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

    /// The sets of actions that have one code and one folder, and may run at the same time. The
    /// server cannot tell which of such a set a script is.
    pub fn lookalikes(&self, plan: &Plan) -> Vec<Vec<usize>> {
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

/// A probe is known by the file that it is to write, its first argument. Implementations spell the
/// rest of its command in different ways.
fn probe_results(code: &[u8]) -> Vec<u8> {
    let words = shlex::bytes::split(code).unwrap_or_default();
    squeezed(words.get(1).map_or(code, Vec::as_slice)).0
}

/// Whether a command can begin where `code` does, and `code` runs to the end of a line.
fn is_delimited(script: &[u8], code: Range<usize>) -> bool {
    let before = script[..code.start].iter().rev().find(|byte| !is_space_or_tab(**byte));
    let after = script[code.end..].iter().find(|byte| !is_space_or_tab(**byte));
    matches!(before, None | Some(b'\n' | b';' | b'{' | b'(')) && matches!(after, None | Some(b'\n'))
}

/// `text` with one space for each run of blanks between two words of a line, and with no other
/// blanks. Also returns for each of its bytes where that stands in `text`.
pub fn squeezed(text: &[u8]) -> (Vec<u8>, Vec<usize>) {
    let (mut bytes, mut offsets) = (Vec::with_capacity(text.len()), Vec::with_capacity(text.len()));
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
