//! Finds the code of a planned action inside a script, whatever prelude surrounds it.
//!
//! The number of blanks between words does not count here, so that an action with a blank too many
//! is still played. The judge reports that difference.

use std::collections::HashMap;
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
}

pub struct Match<'a> {
    /// Where the code is in the script.
    pub code: Range<usize>,
    /// The actions that have this code in this folder. There is nearly always just one.
    pub actions: &'a [usize],
}

impl Matcher {
    pub fn new(plan: &Plan) -> Result<Matcher> {
        let mut by_code: IndexMap<Vec<u8>, HashMap<PathBuf, Vec<usize>>> = IndexMap::new();
        for (index, action) in plan.actions.iter().enumerate() {
            if !action.is_empty() {
                let (code, _) = squeezed(action.code.trim_ascii());
                let by_folder = by_code.entry(code).or_default();
                by_folder.entry(plan.folder_of(index).clone()).or_default().push(index);
            }
        }
        // The other kinds search faster, but take longer to build than all searches together.
        let kind = Some(AhoCorasickKind::NoncontiguousNFA);
        let codes = AhoCorasick::builder().kind(kind).build(by_code.keys())?;
        Ok(Matcher { codes, actions: by_code.into_values().collect() })
    }

    /// The longest code that stands in `script` as whole commands.
    pub fn find(&self, folder: &Path, script: &[u8]) -> Option<Match<'_>> {
        let (text, offsets) = squeezed(script);
        let matches = self.codes.find_overlapping_iter(&text).filter_map(|found| {
            if !is_delimited(&text, found.range()) {
                return None;
            }
            let actions = self.actions[found.pattern().as_usize()].get(folder)?;
            Some(Match { code: offsets[found.start()]..offsets[found.end() - 1] + 1, actions })
        });
        // Of two that are equally long the later wins, since a prelude comes first.
        matches.max_by_key(|found| found.code.len())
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

/// Whether a command can begin where `code` does, and `code` runs to the end of a line.
fn is_delimited(script: &[u8], code: Range<usize>) -> bool {
    let before = script[..code.start].iter().rev().find(|byte| !is_space_or_tab(**byte));
    let after = script[code.end..].iter().find(|byte| !is_space_or_tab(**byte));
    matches!(before, None | Some(b'\n' | b';' | b'{' | b'(')) && matches!(after, None | Some(b'\n'))
}

/// `text` with one space for each run of blanks, and with none at the end of a line. Also returns
/// for each of its bytes where that stands in `text`.
fn squeezed(text: &[u8]) -> (Vec<u8>, Vec<usize>) {
    let (mut bytes, mut offsets) = (Vec::with_capacity(text.len()), Vec::with_capacity(text.len()));
    for (offset, &byte) in text.iter().enumerate() {
        if !is_space_or_tab(byte) {
            bytes.push(byte);
        } else if text.get(offset + 1).is_some_and(|&next| next != b'\n' && !is_space_or_tab(next))
        {
            bytes.push(b' ');
        } else {
            continue;
        }
        offsets.push(offset);
    }
    (bytes, offsets)
}

fn is_space_or_tab(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}
