//! Words and quoting. MAM text is bytes in no particular encoding.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;

pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// Space, tab, newline, vertical tab, form feed or carriage return.
pub fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Splits `text` before the first byte that `stops`, or at its end.
pub fn split_at_first(text: &[u8], stops: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let length = text.iter().position(|&byte| stops(byte));
    text.split_at(length.unwrap_or(text.len()))
}

pub fn trim_start(text: &[u8]) -> &[u8] {
    split_at_first(text, |byte| !is_blank(byte)).1
}

pub fn trim(text: &[u8]) -> &[u8] {
    let last = text.iter().rposition(|&byte| !is_blank(byte));
    trim_start(&text[..last.map_or(0, |last| last + 1)])
}

/// The word that `text` starts with, and what follows the blanks after it.
pub fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = split_at_first(text, is_blank);
    (word, trim_start(rest))
}

pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| is_blank(byte)).filter(|word| !word.is_empty())
}

/// `text` as one shell word, in single quotes.
pub fn quoted(text: &[u8]) -> Vec<u8> {
    [b"'", text.replace("'", r"'\''").as_slice(), b"'"].concat()
}

/// `text` as one shell word, in quotes only if the shell would otherwise change it.
pub fn shell_word(text: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| {
        byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"%+,-./:=@_".contains(byte)
    };
    if !text.is_empty() && text.iter().all(is_plain) { text.to_vec() } else { quoted(text) }
}

/// What follows `folder/` in `name`, if `name` lies in that folder.
pub fn below<'a>(folder: &[u8], name: &'a [u8]) -> Option<&'a [u8]> {
    let rest = name.strip_prefix(folder)?.strip_prefix(b"/")?;
    (!rest.is_empty()).then_some(rest)
}

pub fn path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

/// The text of a file that begins with `start`, without a byte-order mark. None if it is in UTF-16.
pub fn saved_text(start: &[u8]) -> Option<&[u8]> {
    (!looks_like_utf16(start)).then(|| start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start))
}

/// A byte-order mark, or two characters that each have a zero half.
fn looks_like_utf16(start: &[u8]) -> bool {
    matches!(
        start,
        [0xFF, 0xFE, ..]
            | [0xFE, 0xFF, ..]
            | [1..=255, 0, 1..=255, 0, ..]
            | [0, 1..=255, 0, 1..=255, ..]
    )
}
