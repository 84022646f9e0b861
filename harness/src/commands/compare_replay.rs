//! The command `mamtest compare --replay`: its options, and its report as text or JSON.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::output::{Conclusion, PlainFormat, print};
use crate::conformance::profile::Profile;
use crate::support::implementation::Implementation;
use crate::support::text;
use crate::trees::replay::comparison::{ComparisonSettings, JudgedBuild, ReplayComparison};
use crate::trees::replay::differences::ActionDifference;
use crate::trees::replay::folder::RecordingFolder;
use crate::trees::replay::recording::Recording;
use crate::trees::replay::replayer::Start;
use crate::trees::replay::setup;
use crate::trees::tree_copy::TreeCopy;

const MAX_DIFFERENCES_SHOWN: usize = 10;

#[derive(Args, Debug)]
#[command(next_help_heading = "With --replay")]
pub struct ReplayOptions {
    /// The number of source files to touch. Each one is tested in a rebuild of its own
    #[arg(long, value_name = "N", default_value = "6", requires = "replay")]
    touches: usize,
    /// The maximum number of clean builds. Each build delays different actions, to test whether the
    /// implementation waits for them [default: 3 to 16, fewer for a larger tree]
    #[arg(long, value_name = "N", requires = "replay")]
    orders: Option<NonZero<usize>>,
    /// The random seed that selects which source files to touch and which actions to delay
    #[arg(long, value_name = "N", default_value = "1", requires = "replay")]
    seed: u64,
    /// A profile, such as ksh-2026-03, that lists the deviations to accept. Those deviations are
    /// still reported, but do not cause a failure
    #[arg(long, value_name = "FILE|NAME", requires = "replay")]
    profile: Option<PathBuf>,
}

struct Report<'a> {
    comparison: ReplayComparison,
    recording: Recording,
    folder: &'a str,
    label: &'a str,
    baseline: &'a Implementation,
    seed: u64,
    known_deviations: Vec<String>,
}

pub fn execute(
    mut tree_copy: TreeCopy,
    folder: &Path,
    baseline: &Implementation,
    implementation: &Implementation,
    options: &ReplayOptions,
    format: PlainFormat,
) -> Result<Conclusion> {
    let profile = options.profile.as_deref().map(Profile::named).transpose()?.unwrap_or_default();
    let settings = ComparisonSettings {
        jobs: setup::take_job_count(&mut tree_copy.command).unwrap_or(1),
        orders: options.orders.map(NonZero::get),
        touches: options.touches,
        seed: options.seed,
    };
    let folder = RecordingFolder::open(folder)?;
    let (mut replayer, recording) = setup::open(&tree_copy, &folder, settings.jobs)?;
    let report = Report {
        comparison: ReplayComparison::of(&mut replayer, baseline, implementation, &settings)?,
        recording,
        folder: &folder.shown,
        label: &implementation.label,
        baseline,
        seed: options.seed,
        known_deviations: profile.deviations.into_iter().map(|known| known.name).collect(),
    };
    let printed = match format {
        PlainFormat::Text => report.to_text(&tree_copy)?,
        PlainFormat::Json => format!("{:#}\n", report.to_json()),
    };
    print(printed.as_bytes())?;
    Ok(Conclusion::difference_if(report.differs()))
}

impl Report<'_> {
    /// Whether `difference` is explained by a deviation that the `--profile` lists.
    fn is_known(&self, difference: &ActionDifference) -> bool {
        difference
            .deviation
            .is_some_and(|name| self.known_deviations.iter().any(|known| known == name))
    }

    fn all_differences(&self) -> impl Iterator<Item = &ActionDifference> {
        self.comparison.builds.iter().flat_map(|build| &build.replayed.differences)
    }

    fn differs(&self) -> bool {
        self.comparison.has_ended_early()
            || self.all_differences().any(|difference| !self.is_known(difference))
    }

    /// Returns the sentences that say what the comparison could not check.
    fn caveats(&self) -> Vec<String> {
        let mut caveats = self.comparison.caveats.clone();
        caveats.extend(self.recording.caveat());
        let timeouts = self.comparison.hold_timeouts;
        if timeouts > 0 {
            let waits_were = if timeouts == 1 {
                "1 wait was".to_owned()
            } else {
                format!("{timeouts} waits were")
            };
            caveats.push(format!(
                "{} did not come to rest, so {waits_were} tested only until a timeout.",
                self.label
            ));
        }
        caveats
    }

    fn to_text(&self, tree_copy: &TreeCopy) -> Result<String> {
        let ReplayComparison { builds, planned_actions, waits, waiting_lines, .. } =
            &self.comparison;
        let mut out = String::new();
        writeln!(
            out,
            "{} replayed {}, with {}, at -j{}.",
            self.label,
            self.folder,
            text::counted(*planned_actions, "action"),
            self.comparison.jobs
        )?;
        let (clean, rebuilds): (Vec<&JudgedBuild>, Vec<&JudgedBuild>) =
            builds.iter().partition(|build| build.start == Start::Clean);
        writeln!(
            out,
            "{} tested {} of {}, at {} of {}.",
            text::counted(clean.len(), "clean build"),
            waits.0,
            text::counted(waits.1, "wait"),
            waiting_lines.0,
            text::counted(waiting_lines.1, "line")
        )?;
        for build in rebuilds {
            let actions = text::counted(build.replayed.actions, "action");
            writeln!(out, "In {}, it ran {actions}.", build.start.title())?;
        }
        self.write_deviations(&mut out)?;
        if let Some(build) = builds.last().filter(|build| build.has_new_difference()) {
            self.write_differences(&mut out, build, tree_copy)?;
        }
        let caveats = self.caveats();
        if !caveats.is_empty() {
            write!(out, "\nNot judged:\n{}", text::indented(&caveats.join("\n"), "      "))?;
        }
        if !self.comparison.unstable_files.is_empty() {
            let cause = if self.baseline.is_reference() {
                "they differ between two replays by the reference"
            } else {
                "the baseline too leaves them otherwise than the reference"
            };
            writeln!(out, "\nNot judged, since {cause}:")?;
            out += &text::file_list(&self.comparison.unstable_files);
        }
        let verdict = if self.comparison.has_ended_early() {
            "The builds differ. Nothing was compared after the first build that differs."
        } else if self.differs() {
            "The builds differ only by a listed deviation, which --profile can accept."
        } else if self.all_differences().next().is_some() {
            "The builds agree, but for a deviation that the profile lists."
        } else {
            "The builds agree."
        };
        writeln!(out, "\n{verdict}")?;
        Ok(out)
    }

    /// Prints the first example of each deviation. The same deviation usually occurs in many builds.
    fn write_deviations(&self, out: &mut String) -> Result<()> {
        let mut seen: BTreeSet<&str> = BTreeSet::new();
        for difference in self.all_differences() {
            if let Some(name) = difference.deviation
                && seen.insert(name)
            {
                writeln!(out, "\nDeviation {name} (see 'mamtest show {name}'):")?;
                writeln!(out, "      {}", difference.sentence())?;
            }
        }
        Ok(())
    }

    fn write_differences(
        &self,
        out: &mut String,
        build: &JudgedBuild,
        tree_copy: &TreeCopy,
    ) -> Result<()> {
        let replayed = &build.replayed;
        writeln!(out, "\nIn {}:", build.start.title())?;
        let mut differences =
            replayed.differences.iter().filter(|difference| difference.deviation.is_none());
        for difference in differences.by_ref().take(MAX_DIFFERENCES_SHOWN) {
            writeln!(out, "      {}", difference.sentence())?;
            *out += &text::indented(difference.diff.as_deref().unwrap_or_default(), "          ");
        }
        let more = differences.count();
        if more > 0 {
            writeln!(out, "      and {more} more")?;
        }
        if !replayed.built.succeeded() {
            writeln!(out, "      {} {}", self.label, replayed.ending())?;
            *out +=
                &text::indented(&tree_copy.relative(&replayed.built.last_lines()), "          ");
        }
        if !build.files.is_empty() {
            write!(out, "Files that differ:\n{}", text::file_list(&build.files))?;
        }
        Ok(())
    }

    fn to_json(&self) -> Value {
        let comparison = &self.comparison;
        let replays = comparison.builds.iter().map(|build| {
            let (start, touched) = match &build.start {
                Start::Clean => ("clean", None),
                Start::Built => ("nothing-to-do", None),
                Start::Touched(file) => ("one-touched", Some(text::path(file))),
                Start::EqualTimes => ("equal-times", None),
            };
            json!({
                "work": start,
                "touched": touched,
                "succeeded": build.replayed.built.succeeded(),
                "ending": build.replayed.ending(),
                "actions": build.replayed.actions,
                "differences": build.replayed.differences,
            })
        });
        let files = comparison.builds.iter().flat_map(|build| &build.files);
        json!({
            "differs": self.differs(),
            "builds": self.clean_builds_json(),
            "files": text::paths(files),
            "unstable_files": text::paths(&comparison.unstable_files),
            "replay": {
                "recording": self.folder,
                "recorded": self.recording.date,
                "jobs": self.comparison.jobs,
                "seed": self.seed,
                "waits": comparison.waits.1,
                "waits_tested": comparison.waits.0,
                "waiting_lines": comparison.waiting_lines.1,
                "waiting_lines_tested": comparison.waiting_lines.0,
                "builds": replays.collect::<Vec<Value>>(),
                "caveats": self.caveats(),
            },
        })
    }

    /// Returns the JSON field `builds`, which describes the reference's clean build and the
    /// implementation's last clean build. The field has the same form as without `--replay`.
    fn clean_builds_json(&self) -> Value {
        let comparison = &self.comparison;
        let last_clean = comparison.builds.iter().rfind(|build| build.start == Start::Clean);
        let Some(JudgedBuild { replayed, .. }) = last_clean else { return json!([]) };
        let first_difference = self.all_differences().find(|difference| !self.is_known(difference));
        json!([
            {
                "implementation": "reference",
                "succeeded": true,
                "ending": "succeeded",
                "actions": comparison.planned_actions,
                "invocations": comparison.planned_runs,
                "first_differing_action": null,
            },
            {
                "implementation": self.label,
                "succeeded": replayed.built.succeeded(),
                "ending": replayed.ending(),
                "actions": replayed.actions,
                "invocations": replayed.built.invocations,
                "first_differing_action": first_difference.map(ActionDifference::subject),
            },
        ])
    }
}
