//! Parses the indented lines under a `run` or `shell` step, which give the expected result of the step.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use bstr::ByteSlice;

use super::files::{FileName, at_least_one, name_and_text, names, words};
use super::template::Template;
use crate::support::process::signal_named;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpectedStatus {
    Exactly(u8),
    /// An exit status from 1 to 99, together with a diagnostic. A crash does not qualify.
    Error,
    Signal(i32),
}

/// The expected result of a step. By default, that is exit status 0 and empty standard output.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Expectation {
    pub statuses: Vec<ExpectedStatus>,
    pub stdout: Template,
    pub any_stdout: bool,
    pub actions: Option<Vec<Vec<u8>>>,
    pub any_order: bool,
    /// Texts that diagnostics must contain. If the exact wording is not being judged, it is enough
    /// that the step prints any diagnostic.
    pub diagnostics: Vec<Template>,
    pub quiet: bool,
    pub in_stderr: Vec<Template>,
    pub not_in_stderr: Vec<Template>,
    pub contents: BTreeMap<FileName, Template>,
    pub present: Vec<FileName>,
    pub absent: Vec<FileName>,
    pub new_files: Option<Vec<FileName>>,
    pub no_leftovers: bool,
}

impl Expectation {
    /// Adds one expectation line, which consists of `keyword` and the `text` after it.
    pub(super) fn add(&mut self, keyword: &[u8], text: &[u8]) -> Result<()> {
        let flag = || {
            ensure!(text.is_empty(), "'{}' takes nothing after it", keyword.as_bstr());
            Ok(true)
        };
        let part_of_line = || {
            ensure!(!text.is_empty(), "'{}' needs some text", keyword.as_bstr());
            Template::parse(text)
        };
        match keyword {
            b"status" => {
                ensure!(!text.is_empty(), "'status' needs a value");
                for word in text.fields_with(|character| character == ' ') {
                    self.statuses.push(parse_status(&word.to_str_lossy())?);
                }
            }
            b"stdout" => self.stdout.push_line(text)?,
            b"any-stdout" => self.any_stdout = flag()?,
            b"actions" => self.actions.get_or_insert_default().extend(words(text)?),
            b"any-order" => self.any_order = flag()?,
            b"diagnostic" => self.diagnostics.push(Template::parse(text)?),
            b"quiet" => self.quiet = flag()?,
            b"stderr" => self.in_stderr.push(part_of_line()?),
            b"no-stderr" => self.not_in_stderr.push(part_of_line()?),
            b"file" => {
                let (name, line) = name_and_text(text)?;
                self.contents.entry(name).or_default().push_line(line.unwrap_or_default())?;
            }
            b"exists" => self.present.extend(at_least_one(names(text)?)?),
            b"absent" => self.absent.extend(at_least_one(names(text)?)?),
            b"new-files" => self.new_files.get_or_insert_default().extend(names(text)?),
            b"no-leftovers" => self.no_leftovers = flag()?,
            _ => bail!("unknown expectation '{}'", keyword.as_bstr()),
        }
        ensure!(
            !self.any_stdout || self.stdout == Template::default(),
            "'any-stdout' contradicts 'stdout'"
        );
        ensure!(!self.quiet || self.diagnostics.is_empty(), "'quiet' contradicts 'diagnostic'");
        Ok(())
    }

    /// Returns an error if an expected text has a `{{repeat}}` without an `{{end}}`.
    pub(super) fn check_complete(&self) -> Result<()> {
        self.contents.values().chain([&self.stdout]).try_for_each(Template::check_complete)
    }
}

fn parse_status(word: &str) -> Result<ExpectedStatus> {
    let status = match word.strip_prefix("SIG") {
        Some(name) => signal_named(name).map(ExpectedStatus::Signal),
        None if word == "error" => Some(ExpectedStatus::Error),
        None => word.parse().ok().map(ExpectedStatus::Exactly),
    };
    status.with_context(|| {
        format!("'{word}' is not a valid status: give 0 to 255, 'error', SIGINT, SIGTERM, SIGHUP or SIGQUIT")
    })
}
