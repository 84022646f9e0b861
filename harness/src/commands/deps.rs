//! `mamtest deps`

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::output::{self, PlainFormat, check_folder_of, print};
use crate::support::text::{self, counted};
use crate::support::{progress, scope};
use crate::trees::deps::accepted::Accepted;
use crate::trees::deps::finding::{Finding, Kind, Rule};
use crate::trees::deps::{self, Examination};
use crate::trees::workshop::{TreeOptions, Workshop};

const MOST_RULES_NAMED: usize = 4;

#[derive(Args, Debug)]
pub struct Deps {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// Also list the sources that are declared but never read
    #[arg(long)]
    unused: bool,
    /// Pass over the findings that this file lists
    #[arg(long, value_name = "FILE")]
    accept: Option<PathBuf>,
    /// Add every finding to such a file, which may be new, and succeed
    #[arg(long, value_name = "FILE", conflicts_with = "accept")]
    write_accept: Option<PathBuf>,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

impl Deps {
    pub fn execute(self) -> Result<output::Finding> {
        self.write_accept.as_deref().map_or(Ok(()), check_folder_of)?;
        let list =
            self.accept.as_deref().or(self.write_accept.as_deref().filter(|file| file.exists()));
        let accepted = list.map(Accepted::read).transpose()?.unwrap_or_default();
        let mut found = deps::examine(&Workshop::new(&self.dir, &self.tree)?, self.unused)?;
        let passed_over = found.findings.extract_if(.., |finding| accepted.covers(finding)).count();
        if let Some(file) = &self.write_accept {
            Accepted::append(file, &found.findings)?;
            let count = counted(found.findings.len(), "finding");
            progress::say(&format!("Added {count} to {}.", text::path(file)));
        }
        let report = match self.format {
            PlainFormat::Text => describe(&found, passed_over)?,
            PlainFormat::Json => {
                let Examination { findings, actions, idle_rules } = &found;
                let report = json!({"findings": findings, "accepted": passed_over, "actions": actions, "idle_rules": idle_rules});
                format!("{report:#}\n")
            }
        };
        print(report.as_bytes())?;
        let is_faulty = found.findings.iter().any(|finding| finding.kind != Kind::Unused);
        Ok(output::Finding::difference_if(is_faulty && self.write_accept.is_none()))
    }
}

fn describe(found: &Examination, passed_over: usize) -> Result<String> {
    let (mut out, mut totals) = (String::new(), Vec::new());
    let section_of = |finding: &Finding| (finding.kind, finding.other_leaf);
    for section in found.findings.chunk_by(|one, other| section_of(one) == section_of(other)) {
        let (title, noun) = match section_of(&section[0]) {
            (Kind::Race, _) => {
                ("Races: -j may overlap two actions, of which one writes the file.", "race")
            }
            (Kind::Stale, false) => (
                "Undeclared reads: after a change to the file, these rules stay as they were.",
                "undeclared read",
            ),
            (Kind::Stale, true) => {
                ("Undeclared reads of other leaves' files, often on purpose.", "cross-leaf read")
            }
            (Kind::Unused, _) => {
                ("Sources that are declared, but that nothing has read.", "unused source")
            }
        };
        writeln!(out, "{title}\n")?;
        for group in section.chunk_by(|one, other| one.file == other.file) {
            describe_file(&mut out, group)?;
        }
        totals.push(counted(section.len(), noun));
    }
    if found.idle_rules > 0 {
        let rules = counted(found.idle_rules, "rule");
        writeln!(out, "Not examined, since the build had nothing to do there: {rules}.")?;
    }
    let totals = if totals.is_empty() { "No findings".to_owned() } else { totals.join(", ") };
    let accepted =
        if passed_over > 0 { format!("; {passed_over} accepted") } else { String::new() };
    writeln!(out, "{totals} in {}{accepted}.", counted(found.actions, "action"))?;
    Ok(out)
}

fn describe_file(out: &mut String, group: &[Finding]) -> Result<()> {
    let placed = |Rule { name, mamfile, line, .. }: &Rule| format!("{name} ({mamfile}:{line})");
    let first = &group[0];
    writeln!(out, "{} {}", scope::name_of(&first.kind).to_uppercase(), first.file)?;
    let others: Vec<&str> = group[1..]
        .iter()
        .take(MOST_RULES_NAMED - 1)
        .map(|other| other.rule.name.as_str())
        .collect();
    let mut rules = [vec![placed(&first.rule).as_str()], others].concat().join(", ");
    if let more @ 1.. = group.len().saturating_sub(MOST_RULES_NAMED) {
        write!(rules, " and {more} more")?;
    }
    match &first.rival {
        Some(rival) => writeln!(out, "  {rules} may overlap with {}", placed(rival))?,
        None if first.kind == Kind::Unused => writeln!(out, "  declared for {rules}")?,
        None => writeln!(out, "  read by {rules}")?,
    }
    // For each text, the lines that it goes to, and how many rules it mends.
    let mut edits: BTreeMap<(&str, &str, bool), (BTreeSet<usize>, usize)> = BTreeMap::new();
    for edit in group.iter().flat_map(|finding| &finding.advice) {
        let (lines, mended) = edits.entry((&edit.mamfile, &edit.text, edit.replaces)).or_default();
        lines.insert(edit.line);
        *mended += 1;
    }
    for ((mamfile, text, replaces), (lines, mended)) in edits {
        let numbers: Vec<String> = lines.iter().map(usize::to_string).collect();
        let place = format!(
            "line{} {} of {mamfile}",
            if lines.len() > 1 { "s" } else { "" },
            numbers.join(", ")
        );
        let reach =
            if mended > lines.len() { format!(", for {mended} rules") } else { String::new() };
        let order = match (replaces, text.contains('\n')) {
            (true, _) => format!("Replace {place} by this"),
            (_, true) => format!("Add these lines after {place}"),
            _ => format!("Add this line after {place}"),
        };
        write!(out, "  {order}{reach}:\n{}", text::indented(text, "      "))?;
    }
    Ok(writeln!(out)?)
}
