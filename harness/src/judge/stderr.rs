//! Tells apart the three kinds of lines on standard error: trace headers, xtrace and diagnostics.

use std::sync::LazyLock;

use bstr::ByteSlice;
use regex::bytes::Regex;

/// The documents give the header without the word `make`, and the original prints it.
static HEADER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?-u)^# (.*): \d+-\d+: (?:make )?(.*)$").expect("the pattern is valid")
});

/// The Mamfile and the rule that `line` announces, if it is a trace header.
pub fn announcement(line: &[u8]) -> Option<(&[u8], &[u8])> {
    if !line.starts_with(b"# ") {
        return None;
    }
    let (_, [file, rule]) = HEADER.captures(line)?.extract();
    Some((file, rule))
}

pub fn actions(stderr: &[u8]) -> Vec<Vec<u8>> {
    stderr.split_str("\n").filter_map(announcement).map(|(_, rule)| rule.to_vec()).collect()
}

pub fn diagnostics(stderr: &[u8]) -> impl Iterator<Item = &[u8]> {
    stderr.lines().filter(|line| !matches!(line.trim_ascii(), [] | [b'+' | b'#', ..]))
}
