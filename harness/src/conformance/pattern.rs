//! Matches actual text against the expected text of a case, in which `{{any}}` matches any part of
//! a line.

use std::collections::BTreeMap;
use std::iter;

use bstr::ByteSlice;

use super::case::template::{Context, Template};

/// The pattern for one line, stored as the literal segments before, between and after its wildcards.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct LinePattern(Vec<Vec<u8>>);

impl LinePattern {
    /// Returns a pattern for each line of `template`. Each pattern includes the newline of its line.
    pub fn lines(template: &Template, context: Context) -> Vec<LinePattern> {
        let mut lines = Vec::new();
        let mut segments = Vec::new();
        for segment in template.segments(context) {
            segments.push(Vec::new());
            for part in segment.lines_with_terminator() {
                segments.pop();
                segments.push(part.to_vec());
                if part.ends_with(b"\n") {
                    lines.push(LinePattern(std::mem::replace(&mut segments, vec![Vec::new()])));
                }
            }
        }
        if segments != [b""] {
            lines.push(LinePattern(segments));
        }
        lines
    }

    /// Returns a pattern that matches any line that contains `template`.
    pub fn containing(template: &Template, context: Context) -> LinePattern {
        LinePattern([vec![Vec::new()], template.segments(context), vec![Vec::new()]].concat())
    }

    pub fn matches(&self, line: &[u8]) -> bool {
        let [first, between @ .., last] = &self.0[..] else {
            return self.0 == [line];
        };
        let inside = line.strip_prefix(&first[..]).and_then(|rest| rest.strip_suffix(&last[..]));
        let mut segments = between.iter();
        let found = inside.and_then(|inside| {
            segments.try_fold(inside, |rest, segment| Some(rest.split_once_str(segment)?.1))
        });
        found.is_some()
    }

    pub fn text(&self) -> Vec<u8> {
        bstr::join("{{any}}", &self.0)
    }
}

/// Whether `lines` and `patterns` can be paired one to one, so that each pattern matches its line.
pub fn match_in_any_order(patterns: &[LinePattern], lines: &[&[u8]]) -> bool {
    if patterns.len() != lines.len() {
        return false;
    }
    // A pattern without a wildcard matches only an identical line, so pair those off first.
    let mut left: BTreeMap<&[u8], usize> = BTreeMap::new();
    for line in lines {
        *left.entry(line).or_default() += 1;
    }
    let mut wildcards: Vec<&LinePattern> = Vec::new();
    for pattern in patterns {
        match &pattern.0[..] {
            [literal] => match left.get_mut(&literal[..]) {
                Some(count @ 1..) => *count -= 1,
                _ => return false,
            },
            _ => wildcards.push(pattern),
        }
    }
    let lines: Vec<&[u8]> =
        left.into_iter().flat_map(|(line, count)| iter::repeat_n(line, count)).collect();
    let mut owners: Vec<Option<&LinePattern>> = vec![None; lines.len()];
    wildcards
        .into_iter()
        .all(|pattern| assign(pattern, &lines, &mut owners, &mut vec![false; lines.len()]))
}

/// Assigns a matching line to `pattern`, if possible one that no other pattern has. If all matching
/// lines are taken, it takes one from another pattern (the line's owner), provided that the owner can
/// get a different line. This is the usual search for an augmenting path in a bipartite matching.
fn assign<'a>(
    pattern: &'a LinePattern,
    lines: &[&[u8]],
    owners: &mut [Option<&'a LinePattern>],
    is_tried: &mut [bool],
) -> bool {
    let is_free = |&index: &usize| owners[index].is_none() && pattern.matches(lines[index]);
    if let Some(index) = (0..lines.len()).find(is_free) {
        owners[index] = Some(pattern);
        return true;
    }
    for index in 0..lines.len() {
        let Some(owner) = owners[index] else { continue };
        // Taking a line from an identical pattern gains nothing, because both match the same lines.
        if is_tried[index] || owner == pattern || !pattern.matches(lines[index]) {
            continue;
        }
        is_tried[index] = true;
        if assign(owner, lines, owners, is_tried) {
            owners[index] = Some(pattern);
            return true;
        }
    }
    false
}
