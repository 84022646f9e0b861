//! Parses the headings of the files in a case, and the file names in its steps and expectations.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use bstr::ByteSlice;

use super::template::{Context, Template};

/// The largest value that `age=` accepts.
const MAX_AGE_SECONDS: f64 = 1e8;

#[derive(Debug)]
pub struct File {
    pub name: FileName,
    pub mode: Option<u32>,
    pub mtime: StatedMtime,
    pub content: Template,
}

/// The modification time (mtime) that `age=` in a file's heading asks for.
#[derive(Clone, Copy, Debug)]
pub enum StatedMtime {
    /// The file is this much older than a file without `age=`.
    Older(Duration),
    Future,
}

/// A relative path that stays inside the case's folder. The name of a folder may end in `/`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileName(Vec<u8>);

impl File {
    /// Returns the settings that follow the name in the file's heading, such as `mode=755 age=10`.
    pub fn settings(&self) -> String {
        let mut settings: Vec<String> = Vec::new();
        if let Some(mode) = self.mode {
            settings.push(format!("mode={mode:o}"));
        }
        match self.mtime {
            StatedMtime::Older(by) if by.is_zero() => {}
            StatedMtime::Older(by) => settings.push(format!("age={}", by.as_secs_f64())),
            StatedMtime::Future => settings.push("age=future".to_owned()),
        }
        settings.join(" ")
    }
}

impl StatedMtime {
    /// Returns the offset from the mtime of a file without `age=`, as seconds and nanoseconds. The
    /// seconds may be negative, but the nanoseconds are never negative.
    pub fn offset(self) -> (i64, u32) {
        const NANOSECONDS: i128 = 1_000_000_000;
        let offset = match self {
            StatedMtime::Older(by) => -(by.as_nanos() as i128),
            StatedMtime::Future => 2 * 86_400 * NANOSECONDS,
        };
        (offset.div_euclid(NANOSECONDS) as i64, offset.rem_euclid(NANOSECONDS) as u32)
    }
}

impl FileName {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_folder(&self) -> bool {
        self.0.ends_with(b"/")
    }
}

/// Returns the text between the dashes, if `line` is a file heading of the form `-- name --`.
pub fn heading(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(b"-- ")?.strip_suffix(b" --")
}

/// Parses `name [mode=OCTAL] [age=SECONDS]`, and returns a file that has no content yet.
pub fn parse_heading(heading: &[u8]) -> Result<File> {
    let mut words = words(heading)?.into_iter();
    let name = name(words.next().unwrap_or_default())?;
    let mut file = File {
        name,
        mode: None,
        mtime: StatedMtime::Older(Duration::ZERO),
        content: Template::default(),
    };
    for word in words {
        let word = word.to_str_lossy();
        match word.split_once('=') {
            Some(("mode", digits)) => {
                let mode = u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777);
                file.mode = Some(mode.with_context(|| format!("'{digits}' is not an octal mode"))?);
            }
            Some(("age", "future")) => file.mtime = StatedMtime::Future,
            Some(("age", number)) => {
                let seconds = number
                    .parse::<f64>()
                    .ok()
                    .filter(|seconds| (0.0..=MAX_AGE_SECONDS).contains(seconds));
                let seconds = seconds.with_context(|| {
                    format!("'{number}' is not a valid age: give seconds, or 'future'")
                })?;
                file.mtime = StatedMtime::Older(Duration::from_secs_f64(seconds));
            }
            _ => bail!("'{word}' is neither mode= nor age=; a name with blanks needs quotes"),
        }
    }
    Ok(file)
}

/// Splits `text` into words as the shell would. Placeholders such as `{{root}}` are expanded, but
/// shell variables and wildcards are not.
pub fn words(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    let text = Template::parse(text)?.render(Context { root: b"/", ..Context::default() });
    ensure!(!text.contains(&0), "a NUL byte cannot be part of a name or an argument");
    split(&text)
}

/// Splits `text` into words at blanks, with the quoting rules of the shell. A `#` does not start a
/// comment.
pub fn split(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    // `shlex` treats `#` as the start of a comment. So replace each `#` temporarily with NUL, a byte
    // that no word can contain.
    let words = shlex::bytes::split(&text.replace("#", "\0")).context("a quote is not closed")?;
    Ok(words.iter().map(|word| word.replace("\0", "#")).collect())
}

pub fn names(text: &[u8]) -> Result<Vec<FileName>> {
    words(text)?.into_iter().map(name).collect()
}

pub fn at_least_one<T>(names: Vec<T>) -> Result<Vec<T>> {
    ensure!(!names.is_empty(), "a name is missing");
    Ok(names)
}

/// Splits `text` at the blank that follows a file name. The name may be quoted. Returns the name and
/// the rest of the text, or `None` for the rest if no blank follows the name.
pub fn name_and_text(text: &[u8]) -> Result<(FileName, Option<&[u8]>)> {
    for end in text.find_iter(" ").take(100).chain([text.len()]) {
        if let Ok([word]) = words(&text[..end]).as_deref() {
            return Ok((name(word.clone())?, text.get(end + 1..)));
        }
    }
    words(text)?;
    bail!("a name is missing")
}

pub fn name(word: Vec<u8>) -> Result<FileName> {
    ensure!(!word.is_empty(), "a name is missing");
    let stays_inside = !word.starts_with(b"/") && word.split_str("/").all(|part| part != b"..");
    ensure!(stays_inside, "'{}' is outside the case's folder", word.as_bstr());
    Ok(FileName(word))
}
