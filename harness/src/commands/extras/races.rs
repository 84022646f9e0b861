//! The command `mamtest races`, which finds missing dependencies by building in other orders.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use crate::commands::output::{Conclusion, PlainFormat, print};
use crate::extras::races::{Advice, Harm, Race, RaceSearch, Thoroughness};
use crate::support::text;
use crate::trees::timeline::Event;
use crate::trees::tree_copy::{TreeCopy, TreeOptions};

#[derive(Args, Debug)]
pub struct RacesArgs {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// Finish sooner by skipping the extra builds that try every pair of actions in swapped order
    #[arg(long)]
    quick: bool,
    /// The number of additional builds with the actions in a random order
    #[arg(long, value_name = "N", default_value = "2")]
    shuffles: u64,
    /// The random seed for the first shuffled build
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

impl RacesArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let tree_copy = TreeCopy::new(&self.dir, &self.tree)?;
        let mut search = RaceSearch::new(&tree_copy)?;
        let RacesArgs { quick, shuffles, seed, .. } = self;
        let outcome = search.run(&Thoroughness { all_pairs: !quick, shuffles, seed });
        // If a long search is interrupted or fails, the races that it has found so far are still
        // reported.
        if search.races.is_empty() && outcome.is_err() {
            return outcome.map(|()| Conclusion::Success);
        }
        let report = match self.format {
            PlainFormat::Text => tree_copy.relative(&describe(&search)?),
            PlainFormat::Json => format!("{:#}\n", as_json(&search, &tree_copy)),
        };
        print(report.as_bytes())?;
        outcome.map(|()| Conclusion::difference_if(!search.races.is_empty()))
    }
}

fn describe(search: &RaceSearch) -> Result<String> {
    const NO_WAIT: &str = "but does not wait for it";
    const NO_CULPRIT: &str =
        ": the build goes wrong in another order, but no single action is to blame";
    let mut out = String::new();
    for Race { needed, reader, harm, advice } in &search.races {
        let summary = match (reader, needed) {
            (Some(reader), Some(needed)) => {
                let (from, to) = (reader.location(), needed.location());
                format!(" {from}: {} needs {} ({to}), {NO_WAIT}", reader.name, needed.name)
            }
            (None, Some(needed)) => {
                format!(" {}: a later line needs {}, {NO_WAIT}", needed.location(), needed.name)
            }
            (_, None) => NO_CULPRIT.to_owned(),
        };
        let (effect, details) = match harm {
            Harm::Failure { ending, output, .. } => {
                (format!("the build {ending}"), text::indented(output, "      "))
            }
            Harm::Files(files) => ("these files differ".to_owned(), text::file_list(files)),
        };
        write!(out, "RACE{summary}.\n  In that order {effect}:\n{details}")?;
        if let Some(Advice { mamfile, line, text }) = advice {
            let mamfile = text::path(mamfile);
            writeln!(out, "  Add this line after line {line} of {mamfile}:\n      {text}")?;
        } else if needed.is_some() {
            writeln!(out, "  None of the prev lines that were tried has fixed it.")?;
        }
        writeln!(out)?;
    }
    if !search.noise.files.is_empty() {
        let files = text::file_list(&search.noise.files);
        writeln!(out, "Not judged, since they differ between serial builds:\n{files}")?;
    }
    for caveat in &search.caveats {
        writeln!(out, "Not all was examined. {caveat}")?;
    }
    if search.overlapping_count() == 0 {
        out += "No action may overlap with another: \
                that takes strict level 5, and a rule that is not virtual.\n";
    }
    let found = match search.races.len() {
        0 => "Nothing went wrong".to_owned(),
        count => text::counted(count, "race"),
    };
    let builds = text::counted(search.builds, "build");
    writeln!(out, "{found} in {builds} of {}.", text::counted(search.action_count(), "action"))?;
    Ok(out)
}

fn as_json(search: &RaceSearch, tree_copy: &TreeCopy) -> Value {
    let rule = |action: &Event| {
        json!({
            "target": tree_copy.relative(&action.name),
            "file": tree_copy.relative(&action.mamfile()),
            "line": action.details.first_line,
        })
    };
    let races = search.races.iter().map(|race| {
        let (failure, files) = match &race.harm {
            Harm::Failure { output, .. } => (Some(tree_copy.relative(output)), Vec::new()),
            Harm::Files(files) => (None, text::paths(files)),
        };
        let advice = race.advice.as_ref().map(|Advice { mamfile, line, text }| {
            json!({"mamfile": text::path(mamfile), "line": line, "text": text})
        });
        json!({
            "rule": race.reader.as_ref().map(rule),
            "needs": race.needed.as_ref().map(rule),
            "failure": failure,
            "files": files,
            "advice": advice,
        })
    });
    json!({
        "races": races.collect::<Vec<Value>>(),
        "unstable_files": text::paths(&search.noise.files),
        "not_examined": text::paths(&search.clean_builds.leftovers),
        "caveats": search.caveats,
        "builds": search.builds,
        "actions": search.action_count(),
    })
}
