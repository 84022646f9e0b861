//! Reads text files however an editor has saved them, and turns arbitrary bytes into text that is safe to print.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};
use bstr::ByteSlice;
use mamake_common::text::saved_text;

/// Returns the lines of a file, without a byte-order mark, line ends, trailing blanks or final empty lines.
pub fn clean_lines(content: &[u8]) -> Result<Vec<&[u8]>> {
    let content = saved_text(content).context("the file is in UTF-16: save it as UTF-8")?;
    Ok(content.trim_ascii_end().lines().map(<[u8]>::trim_ascii_end).collect())
}

/// Returns `bytes` as text, with `\xNN` for invalid UTF-8 and for characters that could control a
/// terminal or break a report. Tabs and newlines are kept.
pub fn visible(bytes: &[u8]) -> String {
    let mut shown = String::new();
    let escape = |shown: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    };
    for chunk in ByteSlice::utf8_chunks(bytes) {
        for character in chunk.valid().chars() {
            let is_special = character.is_control()
                || matches!(character, '\u{2028}' | '\u{2029}' | '\u{FFFE}' | '\u{FFFF}');
            if is_special && !matches!(character, '\n' | '\t') {
                escape(&mut shown, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                shown.push(character);
            }
        }
        escape(&mut shown, chunk.invalid());
    }
    shown
}

/// Does the same as [`visible`] for a string.
pub fn inert(text: &str) -> String {
    visible(text.as_bytes())
}

/// Does the same as [`visible`], but also escapes newlines and tabs.
pub fn one_line(bytes: &[u8]) -> String {
    visible(bytes).replace('\n', "\\x0a").replace('\t', "\\x09")
}

pub fn path(file: impl AsRef<Path>) -> String {
    one_line(file.as_ref().as_os_str().as_encoded_bytes())
}

pub fn paths(files: impl IntoIterator<Item: AsRef<Path>>) -> Vec<String> {
    files.into_iter().map(path).collect()
}

/// Returns an indented list of the first 20 files, one to a line. If there are more files, a last
/// line says how many.
pub fn file_list(files: impl IntoIterator<Item: AsRef<Path>>) -> String {
    let mut files = files.into_iter();
    let mut list: String = files.by_ref().take(20).map(|file| path(file) + "\n").collect();
    if let more @ 1.. = files.count() {
        let _ = writeln!(list, "and {more} more");
    }
    indented(&list, "      ")
}

/// Returns the start of a text that may be too long to show whole.
pub fn excerpt(bytes: &[u8]) -> String {
    const MAX_LINES: usize = 80;
    const MAX_COLUMNS: usize = 400;
    let mut lines = bytes.lines_with_terminator();
    let mut shown = String::new();
    for line in lines.by_ref().take(MAX_LINES) {
        if line.len() > MAX_COLUMNS {
            let _ = writeln!(shown, "{} ... ({} bytes)", visible(&line[..MAX_COLUMNS]), line.len());
        } else {
            shown += &visible(line);
        }
    }
    if let more @ 1.. = lines.count() {
        let _ = writeln!(shown, "... ({more} more lines)");
    }
    shown
}

pub fn indented(text: &str, by: &str) -> String {
    text.lines().map(|line| format!("{by}{line}\n")).collect()
}

/// Joins `words` into a line that a shell would split into the same words.
pub fn command_line<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> String {
    let spell = |word: &[u8]| {
        if one_line(word).as_bytes() == word {
            return one_line(&mamake_common::text::shell_word(word));
        }
        // A shell decodes `\xNN` only inside `$'...'`.
        format!("$'{}'", one_line(&word.replace("\\", r"\\").replace("'", r"\'")))
    };
    words.into_iter().map(|word| spell(word.as_ref())).collect::<Vec<String>>().join(" ")
}

/// Returns a count with its noun, such as `1 action` or `2 actions`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
