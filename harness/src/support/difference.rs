//! How an actual text differs from the expected one.

use bstr::ByteSlice;
use serde::Serialize;
use similar::TextDiff;

use super::text;

#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    pub subject: String,
    /// Expected lines begin with `-`, actual ones with `+`.
    pub diff: String,
}

impl Difference {
    pub fn new(subject: &str, expected: &[u8], actual: &[u8]) -> Difference {
        // Only the start can be shown, so it is the start of what differs.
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
