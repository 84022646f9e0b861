//! The command `mamtest deps`, which finds missing dependencies by watching one build.

use std::collections::HashSet;
use std::path::{self, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::deps_report;
use crate::commands::output::{self, PlainFormat, print};
use crate::extras::deps;
use crate::extras::deps::accepted::{Accepted, AcceptedFinding};
use crate::extras::deps::finding::{DefectKind, Finding};
use crate::support::progress;
use crate::support::saving::{self, FileKind};
use crate::support::text::{self, counted};
use crate::trees::tree_copy::{TreeCopy, TreeOptions};

#[derive(Args, Debug)]
pub struct DepsArgs {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// Write a patch that fixes the findings to this file. It is a unified diff, for `git apply` or
    /// `patch -p1` in DIR
    #[arg(long, value_name = "FILE")]
    patch: Option<PathBuf>,
    /// Keep the copy of the tree in this folder, so that a later run repeats only the actions that a
    /// change affects
    #[arg(long, value_name = "OUT")]
    keep: Option<PathBuf>,
    /// Ignore undeclared reads of files that belong to another leaf. A leaf is a folder with its own
    /// Mamfile
    #[arg(long)]
    own_leaf: bool,
    /// Also list the sources that are declared but never read
    #[arg(long)]
    unused: bool,
    /// Ignore the findings that are listed in this file, the accept-list
    #[arg(long, value_name = "FILE")]
    accept: Option<PathBuf>,
    /// Add every finding to this file for later use with --accept, and exit with status 0. The file
    /// is created if necessary
    #[arg(long, value_name = "FILE", conflicts_with = "accept")]
    write_accept: Option<PathBuf>,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

const DIFF: FileKind = FileKind {
    name: "a diff",
    matches: |head| head.starts_with(b"--- ") || head.starts_with(b"diff "),
};

impl DepsArgs {
    pub fn execute(self) -> Result<output::Conclusion> {
        if let Some(file) = &self.patch {
            saving::check(file, DIFF)?;
            let list = self.write_accept.as_deref().map(path::absolute).transpose()?;
            let is_same = list == Some(path::absolute(file)?);
            ensure!(!is_same, "--patch and --write-accept name the same file");
        }
        if let Some(file) = &self.write_accept {
            saving::check(file, FileKind::ANY)?;
        }
        let list =
            self.accept.as_deref().or(self.write_accept.as_deref().filter(|file| file.is_file()));
        let mut accepted = list.map(Accepted::read).transpose()?.unwrap_or_default();
        let mut suppressed = HashSet::new();
        let is_wanted = |finding: &Finding| {
            let is_accepted = accepted.covers(finding);
            let is_left_out = self.own_leaf && finding.other_leaf;
            if is_accepted && !is_left_out {
                suppressed.insert(finding.identity());
            }
            !is_accepted && !is_left_out
        };
        let tree_copy = TreeCopy::new(&self.dir, &self.tree)?;
        let found = deps::examine(tree_copy, self.keep.as_deref(), self.unused, is_wanted)?;
        if let Some(file) = &self.patch {
            saving::save(file, &found.diff, DIFF)?;
        }
        if let Some(file) = &self.write_accept {
            accepted.append(file, &found.findings)?;
            let count = counted(found.findings.len(), "finding");
            progress::say(&format!("Added {count} to {}.", text::path(file)));
        }
        let was_sought =
            |entry: &&AcceptedFinding| self.unused || !entry.text.starts_with("unused");
        let unmatched: Vec<&AcceptedFinding> = accepted.unmatched().filter(was_sought).collect();
        let report = match self.format {
            PlainFormat::Text => {
                let list = list.map(text::path).unwrap_or_default();
                deps_report::describe(&found, suppressed.len(), &list, &unmatched)?
            }
            PlainFormat::Json => {
                let mut report = json!(found);
                report["accepted"] = suppressed.len().into();
                report["unmatched"] = unmatched
                    .iter()
                    .map(|entry| json!({"line": entry.line, "text": entry.text}))
                    .collect();
                format!("{report:#}\n")
            }
        };
        print(report.as_bytes())?;
        let has_problems = found.findings.iter().any(|finding| finding.kind != DefectKind::Unused);
        Ok(output::Conclusion::difference_if(has_problems && self.write_accept.is_none()))
    }
}
