//! Compares the text of the actions of two builds, as far as their output shows it.
//!
//! A real build shows it in the shell's trace, and a dry run prints it. Lines are compared word by
//! word, and in any order, since `-j` sends a header and its trace to different streams.

use std::collections::BTreeMap;

use bstr::ByteSlice;

use crate::support::{implementation, stderr, text};
use crate::trees::tree_copy::{Built, TreeCopy};

/// For each line, how often it was shown, and the first rule under whose header it stood.
#[derive(Default)]
pub struct ActionText(BTreeMap<String, (usize, Option<String>)>);

/// A line that one build has shown more often than the other.
#[derive(Clone, PartialEq, Eq)]
pub struct SurplusLine {
    pub text: String,
    pub rule: Option<String>,
}

impl ActionText {
    pub fn of(built: &Built, tree_copy: &TreeCopy) -> ActionText {
        let is_dry = tree_copy.relay.invocations().iter().any(|run| run.is_dry);
        let mut shown = ActionText::default();
        shown.add(&built.finished.stdout, is_dry, tree_copy);
        shown.add(&built.finished.stderr, false, tree_copy);
        shown
    }

    fn add(&mut self, output: &[u8], is_printed_code: bool, tree_copy: &TreeCopy) {
        let mut rule: Option<String> = None;
        for line in output.lines() {
            if let Some((_, name)) = stderr::parse_trace_header(line) {
                rule = Some(tree_copy.relative(&name.to_str_lossy()));
            } else if line.starts_with(b"+ ") || is_printed_code && !is_message(line) {
                let words: Vec<&[u8]> =
                    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
                let text = text::visible(&words.join(&b' '));
                self.0.entry(text).or_insert((0, rule.clone())).0 += 1;
            }
        }
    }

    pub fn line_count(&self) -> usize {
        self.0.values().map(|(count, _)| count).sum()
    }

    fn count(&self, text: &str) -> usize {
        self.0.get(text).map_or(0, |(count, _)| *count)
    }

    /// The lines that all of `builds` have more often than each of `others`, once for each time.
    pub fn surplus(builds: &[&ActionText], others: &[&ActionText]) -> Vec<SurplusLine> {
        let mut lines: Vec<SurplusLine> = Vec::new();
        for (text, (_, rule)) in builds.first().into_iter().flat_map(|first| &first.0) {
            let least = builds.iter().map(|build| build.count(text)).min().unwrap_or(0);
            let most = others.iter().map(|other| other.count(text)).max().unwrap_or(0);
            for _ in most..least {
                lines.push(SurplusLine { text: text.clone(), rule: rule.clone() });
            }
        }
        lines
    }
}

/// Whether `line` is empty, or is the implementation's own. A script may have joined the two streams.
fn is_message(line: &[u8]) -> bool {
    let after_name = line.strip_prefix(implementation::NAME.as_bytes()).unwrap_or_default();
    line.trim_ascii().is_empty()
        || line.starts_with(b"#")
        || after_name.starts_with(b": ")
        || after_name.starts_with(b" [")
}
