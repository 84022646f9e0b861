//! `mamtest compare`

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use clap::Args;
use serde_json::json;

use super::{Finding, PlainFormat};
use crate::implementation::Implementation;
use crate::judge::{Difference, stderr};
use crate::process::End;
use crate::tree::snapshot::{Noise, Snapshot};
use crate::tree::{Built, Extras, TreeOptions, Workshop};
use crate::{progress, text};

const MOST_DIFFS_SHOWN: usize = 5;

#[derive(Args, Debug)]
pub struct Compare {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// The executable to compare with the reference
    #[arg(long = "impl", value_name = "EXE")]
    implementation: PathBuf,
    /// Let the actions run in any order, for a COMMAND with -j
    #[arg(long)]
    any_order: bool,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

struct Side {
    label: String,
    built: Built,
    actions: Vec<String>,
    files: Snapshot,
    /// Where the built tree has been moved.
    tree: PathBuf,
}

struct Comparison {
    sides: [Side; 2],
    /// The place of the first action that differs.
    parting: Option<usize>,
    files: BTreeSet<PathBuf>,
    noise: BTreeSet<PathBuf>,
}

impl Compare {
    pub fn execute(self) -> Result<Finding> {
        let (reference, other) =
            (Implementation::reference()?, Implementation::named(Some(&self.implementation))?);
        let workshop = Workshop::new(&self.dir, &self.tree)?;
        let sides =
            [self.build(&workshop, &reference, "first")?, self.build(&workshop, &other, "second")?];
        let [ours, theirs] = &sides;
        let output = workshop.relative(&ours.built.last_lines());
        let has_ended = !matches!(ours.built.finished.end, End::Timeout | End::Hang | End::Flood);
        ensure!(
            has_ended,
            "the reference's build {}, so there is nothing to compare with:\n{output}",
            ours.built.ending()
        );
        ensure!(
            sides.iter().any(|side| !side.actions.is_empty())
                || ours.built.succeeded() != theirs.built.succeeded(),
            "neither build ran an action, so there is nothing to compare: {}\n{output}",
            if ours.built.succeeded() { "is the tree clean?" } else { "both failed" }
        );
        let longest = ours.actions.len().max(theirs.actions.len());
        let parting = (0..longest)
            .find(|&place| ours.actions.get(place) != theirs.actions.get(place))
            .filter(|_| !theirs.lacks_headers());
        let mut noise = Noise::default();
        let all_files = ours.files.differences(&theirs.files, &noise);
        if !all_files.is_empty() {
            // Afterwards, so that a file with the date in it is seen to change.
            noise.learn(&ours.files, &self.build(&workshop, &reference, "third")?.files);
        }
        let files = ours.files.differences(&theirs.files, &noise);
        let comparison = Comparison { sides, parting, noise: &all_files - &files, files };
        let report = match self.format {
            PlainFormat::Text => workshop.relative(&comparison.describe()?),
            PlainFormat::Json => comparison.as_json(),
        };
        super::print(report.as_bytes())?;
        Ok(Finding::difference_if(comparison.differs()))
    }

    fn build(
        &self,
        workshop: &Workshop,
        implementation: &Implementation,
        name: &str,
    ) -> Result<Side> {
        progress::say(&format!("building with {}", implementation.label));
        workshop.lay_out_afresh()?;
        let built = workshop.build(implementation, Extras::default())?;
        let tree = workshop.place(name);
        fs::rename(&workshop.root, &tree)?;
        let output = built.output();
        let announced = output.lines().filter_map(stderr::announcement);
        let mut actions: Vec<String> = announced
            .map(|(file, rule)| {
                workshop.relative(&format!("{} ({})", rule.as_bstr(), file.as_bstr()))
            })
            .collect();
        if self.any_order {
            actions.sort();
        }
        Ok(Side {
            label: implementation.label.clone(),
            built,
            actions,
            files: Snapshot::of(&tree),
            tree,
        })
    }
}

impl Side {
    /// As the originals from before 2024 do, whose actions show only by the shell's trace.
    fn lacks_headers(&self) -> bool {
        self.actions.is_empty() && self.built.output().lines().any(|line| line.starts_with(b"+ "))
    }
}

impl Comparison {
    fn differs(&self) -> bool {
        let [ours, theirs] = &self.sides;
        ours.built.finished.end != theirs.built.finished.end
            || self.parting.is_some()
            || !self.files.is_empty()
    }

    fn describe(&self) -> Result<String> {
        let mut out = String::new();
        for side @ Side { label, built, actions, .. } in &self.sides {
            let work = match side.lacks_headers() {
                true => "actions that have no trace headers, and so are not compared".to_owned(),
                false => text::counted(actions.len(), "action"),
            };
            writeln!(
                out,
                "{label}: {} after {work}, in {}",
                built.ending(),
                text::counted(built.invocations, "invocation")
            )?;
            if !built.succeeded() {
                out += &text::indented(&built.last_lines(), "      ");
            }
        }
        if let Some(place) = self.parting {
            writeln!(out, "\nThe first action that differs is number {}:", place + 1)?;
            for side in &self.sides {
                writeln!(
                    out,
                    "      {}: {}",
                    side.label,
                    side.actions.get(place).map_or("none", String::as_str)
                )?;
            }
            for (side, other) in
                [(&self.sides[0], &self.sides[1]), (&self.sides[1], &self.sides[0])]
            {
                let others: BTreeSet<&String> = other.actions.iter().collect();
                let own: Vec<&String> =
                    side.actions.iter().filter(|action| !others.contains(action)).collect();
                if !own.is_empty() {
                    write!(out, "Actions that only {} ran:\n{}", side.label, text::file_list(own))?;
                }
            }
        }
        if !self.files.is_empty() {
            writeln!(
                out,
                "\nFiles that differ (- {}, + {}):",
                self.sides[0].label, self.sides[1].label
            )?;
            for file in self.files.iter().take(MOST_DIFFS_SHOWN) {
                write!(
                    out,
                    "      {}\n{}",
                    text::path(file),
                    text::indented(&self.diff(file), "          ")
                )?;
            }
            out += &text::file_list(self.files.iter().skip(MOST_DIFFS_SHOWN));
        }
        if !self.noise.is_empty() {
            write!(
                out,
                "\nNot judged, since they differ between two builds by the reference:\n{}",
                text::file_list(&self.noise)
            )?;
        }
        let verdict = match self.differs() {
            true => "The builds differ.",
            false if self.sides[0].built.succeeded() => "The builds agree.",
            false => "Both builds failed in the same way. What lies beyond that was not compared.",
        };
        writeln!(out, "\n{verdict}")?;
        Ok(out)
    }

    fn diff(&self, file: &Path) -> String {
        let [ours, theirs] = self.sides.each_ref().map(|side| {
            let place = side.tree.join(file);
            match (side.files.has(file), place.is_file().then(|| fs::read(&place).ok()).flatten()) {
                (false, _) => b"(absent)\n".to_vec(),
                (_, Some(content)) if !content.contains(&0) => content,
                (_, Some(content)) => format!("(binary, {} bytes)\n", content.len()).into_bytes(),
                (_, None) => b"(not a plain file)\n".to_vec(),
            }
        });
        let diff = Difference::new("", &ours, &theirs).diff;
        diff.lines()
            .filter(|line| !line.starts_with(' '))
            .take(12)
            .map(|line| format!("{line}\n"))
            .collect()
    }

    fn as_json(&self) -> String {
        let sides = self.sides.each_ref().map(|side| {
            json!({
                "implementation": side.label,
                "succeeded": side.built.succeeded(),
                "ending": side.built.ending(),
                "actions": side.actions.len(),
                "invocations": side.built.invocations,
                "first_differing_action": self.parting.and_then(|place| side.actions.get(place)),
            })
        });
        let report = json!({
            "differs": self.differs(),
            "builds": sides,
            "files": text::paths(&self.files),
            "unstable_files": text::paths(&self.noise),
        });
        format!("{report:#}\n")
    }
}
