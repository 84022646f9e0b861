//! `mamtest compare` builds a tree with two implementations, and reports how the builds differ.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::compare_replay::{self, ReplayOptions};
use super::output::{Conclusion, PlainFormat, print};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::text;
use crate::trees::compare::{Comparison, Side};
use crate::trees::tree_copy::{TreeCopy, TreeOptions};

const MAX_DIFFS_SHOWN: usize = 5;

#[derive(Args, Debug)]
pub struct CompareArgs {
    /// The tree to build. Each build uses a copy, so the tree is never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// The executable to compare with the reference
    #[arg(long = "impl", value_name = "EXE")]
    implementation: PathBuf,
    /// Compare with this executable instead of the reference, such as a build of your last commit
    #[arg(long, value_name = "EXE")]
    baseline: Option<PathBuf>,
    /// Accept the actions in any order. Use this option if COMMAND has -j. It is not needed with
    /// --replay
    #[arg(long)]
    any_order: bool,
    /// The format of the report
    #[arg(long, default_value = "text")]
    format: PlainFormat,
    /// Reproduce the actions from the recording in this folder, instead of running them. If
    /// necessary, one real build is recorded there first
    #[arg(long, value_name = "FOLDER")]
    replay: Option<PathBuf>,
    #[command(flatten)]
    replay_options: ReplayOptions,
}

impl CompareArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let other = Implementation::named(Some(&self.implementation))?;
        let baseline = Implementation::named(self.baseline.as_deref())?;
        let tree_copy = TreeCopy::new(&self.dir, &self.tree)?;
        if let Some(folder) = &self.replay {
            let options = &self.replay_options;
            return compare_replay::execute(
                tree_copy,
                folder,
                &baseline,
                &other,
                options,
                self.format,
            );
        }
        let comparison = Comparison::of(&tree_copy, &baseline, &other, self.any_order)?;
        let report = match self.format {
            PlainFormat::Text => tree_copy.relative(&describe(&comparison, baseline.role())?),
            PlainFormat::Json => as_json(&comparison),
        };
        print(report.as_bytes())?;
        Ok(Conclusion::difference_if(comparison.differs()))
    }
}

/// Returns the report as text. `baseline` is what the report calls the first implementation: "the
/// reference" or "the baseline".
fn describe(comparison: &Comparison, baseline: &str) -> Result<String> {
    let mut out = String::new();
    let [ours, theirs] = &comparison.sides;
    for side @ Side { label, built, actions, .. } in &comparison.sides {
        let work = if side.lacks_headers() {
            "actions that have no trace headers, and so are not compared".to_owned()
        } else {
            text::counted(actions.len(), "action")
        };
        let invocations = text::counted(built.invocations, "invocation");
        writeln!(out, "{label}: {} after {work}, in {invocations}", built.ending())?;
        if !built.succeeded() {
            out += &text::indented(&built.last_lines(), "      ");
        }
    }
    if let Some(index) = comparison.first_differing_action {
        writeln!(out, "\nThe first action that differs is number {}:", index + 1)?;
        for side in &comparison.sides {
            writeln!(out, "      {}: {}", side.label, side.shown(index).unwrap_or("none"))?;
        }
        for (side, other) in [(ours, theirs), (theirs, ours)] {
            let others: BTreeSet<&String> =
                other.actions.iter().map(|action| &action.identity).collect();
            let own = side.actions.iter().filter(|action| !others.contains(&action.identity));
            let own: Vec<&String> = own.map(|action| &action.shown).collect();
            if !own.is_empty() {
                write!(out, "Actions that only {} ran:\n{}", side.label, text::file_list(own))?;
            }
        }
    }
    if !comparison.text.is_empty() {
        writeln!(out, "\nThe text of actions differs (- {}, + {}):", ours.label, theirs.label)?;
        let [missing, extra] = comparison
            .text
            .pieces
            .each_ref()
            .map(|pieces| pieces[..pieces.len().min(MAX_DIFFS_SHOWN)].concat());
        let diff = Difference::new("", missing.as_bytes(), extra.as_bytes()).diff;
        out += &text::indented(&diff, "      ");
        let count = comparison.text.pieces.iter().map(Vec::len).max().unwrap_or_default();
        if count > MAX_DIFFS_SHOWN {
            let more = count - MAX_DIFFS_SHOWN;
            writeln!(out, "      and {more} more")?;
        }
    }
    if !comparison.files.is_empty() {
        writeln!(out, "\nFiles that differ (- {}, + {}):", ours.label, theirs.label)?;
        for file in comparison.files.iter().take(MAX_DIFFS_SHOWN) {
            let diff = text::indented(&comparison.diff(file), "          ");
            write!(out, "      {}\n{diff}", text::path(file))?;
        }
        out += &text::file_list(comparison.files.iter().skip(MAX_DIFFS_SHOWN));
    }
    if !comparison.noise.is_empty() {
        writeln!(out, "\nNot judged, since they differ between two builds by {baseline}:")?;
        out += &text::file_list(&comparison.noise);
    }
    if !comparison.caveats.is_empty() {
        write!(out, "\nNot judged:\n{}", text::indented(&comparison.caveats.join("\n"), "      "))?;
    }
    let verdict = if comparison.differs() {
        "The builds differ."
    } else if ours.built.succeeded() {
        "The builds agree."
    } else {
        "Both builds failed in the same way. What lies beyond that was not compared."
    };
    writeln!(out, "\n{verdict}")?;
    Ok(out)
}

fn as_json(comparison: &Comparison) -> String {
    let sides = [0, 1].map(|index| {
        let side = &comparison.sides[index];
        json!({
            "implementation": side.label,
            "succeeded": side.built.succeeded(),
            "ending": side.built.ending(),
            "actions": side.actions.len(),
            "invocations": side.built.invocations,
            "first_differing_action": comparison.first_differing_action.and_then(|index| side.shown(index)),
            "differing_text": comparison.text.pieces[index],
        })
    });
    let report = json!({
        "differs": comparison.differs(),
        "builds": sides,
        "files": text::paths(&comparison.files),
        "unstable_files": text::paths(&comparison.noise),
        "caveats": comparison.caveats,
    });
    format!("{report:#}\n")
}
