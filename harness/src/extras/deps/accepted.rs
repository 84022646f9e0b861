//! Reads and writes the accept-list: the known findings that a project tolerates, so that only new
//! findings fail its checks.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use wildmatch::WildMatch;

use super::finding::Finding;
use crate::support::saving::{self, FileKind};
use crate::support::{scope, text};

/// The line that names the current format. Format 1 has neither the `%{INSTALLROOT}` prefix nor the
/// escapes that the function `escaped` writes.
const FORMAT: &str = "format 2";
const INSTALL_ROOT: &str = "%{INSTALLROOT}";
const PREAMBLE: &str = "\
# Findings that `mamtest deps --accept` passes over: kind, folder, rule and file, between tabs.
# A * stands for any text.
";

#[derive(Default)]
pub struct Accepted {
    entries: Vec<AcceptedFinding>,
    /// Maps the text of an entry to its indexes in `entries`. Each entry is stored under two keys: with
    /// and without its trailing `#` comment. Format 1 does not escape `#`, so what looks like a comment
    /// may be part of a file name.
    by_text: HashMap<String, Vec<usize>>,
    /// The entries that contain a `*`, each with its index in `entries`.
    patterns: Vec<(WildMatch, usize)>,
    /// Whether the file already has the line `format 2`.
    has_format: bool,
}

pub struct AcceptedFinding {
    pub line: usize,
    pub text: String,
    has_matched: bool,
}

impl Accepted {
    pub fn read(file: &Path) -> Result<Accepted> {
        let name = text::path(file);
        let content = fs::read(file).with_context(|| format!("cannot read {name}"))?;
        let lines = text::clean_lines(&content).with_context(|| format!("{name}:1"))?;
        let mut accepted = Accepted::default();
        for (line, number) in lines.into_iter().zip(1..) {
            accepted.add(line, number).with_context(|| format!("{name}:{number}"))?;
        }
        Ok(accepted)
    }

    fn add(&mut self, line: &[u8], number: usize) -> Result<()> {
        ensure!(
            !line.contains(&b'\r'),
            "lines end in a carriage return alone (CR): save the file with LF or CRLF"
        );
        let whole = text::visible(line);
        let entry = without_comment(&whole);
        let is_entry = |text: &str| {
            matches!(
                text.split('\t').collect::<Vec<&str>>()[..],
                ["race" | "stale" | "unused" | "*", _, _, _]
            )
        };
        match entry {
            "" | "format 1" => return Ok(()),
            FORMAT => self.has_format = true,
            _ if is_entry(entry) || is_entry(&whole) => {
                let index = self.entries.len();
                for text in [entry, &whole] {
                    self.by_text.entry(text.to_owned()).or_default().push(index);
                    if text.contains('*') {
                        self.patterns.push((WildMatch::new(text), index));
                    }
                }
                self.entries.push(AcceptedFinding {
                    line: number,
                    text: entry.to_owned(),
                    has_matched: false,
                });
            }
            _ if entry.starts_with("format ") => {
                bail!("{entry} is not known to this release, which reads 1 and 2")
            }
            _ => bail!("write a kind, a folder, a rule and a file, with tabs between"),
        }
        Ok(())
    }

    /// Returns whether any entry matches `finding`, and marks those entries as matched.
    pub fn covers(&mut self, finding: &Finding) -> bool {
        let mut indices: Vec<usize> = Vec::new();
        for line in [literal_line(finding), portable_line(finding)] {
            indices.extend(self.by_text.get(line.trim_end()).into_iter().flatten());
            indices.extend(
                self.patterns
                    .iter()
                    .filter(|(pattern, _)| pattern.matches(&line))
                    .map(|(_, index)| index),
            );
        }
        for &index in &indices {
            self.entries[index].has_matched = true;
        }
        !indices.is_empty()
    }

    pub fn unmatched(&self) -> impl Iterator<Item = &AcceptedFinding> {
        self.entries.iter().filter(|entry| !entry.has_matched)
    }

    /// Appends `findings` to the accept-list `file`, which may be new. The existing content is kept,
    /// because it may have the user's comments and patterns.
    pub fn append(&self, file: &Path, findings: &[Finding]) -> Result<()> {
        let known = if file.is_file() { fs::read(file)? } else { Vec::new() };
        let mut added = match known.last() {
            None => PREAMBLE.to_owned(),
            Some(b'\n') => String::new(),
            Some(_) => "\n".to_owned(),
        };
        if known.is_empty() || !self.has_format && !findings.is_empty() {
            added += &format!("{FORMAT}\n");
        }
        added.extend(findings.iter().map(|finding| portable_line(finding) + "\n"));
        saving::save(file, &[&known, added.as_bytes()].concat(), FileKind::ANY)
    }
}

/// Removes the comment from `line`. A comment begins with a `#` at the start of the line or after a
/// blank.
fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(index, _)| index);
    let start = marks.find(|&index| index == 0 || line[..index].ends_with([' ', '\t']));
    line[..start.unwrap_or(line.len())].trim_end()
}

/// Formats a finding as an entry of format 1, with literal paths and no `%{INSTALLROOT}`.
fn literal_line(Finding { kind, file, rule, .. }: &Finding) -> String {
    format!("{}\t{}\t{}\t{file}", scope::name_of(kind), rule.folder, rule.name)
}

/// Formats a finding as an entry of format 2. The install root is written as `%{INSTALLROOT}`, so the
/// entry is the same on every host.
fn portable_line(Finding { kind, file, rule, install_root, .. }: &Finding) -> String {
    let portable = |name: &str| {
        let rest = install_root.as_ref().and_then(|root| name.strip_prefix(root.as_str()));
        match rest.filter(|rest| rest.is_empty() || rest.starts_with('/')) {
            Some(rest) => format!("{INSTALL_ROOT}{}", escaped(rest)),
            None => escaped(name),
        }
    };
    [scope::name_of(kind), portable(&rule.folder), portable(&rule.name), portable(file)].join("\t")
}

/// Escapes the characters of `name` that would be read as a wildcard or as the start of a comment.
fn escaped(name: &str) -> String {
    name.replace('*', "\\x2a").replace('?', "\\x3f").replace('#', "\\x23")
}
