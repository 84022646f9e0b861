//! Splits text into words, and quotes it for the shell. MAM text is bytes in no particular encoding.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;

pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// Whether `byte` is a space, tab, newline, vertical tab, form feed or carriage return.
#[inline]
pub fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Splits `text` before the first byte for which `stops` is true, or at its end if there is none.
#[inline]
pub fn split_at_first(text: &[u8], stops: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let length = text.iter().position(|&byte| stops(byte));
    text.split_at(length.unwrap_or(text.len()))
}

#[inline]
pub fn trim_start(text: &[u8]) -> &[u8] {
    split_at_first(text, |byte| !is_blank(byte)).1
}

#[inline]
pub fn trim(text: &[u8]) -> &[u8] {
    let last = text.iter().rposition(|&byte| !is_blank(byte));
    trim_start(&text[..last.map_or(0, |last| last + 1)])
}

/// Returns the word that `text` starts with, and the text that follows the blanks after that word.
#[inline]
pub fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = split_at_first(text, is_blank);
    (word, trim_start(rest))
}

pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| is_blank(byte)).filter(|word| !word.is_empty())
}

/// Returns `text` as one shell word, in single quotes.
pub fn quoted(text: &[u8]) -> Vec<u8> {
    [b"'", text.replace("'", r"'\''").as_slice(), b"'"].concat()
}

/// Returns `text` as one shell word, in quotes only if the shell would otherwise change it.
pub fn shell_word(text: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| {
        byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"%+,-./:=@_".contains(byte)
    };
    if !text.is_empty() && text.iter().all(is_plain) { text.to_vec() } else { quoted(text) }
}

/// Returns the part of `name` that follows `folder/`, if `name` lies in that folder.
pub fn below<'a>(folder: &[u8], name: &'a [u8]) -> Option<&'a [u8]> {
    let rest = name.strip_prefix(folder)?.strip_prefix(b"/")?;
    if rest.is_empty() { None } else { Some(rest) }
}

#[inline]
pub fn path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

/// Returns `start` without its UTF-8 byte-order mark, if it has one. `start` is the content of a text
/// file, or its first bytes. Returns `None` if the file is in UTF-16.
pub fn saved_text(start: &[u8]) -> Option<&[u8]> {
    if looks_like_utf16(start) {
        return None;
    }
    Some(start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start))
}

/// Whether the file begins with a UTF-16 byte-order mark, or with two 16-bit characters that each
/// have one zero byte.
fn looks_like_utf16(start: &[u8]) -> bool {
    matches!(
        start,
        [0xFF, 0xFE, ..]
            | [0xFE, 0xFF, ..]
            | [1..=255, 0, 1..=255, 0, ..]
            | [0, 1..=255, 0, 1..=255, ..]
    )
}
