//! `mamtest races`

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::{Finding, PlainFormat};
use crate::races::{Harm, Race, Search, Thoroughness};
use crate::text;
use crate::timeline::Event;
use crate::tree::{TreeOptions, Workshop};

#[derive(Args, Debug)]
pub struct Races {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// Skip the builds that make sure that every pair of actions is swapped
    #[arg(long)]
    quick: bool,
    /// How many builds in a shuffled order to add
    #[arg(long, value_name = "N", default_value = "2")]
    shuffles: u64,
    /// The seed of the first shuffle
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

impl Races {
    pub fn execute(self) -> Result<Finding> {
        let workshop = Workshop::new(&self.dir, &self.tree)?;
        let mut search = Search::new(&workshop)?;
        let outcome = search.run(&Thoroughness {
            all_pairs: !self.quick,
            shuffles: self.shuffles,
            seed: self.seed,
        });
        // A long search that is interrupted still tells what it has found.
        if search.races.is_empty() && outcome.is_err() {
            return outcome.map(|()| Finding::AllWell);
        }
        let report = match self.format {
            PlainFormat::Text => workshop.relative(&describe(&search)?),
            PlainFormat::Json => format!("{:#}\n", as_json(&search, &workshop)),
        };
        super::print(report.as_bytes())?;
        outcome.map(|()| Finding::difference_if(!search.races.is_empty()))
    }
}

fn describe(search: &Search) -> Result<String> {
    let mut out = String::new();
    let place = |action: &Event| format!("{}:{}", action.mamfile(), action.details.first_line);
    for Race { needed, reader, harm } in &search.races {
        match (reader, needed) {
            (Some(reader), Some(needed)) => {
                writeln!(
                    out,
                    "RACE {}: {} needs {} ({}), but does not wait for it.",
                    place(reader),
                    reader.name,
                    needed.name,
                    place(needed)
                )?;
            }
            (None, Some(needed)) => writeln!(
                out,
                "RACE {}: a later line needs {}, but does not wait for it.",
                place(needed),
                needed.name
            )?,
            (_, None) => writeln!(
                out,
                "RACE: the build goes wrong in another order, but no single action is to blame."
            )?,
        }
        match harm {
            Harm::Failure { ending, output, .. } => write!(
                out,
                "  In that order the build {ending}:\n{}",
                text::indented(output, "      ")
            )?,
            Harm::Files(files) => {
                write!(out, "  In that order these files differ:\n{}", text::file_list(files))?
            }
        }
        if let Some(needed) = needed {
            let spot = reader.as_ref().map_or("before the line that fails".to_owned(), |reader| {
                format!("after line {} of {}", reader.details.first_line, reader.mamfile())
            });
            writeln!(out, "  Add this line {spot}:\n      prev {}", needed.name)?;
            if let Some(spelling) = spelling_of(needed).filter(|spelling| spelling.contains('{')) {
                writeln!(
                    out,
                    "  Its own rule spells that name {spelling}, as a prev in the same loop must."
                )?;
            }
        }
        writeln!(out)?;
    }
    if !search.noise.files.is_empty() {
        write!(
            out,
            "Not judged, since they differ between serial builds:\n{}\n",
            text::file_list(&search.noise.files)
        )?;
    }
    if search.overlapping_count() == 0 {
        writeln!(
            out,
            "No action may overlap with another: that takes strict level 5, and a rule that is not virtual."
        )?;
    }
    let found = match search.races.len() {
        0 => "Nothing went wrong".to_owned(),
        count => text::counted(count, "race"),
    };
    let builds = text::counted(search.builds, "build");
    writeln!(out, "{found} in {builds} of {}.", text::counted(search.action_count(), "action"))?;
    Ok(out)
}

/// The target as it stands in its `make` line.
fn spelling_of(action: &Event) -> Option<String> {
    let mamfile = std::fs::read(action.mamfile()).ok()?;
    let line =
        mamfile.split(|&byte| byte == b'\n').nth(action.details.first_line.checked_sub(1)?)?;
    String::from_utf8_lossy(line).split_whitespace().nth(1).map(str::to_owned)
}

fn as_json(search: &Search, workshop: &Workshop) -> Value {
    let rule = |action: &Event| {
        json!({
            "target": workshop.relative(&action.name),
            "file": workshop.relative(&action.mamfile()),
            "line": action.details.first_line,
        })
    };
    let races = search.races.iter().map(|race| {
        let (failure, files) = match &race.harm {
            Harm::Failure { output, .. } => (Some(workshop.relative(output)), Vec::new()),
            Harm::Files(files) => (None, text::paths(files)),
        };
        json!({
            "rule": race.reader.as_ref().map(rule),
            "needs": race.needed.as_ref().map(rule),
            "failure": failure,
            "files": files,
        })
    });
    json!({
        "races": races.collect::<Vec<Value>>(),
        "unstable_files": text::paths(&search.noise.files),
        "builds": search.builds,
        "actions": search.action_count(),
    })
}
