//! Shows how an actual text differs from the expected one.

use bstr::ByteSlice;
use serde::Serialize;
use similar::{ChangeTag, TextDiff};

use super::text;

#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    pub subject: String,
    /// Expected lines begin with `-`, actual ones with `+`.
    pub diff: String,
}

impl Difference {
    pub fn new(subject: &str, expected: &[u8], actual: &[u8]) -> Difference {
        // Only an excerpt can be shown. Skip the lines at the start that agree, but keep the last
        // three of them as context.
        let pairs = expected.lines_with_terminator().zip(actual.lines_with_terminator());
        let common: Vec<usize> =
            pairs.take_while(|(one, other)| one == other).map(|(line, _)| line.len()).collect();
        let skipped: usize = common.iter().rev().skip(3).sum();
        let (expected, actual) =
            (text::excerpt(&expected[skipped..]), text::excerpt(&actual[skipped..]));
        let mut diff = String::new();
        for change in TextDiff::from_lines(&expected, &actual).iter_all_changes() {
            let line = change
                .value()
                .strip_suffix('\n')
                .map_or(format!("{} (no newline)", change.value()), str::to_owned);
            let mark = if line.ends_with([' ', '\t']) { "(end of line)" } else { "" };
            diff += &format!("{} {line}{mark}\n", change.tag());
        }
        Difference { subject: subject.to_owned(), diff }
    }

    pub fn of_lines(subject: &str, expected: &str, actual: &str) -> Difference {
        let [expected, actual] = [expected, actual].map(|line| format!("{line}\n"));
        Difference::new(subject, expected.as_bytes(), actual.as_bytes())
    }
}

/// Returns the first lines that differ, marked with `-` and `+`. A line can be very long, such as a
/// command that links many objects. So the excerpt of each line starts shortly before its first
/// differing byte.
pub fn changed_words(expected: &[u8], actual: &[u8]) -> String {
    const MAX_LINES: usize = 8;
    const CONTEXT_BYTES: usize = 60;
    let diff = TextDiff::from_lines(expected, actual);
    let [removed, added] = [ChangeTag::Delete, ChangeTag::Insert].map(|tag| -> Vec<&[u8]> {
        let changes = diff.iter_all_changes().filter(|change| change.tag() == tag);
        changes.map(|change| change.value()).take(MAX_LINES).collect()
    });
    let mut shown = String::new();
    for (mark, lines, others) in [("-", &removed, &added), ("+", &added, &removed)] {
        for (number, line) in lines.iter().enumerate() {
            let other = others.get(number).copied().unwrap_or_default();
            let common = line.iter().zip(other).take_while(|(one, other)| one == other).count();
            let (dots, start) = match line[..common.saturating_sub(CONTEXT_BYTES)].rfind(" ") {
                Some(blank) => ("...", blank),
                None => ("", 0),
            };
            let rest = line[start..].strip_suffix(b"\n").unwrap_or(&line[start..]);
            let end = rest.len().min(common - start + 2 * CONTEXT_BYTES);
            let more = if end < rest.len() { "..." } else { "" };
            shown += &format!("{mark} {dots}{}{more}\n", text::visible(&rest[..end]));
        }
    }
    shown
}
