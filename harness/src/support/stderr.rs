//! Classifies the lines that an implementation writes to standard error: trace headers, the shell's
//! xtrace output, and diagnostics.

use bstr::ByteSlice;

/// If `line` is a trace header, `# FILE: FIRST-LAST: make RULE`, returns the file and the rule. The
/// word `make` is optional, because upstream's documentation omits it.
pub fn parse_trace_header(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (location, rule) = line.strip_prefix(b"# ")?.rsplit_once_str(": ")?;
    let (file, lines) = location.rsplit_once_str(": ")?;
    let (first, last) = lines.split_once_str("-")?;
    let is_number = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    if !is_number(first) || !is_number(last) {
        return None;
    }
    Some((file, rule.strip_prefix(b"make ").unwrap_or(rule)))
}

pub fn traced_rules(stderr: &[u8]) -> Vec<Vec<u8>> {
    stderr.split_str("\n").filter_map(parse_trace_header).map(|(_, rule)| rule.to_vec()).collect()
}

/// Returns the diagnostics in `stderr`. These are all lines except blank lines, xtrace lines (which
/// begin with `+`) and trace headers (which begin with `#`).
pub fn diagnostics(stderr: &[u8]) -> impl Iterator<Item = &[u8]> {
    stderr.lines().filter(|line| !matches!(line.trim_ascii(), [] | [b'+' | b'#', ..]))
}
