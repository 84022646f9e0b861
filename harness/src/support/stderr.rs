//! Tells apart the three kinds of lines on standard error: trace headers, xtrace and diagnostics.

use bstr::ByteSlice;

/// The Mamfile and the rule, if `line` is a trace header: `# FILE: FIRST-LAST: make RULE`.
/// The documents give it without the word `make`.
pub fn parse_trace_header(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (location, rule) = line.strip_prefix(b"# ")?.rsplit_once_str(": ")?;
    let (file, lines) = location.rsplit_once_str(": ")?;
    let (first, last) = lines.split_once_str("-")?;
    let is_number = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    (is_number(first) && is_number(last))
        .then_some((file, rule.strip_prefix(b"make ").unwrap_or(rule)))
}

pub fn traced_rules(stderr: &[u8]) -> Vec<Vec<u8>> {
    stderr.split_str("\n").filter_map(parse_trace_header).map(|(_, rule)| rule.to_vec()).collect()
}

/// Every line that is not blank, and begins with neither the `+` of xtrace nor the `#` of a header.
pub fn diagnostics(stderr: &[u8]) -> impl Iterator<Item = &[u8]> {
    stderr.lines().filter(|line| !matches!(line.trim_ascii(), [] | [b'+' | b'#', ..]))
}
