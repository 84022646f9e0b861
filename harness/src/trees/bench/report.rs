//! The figures, as text, JSON or a page.

use std::fmt::Write;

use anyhow::Result;
use askama::Template;
use serde::Serialize;

use super::action_times::{ActionTime, ActionTimes, LeafTime};
use super::contrast::TimeDifference;
use super::figures::{Figures, contrast};
use super::forecast::{Forecast, Gain};
use super::measurement::Work;
use super::replays::ReplaySummary;
use super::usage::{Idleness, SlotUsage, Span};
use super::{Series, Timing};
use crate::support::machine::{self, Machine};
use crate::support::text;

const LINES_SHOWN: usize = 8;

#[derive(Serialize, Template)]
#[template(path = "bench.html", config = "harness/askama.toml")]
pub struct BenchReport<'a> {
    results: Vec<BenchRow<'a>>,
    touched: Option<String>,
    usage: Option<&'a SlotUsage>,
    prediction: Option<&'a Forecast>,
    action_times: Option<&'a ActionTimes>,
    replay: Option<&'a ReplaySummary>,
    /// The tree's build command.
    command: Vec<String>,
    /// The arguments of `mamtest` itself.
    arguments: Vec<String>,
    date: String,
    machine: Machine,
}

#[derive(Serialize)]
struct BenchRow<'a> {
    work: &'static str,
    jobs: usize,
    implementation: &'a str,
    tree: String,
    /// The implementation, and the tree if there are two.
    #[serde(skip)]
    label: String,
    /// With the same work and implementation in the first tree.
    against: Option<TimeDifference>,
    /// With the series that the ratio is over, unless this is that one.
    against_reference: Option<TimeDifference>,
    failure: Option<&'a str>,
    #[serde(flatten)]
    figures: Option<Figures>,
}

impl<'a> BenchReport<'a> {
    pub fn of(timing: &'a Timing) -> BenchReport<'a> {
        let first_tree = &timing.contestants[0].tree_copy.root;
        let in_first_tree =
            timing.contestants.iter().filter(|one| one.tree_copy.root == *first_tree).count();
        let results = timing.series.chunks(timing.contestants.len()).flat_map(|group| {
            group.iter().enumerate().map(move |(index, series)| {
                let counterpart = index.checked_sub(in_first_tree).map(|index| &group[index]);
                let mut row = BenchRow::of(series, &group[0]);
                row.against = counterpart.and_then(|first| contrast(series, first));
                row.against_reference = contrast(series, &group[0]).filter(|_| index > 0);
                if group.len() > in_first_tree {
                    row.label = format!("{} in {}", row.implementation, row.tree);
                }
                row
            })
        });
        let mut command = text::paths(&timing.contestants[0].tree_copy.command);
        if command.is_empty() {
            command.push("mamake".to_owned());
        }
        BenchReport {
            results: results.collect(),
            touched: timing.touched.as_ref().map(text::path),
            usage: timing.usage.as_ref(),
            prediction: timing.forecast.as_ref(),
            action_times: timing.action_times.as_ref(),
            replay: timing.replays.as_ref().map(|replays| &replays.summary),
            command,
            arguments: text::paths(std::env::args_os().skip(1)),
            date: machine::date(),
            machine: Machine::describe(),
        }
    }

    pub fn has_failure(&self) -> bool {
        self.results.iter().any(|row| row.failure.is_some())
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
            let line = format!("{:15}{:width$}{figures}  {}", row.title(), row.label, row.weight());
            writeln!(out, "{}", line.trim_end())?;
            if row.figures.is_some() && row.failure.is_some() {
                writeln!(out, "{:15}{:width$}  then a build {}", "", "", row.remark())?;
            }
        }
        if self.replay.is_some() {
            let headings = OWN_HEADINGS.map(|heading| format!("{heading:>11}")).concat();
            writeln!(out, "\n{OWN_TITLE}:\n{:15}{:width$}{headings}", "work", "implementation")?;
            for row in &self.results {
                let Some(cells) = row.own_cells() else { continue };
                let cells = cells.map(|cell| format!("{cell:>11}")).concat();
                writeln!(out, "{:15}{:width$}{cells}", row.title(), row.label)?;
            }
        }
        writeln!(out, "\n{}", self.note_on_touching())?;
        self.results
            .iter()
            .filter_map(BenchRow::verdict)
            .try_for_each(|verdict| writeln!(out, "{verdict}"))?;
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
        Ok(out)
    }

    /// Ends the title of the action times, which a replay does not scale.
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
    fn of(series: &'a Series, reference: &Series) -> BenchRow<'a> {
        let work = match series.work {
            Work::Clean { .. } => "clean",
            Work::NothingToDo => "nothing-to-do",
            Work::Touched => "one-touched",
        };
        let figures = Figures::of(series).map(|figures| {
            let ratio =
                Figures::of(reference).map(|base| figures.median_seconds / base.median_seconds);
            Figures { ratio, ..figures }
        });
        let (implementation, failure) =
            (&series.contestant.implementation.label, series.failure.as_deref());
        let (tree, label) = (text::path(series.contestant.tree_copy.dir), implementation.clone());
        let (jobs, against, against_reference) = (series.work.jobs(), None, None);
        BenchRow {
            work,
            jobs,
            implementation,
            tree,
            label,
            against,
            against_reference,
            failure,
            figures,
        }
    }

    /// What the ratio is worth.
    fn weight(&self) -> &'static str {
        match &self.against_reference {
            None => "",
            Some(TimeDifference { noise_seconds: None, .. }) => "too few rounds to tell from noise",
            Some(TimeDifference { exceeds_noise: true, .. }) => "exceeds the noise",
            Some(_) => "within the noise",
        }
    }

    fn verdict(&self) -> Option<String> {
        let TimeDifference { difference_seconds: difference, noise_seconds, exceeds_noise } =
            self.against.as_ref()?;
        let (amount, way) =
            (time(&difference.abs()), if *difference < 0.0 { "faster" } else { "slower" });
        let weight = match noise_seconds.as_ref().map(time) {
            Some(noise) if *exceeds_noise => format!("which exceeds the noise of {noise}"),
            Some(noise) => format!("which is within the noise of {noise}"),
            None if self.builds() > 1 => "but one round cannot tell that from noise".to_owned(),
            None => "but one build cannot tell that from noise".to_owned(),
        };
        Some(format!("{}: {} is {amount} {way}, {weight}.", self.title(), self.label))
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

impl ActionTimes {
    fn longest_leaves(&self) -> &[LeafTime] {
        &self.leaves[..self.leaves.len().min(2 * LINES_SHOWN)]
    }

    fn longest_actions(&self) -> &[ActionTime] {
        &self.longest[..self.longest.len().min(LINES_SHOWN)]
    }
}

struct Tick {
    seconds: f64,
    label: String,
}

impl SlotUsage {
    fn summary(&self) -> String {
        format!(
            "At -j{}, the reference kept its slots {:.0}% busy for {}. \
             The critical path, which no number of slots can shorten, takes {} in {}.",
            self.slots,
            self.busy_share * 100.0,
            time(&self.seconds),
            time(&self.critical_seconds),
            text::counted(self.critical_path.len(), "action")
        )
    }

    fn worst_idleness(&self) -> &[Idleness] {
        &self.idle[..self.idle.len().min(LINES_SHOWN)]
    }

    fn longest_critical(&self) -> Vec<&Span> {
        let mut spans: Vec<&Span> = self.critical_path.iter().collect();
        spans.sort_by(|one, other| other.seconds.total_cmp(&one.seconds));
        spans.truncate(LINES_SHOWN);
        spans
    }

    fn rows(&self) -> usize {
        self.spans.iter().map(|span| span.row + 1).max().unwrap_or(0).max(self.slots.min(64))
    }

    fn percent(&self, seconds: &f64) -> String {
        format!("{:.3}%", 100.0 * seconds / self.seconds)
    }

    /// For the axis: at most ten, a round number of seconds apart.
    fn ticks(&self) -> Vec<Tick> {
        let exponent = (self.seconds / 10.0).log10().floor();
        let mut steps = [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powf(exponent)).into_iter();
        let step =
            steps.find(|step| step * 10.0 >= self.seconds).unwrap_or(10_f64.powf(exponent + 1.0));
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let times =
            (0..10).map(|count| f64::from(count) * step).filter(|&time| time < self.seconds);
        times.map(|seconds| Tick { seconds, label: format!("{seconds:.decimals$} s") }).collect()
    }
}

impl Forecast {
    fn title(&self) -> String {
        format!("Predicted from the build at -j{}, given a core for each slot", self.from_jobs)
    }

    fn rankings(&self) -> Vec<(String, &[Gain])> {
        let at = text::counted(self.chosen.slots, "slot");
        let both =
            [("halving an action", &self.halving), ("removing a line's wait", &self.removing)];
        let both = both.into_iter().filter(|(_, gains)| !gains.is_empty());
        both.map(|(change, gains)| {
            (
                format!("Predicted gain at {at} from {change}"),
                &gains[..gains.len().min(LINES_SHOWN)],
            )
        })
        .collect()
    }

    /// The height of a bar in the plot.
    fn percent(&self, seconds: &f64) -> String {
        let longest = self.times.iter().map(|time| time.seconds).fold(f64::MIN_POSITIVE, f64::max);
        format!("{:.1}%", 100.0 * seconds / longest)
    }
}

impl Idleness {
    fn percent(&self) -> String {
        format!("{:.1}%", self.share * 100.0)
    }

    fn cause(&self) -> String {
        match (&self.location, self.waits_for.as_str()) {
            (None, _) => "outside any action: starting, reading and scripts".to_owned(),
            (Some(location), "") => format!("{location} waits for every action"),
            (Some(location), target) => format!("{location} waits for {target}"),
        }
    }
}

fn time(seconds: &f64) -> String {
    if *seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
}
