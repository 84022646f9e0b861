//! The list of findings that a project lives with, so that only new ones fail its checks.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use wildmatch::WildMatch;

use super::finding::Finding;
use crate::support::{scope, text};

const FORMAT: &str = "format 1";
const PREAMBLE: &str = "\
# Findings that `mamtest deps --accept` passes over: kind, folder, rule and file, between tabs.
# A * stands for any text.
";

#[derive(Default)]
pub struct Accepted {
    lines: HashSet<String>,
    patterns: Vec<WildMatch>,
}

impl Accepted {
    pub fn read(file: &Path) -> Result<Accepted> {
        let name = text::path(file);
        let content = fs::read(file).with_context(|| format!("cannot read {name}"))?;
        let lines = text::clean_lines(&content).with_context(|| format!("{name}:1"))?;
        let mut accepted = Accepted::default();
        for (line, number) in lines.into_iter().map(text::visible).zip(1..) {
            match line.split('\t').collect::<Vec<&str>>()[..] {
                [""] | [FORMAT] => {}
                _ if line.starts_with('#') => {}
                [other] if other.starts_with("format ") => {
                    bail!(
                        "{name}:{number}: {other} is not known to this release, which reads {FORMAT}"
                    )
                }
                ["race" | "stale" | "unused" | "*", _, _, _] => {
                    accepted.patterns.extend(line.contains('*').then(|| WildMatch::new(&line)));
                    accepted.lines.insert(line);
                }
                _ => bail!(
                    "{name}:{number}: write a kind, a folder, a rule and a file, with tabs between"
                ),
            }
        }
        Ok(accepted)
    }

    pub fn covers(&self, finding: &Finding) -> bool {
        let line = line_for(finding);
        self.lines.contains(line.trim_end())
            || self.patterns.iter().any(|pattern| pattern.matches(&line))
    }

    /// All that the file holds stays, since its comments and patterns are the user's.
    pub fn append(file: &Path, findings: &[Finding]) -> Result<()> {
        let known = fs::read(file).unwrap_or_default();
        let mut added = match known.last() {
            None => format!("{PREAMBLE}{FORMAT}\n"),
            Some(b'\n') => String::new(),
            Some(_) => "\n".to_owned(),
        };
        added.extend(findings.iter().map(|finding| line_for(finding) + "\n"));
        let opened = File::options().append(true).create(true).open(file);
        let written = opened.and_then(|mut file| file.write_all(added.as_bytes()));
        written.with_context(|| format!("cannot write {}", text::path(file)))
    }
}

fn line_for(Finding { kind, file, rule, .. }: &Finding) -> String {
    format!("{}\t{}\t{}\t{file}", scope::name_of(kind), rule.folder, rule.name)
}
