//! The files of a case, and their names.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use bstr::ByteSlice;

use super::template::{Context, Template};

const OLDEST_SECONDS: f64 = 1e8;

#[derive(Debug)]
pub struct File {
    pub name: FileName,
    pub mode: Option<u32>,
    pub age: StatedAge,
    pub content: Template,
}

#[derive(Clone, Copy, Debug)]
pub enum StatedAge {
    /// By how much it is older than a file that states no age.
    Older(Duration),
    Future,
}

/// A relative path that does not climb out of the case's folder. A folder's may end in `/`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileName(Vec<u8>);

impl File {
    /// What follows its name in its heading.
    pub fn settings(&self) -> String {
        let age = match self.age {
            StatedAge::Older(by) => (!by.is_zero()).then(|| format!("age={}", by.as_secs_f64())),
            StatedAge::Future => Some("age=future".to_owned()),
        };
        let mode = self.mode.map(|mode| format!("mode={mode:o}"));
        mode.into_iter().chain(age).collect::<Vec<String>>().join(" ")
    }
}

impl StatedAge {
    /// From the date of a file that states no age: whole seconds, and then nanoseconds onwards.
    pub fn offset(self) -> (i64, u32) {
        const NANOSECONDS: i128 = 1_000_000_000;
        let offset = match self {
            StatedAge::Older(by) => -(by.as_nanos() as i128),
            StatedAge::Future => 2 * 86_400 * NANOSECONDS,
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

/// What stands between the dashes of a line `-- name --`.
pub fn heading(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(b"-- ")?.strip_suffix(b" --")
}

/// A file that is still empty, from `name [mode=OCTAL] [age=SECONDS]`.
pub fn parse_heading(heading: &[u8]) -> Result<File> {
    let mut words = words(heading)?.into_iter();
    let name = name(words.next().unwrap_or_default())?;
    let mut file = File {
        name,
        mode: None,
        age: StatedAge::Older(Duration::ZERO),
        content: Template::default(),
    };
    for word in words {
        let word = word.to_str_lossy();
        match word.split_once('=') {
            Some(("mode", digits)) => {
                let mode = u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777);
                file.mode = Some(mode.with_context(|| format!("'{digits}' is no octal mode"))?);
            }
            Some(("age", "future")) => file.age = StatedAge::Future,
            Some(("age", number)) => {
                let seconds = number
                    .parse::<f64>()
                    .ok()
                    .filter(|seconds| (0.0..=OLDEST_SECONDS).contains(seconds));
                let seconds = seconds
                    .with_context(|| format!("'{number}' is no age: give seconds, or 'future'"))?;
                file.age = StatedAge::Older(Duration::from_secs_f64(seconds));
            }
            _ => bail!("'{word}' is neither mode= nor age=; a name with blanks needs quotes"),
        }
    }
    Ok(file)
}

/// Splits `text` as the shell would, without expanding anything but placeholders.
pub fn words(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    let text = Template::parse(text)?.render(Context { root: b"/", ..Context::default() });
    ensure!(!text.contains(&0), "a NUL byte cannot be part of a name or an argument");
    split(&text)
}

/// At blanks, and with the shell's quotes. A `#` begins no comment.
pub fn split(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    // The library knows comments, so `#` hides behind the one byte that no word can hold.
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

/// A name, perhaps in quotes, and the text after the blank that follows it.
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
