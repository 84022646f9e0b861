//! The report of `mamtest bench` on a tree, as text, JSON or an HTML page.

use std::fmt::Write;

use anyhow::Result;
use askama::Template;
use serde::Serialize;

use super::action_times::{ActionTime, ActionTimes, LeafTime};
use super::contrast::TimeDifference;
use super::figures::{Figures, compare_elapsed_times, time};
use super::forecast::{Forecast, Gain};
use super::limit::{self, Excess};
use super::measurement::Work;
use super::replays::ReplaySummary;
use super::usage::SlotUsage;
use super::{Series, Timing};
use crate::support::machine::{self, Machine};
use crate::support::text;

#[derive(Serialize, Template)]
#[template(path = "bench.html", config = "harness/askama.toml")]
pub struct BenchReport<'a> {
    results: Vec<BenchRow<'a>>,
    fail_above: Option<f64>,
    touched: Option<String>,
    usage: Option<&'a SlotUsage>,
    prediction: Option<&'a Forecast>,
    action_times: Option<&'a ActionTimes>,
    replay: Option<&'a ReplaySummary>,
    /// Warnings about targets that existed before a clean build started. The timed builds did not have
    /// to make those targets.
    caveats: Vec<String>,
    /// The tree's build command.
    command: Vec<String>,
    /// The arguments of `mamtest` itself.
    arguments: Vec<String>,
    date: String,
    machine: Machine,
}

/// One line of the results table. It holds the times of one kind of build, such as a clean build, by
/// one implementation in one tree.
#[derive(Serialize)]
struct BenchRow<'a> {
    work: &'static str,
    jobs: usize,
    implementation: &'a str,
    tree: String,
    /// The name of the implementation, followed by that of the tree if there are two trees.
    #[serde(skip)]
    label: String,
    /// When two trees are compared, how much longer this build takes in the second tree than in the
    /// first, with the same implementation. It is `None` in the first tree's results.
    against: Option<TimeDifference>,
    /// How much longer this build takes than with the baseline, which is the first implementation in
    /// the first tree. It is `None` in the baseline's own results.
    against_reference: Option<TimeDifference>,
    failure: Option<&'a str>,
    hangs: usize,
    excesses: Vec<Excess>,
    #[serde(flatten)]
    figures: Option<Figures>,
}

impl<'a> BenchReport<'a> {
    pub fn of(timing: &'a Timing) -> BenchReport<'a> {
        let first_tree = &timing.contestants[0].tree_copy.root;
        let in_first_tree = timing
            .contestants
            .iter()
            .filter(|contestant| contestant.tree_copy.root == *first_tree)
            .count();
        let mut results: Vec<BenchRow> = Vec::new();
        for group in timing.series.chunks(timing.contestants.len()) {
            for (index, series) in group.iter().enumerate() {
                let counterpart = index.checked_sub(in_first_tree).map(|index| &group[index]);
                let mut row = BenchRow::of(series, &group[0]);
                row.against = counterpart
                    .and_then(|first| compare_elapsed_times(&series.builds, &first.builds));
                if index > 0 {
                    row.against_reference = compare_elapsed_times(&series.builds, &group[0].builds);
                }
                if group.len() > in_first_tree {
                    row.label = format!("{} in {}", row.implementation, row.tree);
                }
                row.excesses = timing.excesses(results.len());
                results.push(row);
            }
        }
        let mut command = text::paths(&timing.contestants[0].tree_copy.command);
        if command.is_empty() {
            command.push("mamake".to_owned());
        }
        BenchReport {
            results,
            fail_above: timing.limit,
            touched: timing.touched.as_ref().map(text::path),
            usage: timing.usage.as_ref(),
            prediction: timing.forecast.as_ref(),
            action_times: timing.action_times.as_ref(),
            replay: timing.replays.as_ref().map(|replays| &replays.summary),
            caveats: timing.caveats(),
            command,
            arguments: text::paths(std::env::args_os().skip(1)),
            date: machine::date(),
            machine: Machine::describe(),
        }
    }

    pub fn has_failure(&self) -> bool {
        self.results.iter().any(|row| row.failure.is_some())
    }

    pub fn is_above_limit(&self) -> bool {
        self.results.iter().flat_map(|row| &row.excesses).any(|excess| excess.exceeds_noise)
    }

    fn has_own_costs(&self) -> bool {
        let mut figures = self.results.iter().filter_map(|row| row.figures.as_ref());
        self.replay.is_some() || figures.any(|figures| figures.own_cpu_seconds.is_some())
    }

    /// Returns the closing sentences of the report, about hangs and about `--fail-above`.
    fn conclusions(&self) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        let mut excesses: Vec<(String, &Excess)> = Vec::new();
        for row in &self.results {
            let name = format!("{}, {}", row.title(), row.label);
            if row.hangs > 0 {
                let builds = text::counted(row.hangs, "build");
                lines.push(format!("{name}: {builds} hung, and had to be tried again."));
            }
            excesses.extend(row.excesses.iter().map(|excess| (name.clone(), excess)));
        }
        if let Some(limit) = self.fail_above {
            lines.extend(limit::verdict(limit, &excesses, self.has_failure()));
        }
        lines
    }

    pub fn to_text(&self) -> Result<String> {
        let mut out = String::new();
        if let Some(replay) = self.replay {
            writeln!(out, "{}\n", replay.sentences().join("\n"))?;
        }
        let widths = self.results.iter().map(|row| row.label.len());
        let width = widths.fold("implementation".len(), usize::max);
        let headings = HEADINGS.map(|heading| format!("{heading:>11}")).concat();
        writeln!(out, "{:15}{:width$}{headings}", "work", "implementation")?;
        for row in &self.results {
            let figures = row.cells().map_or(format!("  {}", row.remark()), |cells| {
                cells.map(|cell| format!("{cell:>11}")).concat()
            });
            let line =
                format!("{:15}{:width$}{figures}  {}", row.title(), row.label, row.significance());
            writeln!(out, "{}", line.trim_end())?;
            if row.figures.is_some() && row.failure.is_some() {
                writeln!(out, "{:15}{:width$}  then a build {}", "", "", row.remark())?;
            }
        }
        if self.has_own_costs() {
            let headings = OWN_HEADINGS.map(|heading| format!("{heading:>11}")).concat();
            writeln!(out, "\n{OWN_TITLE}:\n{:15}{:width$}{headings}", "work", "implementation")?;
            for row in &self.results {
                let Some(cells) = row.own_cells() else { continue };
                let cells = cells.map(|cell| format!("{cell:>11}")).concat();
                writeln!(out, "{:15}{:width$}{cells}", row.title(), row.label)?;
            }
        }
        writeln!(out, "\n{}", self.note_on_touching())?;
        for caveat in &self.caveats {
            writeln!(out, "{caveat}")?;
        }
        for verdict in self.results.iter().filter_map(BenchRow::verdict) {
            writeln!(out, "{verdict}")?;
        }
        for (row, failure) in self.results.iter().filter_map(|row| Some((row, row.failure?))) {
            let failure = text::indented(failure, "    ");
            write!(out, "\n{}, {}:\n{failure}", row.label, row.title())?;
        }
        if let Some(times) = self.action_times {
            writeln!(out, "\nAction time by leaf{}:", self.as_recorded())?;
            for LeafTime { folder, actions, seconds } in times.longest_leaves() {
                let actions = text::counted(*actions, "action");
                writeln!(out, "{:>11}  {folder} ({actions})", time(seconds))?;
            }
            writeln!(out, "\nThe longest actions{}:", self.as_recorded())?;
            for ActionTime { target, location, seconds, .. } in times.longest_actions() {
                writeln!(out, "{:>11}  {target} ({location})", time(seconds))?;
            }
        }
        if let Some(usage) = self.usage {
            writeln!(out, "\n{}\n\nWhere slots stood idle:", usage.summary())?;
            for idle in usage.worst_idleness() {
                let lost = time(&idle.slot_seconds);
                writeln!(out, "{lost:>11} {:>6}  {}", idle.percent(), idle.cause())?;
            }
            writeln!(out, "\nThe longest actions on the critical path:")?;
            for span in usage.longest_critical() {
                writeln!(out, "{:>11}  {} ({})", time(&span.seconds), span.target, span.location)?;
            }
        }
        if let Some(forecast) = self.prediction {
            writeln!(out, "\n{}:", forecast.title())?;
            for prediction in &forecast.times {
                writeln!(
                    out,
                    "{:>11}  at {}",
                    time(&prediction.seconds),
                    text::counted(prediction.slots, "slot")
                )?;
            }
            for (title, gains) in forecast.rankings() {
                writeln!(out, "\n{title}:")?;
                for Gain { target, location, gain_seconds } in gains {
                    writeln!(out, "{:>11}  {location} {target}", time(gain_seconds))?;
                }
            }
        }
        let conclusions = self.conclusions();
        if !conclusions.is_empty() {
            writeln!(out, "\n{}", conclusions.join("\n"))?;
        }
        Ok(out)
    }

    /// Returns the suffix for the titles above the action times. A replay can speed up the actions by
    /// a scale factor, so there the suffix says that the times shown are the recorded ones.
    fn as_recorded(&self) -> &'static str {
        if self.replay.is_some() { ", as recorded and not scaled" } else { "" }
    }

    fn note_on_touching(&self) -> String {
        match &self.touched {
            Some(file) => format!("The file touched is {file}."),
            None => "No file was touched: name one with --touch.".to_owned(),
        }
    }
}

const HEADINGS: [&str; 8] =
    ["builds", "actions", "median", "least", "most", "CPU", "memory", "ratio"];

const OWN_TITLE: &str =
    "Each implementation apart from its actions, and the best time that the waits allow";
const OWN_HEADINGS: [&str; 4] = ["own CPU", "own memory", "best", "over best"];

impl<'a> BenchRow<'a> {
    fn of(series: &'a Series, baseline: &Series) -> BenchRow<'a> {
        let work = match series.work {
            Work::Clean { .. } => "clean",
            Work::NothingToDo => "nothing-to-do",
            Work::Touched => "one-touched",
        };
        let figures = Figures::of(&series.builds).map(|figures| {
            let ratio = Figures::of(&baseline.builds)
                .map(|base| figures.median_seconds / base.median_seconds);
            Figures { ratio, ..figures }
        });
        let implementation = &series.contestant.implementation.label;
        BenchRow {
            work,
            jobs: series.work.jobs(),
            implementation,
            tree: text::path(series.contestant.tree_copy.dir),
            label: implementation.clone(),
            against: None,
            against_reference: None,
            failure: series.failure.as_deref(),
            hangs: series.hangs,
            excesses: Vec::new(),
            figures,
        }
    }

    /// Returns a remark on whether the time differs from the baseline's time by more than the
    /// measurement noise. The baseline is the first implementation in the first tree.
    fn significance(&self) -> &'static str {
        match &self.against_reference {
            None => "",
            Some(TimeDifference { noise_seconds: None, .. }) => "too few rounds to tell from noise",
            Some(TimeDifference { exceeds_noise: true, .. }) => "exceeds the noise",
            Some(_) => "within the noise",
        }
    }

    /// When two trees are compared, returns a sentence that says how much faster or slower this build
    /// is in the second tree. Returns `None` for the first tree's results.
    fn verdict(&self) -> Option<String> {
        let TimeDifference { difference_seconds: difference, noise_seconds, exceeds_noise } =
            self.against.as_ref()?;
        let amount = time(&difference.abs());
        let direction = if *difference < 0.0 { "faster" } else { "slower" };
        let significance = match noise_seconds.as_ref().map(time) {
            Some(noise) if *exceeds_noise => format!("which exceeds the noise of {noise}"),
            Some(noise) => format!("which is within the noise of {noise}"),
            None if self.builds() > 1 => "but one round cannot tell that from noise".to_owned(),
            None => "but one build cannot tell that from noise".to_owned(),
        };
        Some(format!("{}: {} is {amount} {direction}, {significance}.", self.title(), self.label))
    }

    fn title(&self) -> String {
        if self.work == "clean" {
            format!("clean, -j{}", self.jobs)
        } else {
            self.work.replace('-', " ")
        }
    }

    fn builds(&self) -> usize {
        self.figures.as_ref().map_or(0, |figures| figures.builds)
    }

    /// Returns the text to show where times are missing. If a build failed, this is the first line of
    /// the failure message. Otherwise the text says that the build was never run.
    fn remark(&self) -> &str {
        self.failure
            .and_then(|failure| failure.lines().next())
            .unwrap_or("not run, as no clean build succeeded")
    }

    fn cells(&self) -> Option<[String; HEADINGS.len()]> {
        let figures = self.figures.as_ref()?;
        Some([
            figures.builds.to_string(),
            figures.actions.map_or("-".to_owned(), |count| count.to_string()),
            time(&figures.median_seconds),
            time(&figures.min_seconds),
            time(&figures.max_seconds),
            time(&figures.cpu_seconds),
            format!("{:.0} MB", figures.peak_memory_bytes as f64 / 1e6),
            figures.ratio.map_or("-".to_owned(), |ratio| format!("{ratio:.2}")),
        ])
    }

    fn own_cells(&self) -> Option<[String; OWN_HEADINGS.len()]> {
        let figures = self.figures.as_ref()?;
        let cells = [
            figures.own_cpu_seconds.as_ref().map(time),
            figures.own_peak_memory_bytes.map(|bytes| format!("{:.1} MB", bytes as f64 / 1e6)),
            figures.best_seconds.as_ref().map(time),
            figures.over_best_seconds.as_ref().map(time),
        ];
        Some(cells.map(|cell| cell.unwrap_or_else(|| "-".to_owned())))
    }
}
