//! Formats the action times, the slot usage and the forecast for both the text and the HTML report.

use super::action_times::{ActionTime, ActionTimes, LeafTime};
use super::figures::time;
use super::forecast::{Forecast, Gain};
use super::usage::{Idleness, SlotUsage, Span};
use crate::support::text;

const LINES_SHOWN: usize = 8;

impl ActionTimes {
    pub fn longest_leaves(&self) -> &[LeafTime] {
        &self.leaves[..self.leaves.len().min(2 * LINES_SHOWN)]
    }

    pub fn longest_actions(&self) -> &[ActionTime] {
        &self.longest[..self.longest.len().min(LINES_SHOWN)]
    }
}

/// A labelled mark on the time axis of the HTML timeline.
pub struct Tick {
    pub seconds: f64,
    pub label: String,
}

impl SlotUsage {
    pub fn summary(&self) -> String {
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

    pub fn worst_idleness(&self) -> &[Idleness] {
        &self.idle[..self.idle.len().min(LINES_SHOWN)]
    }

    pub fn longest_critical(&self) -> Vec<&Span> {
        let mut spans: Vec<&Span> = self.critical_path.iter().collect();
        spans.sort_by(|one, other| other.seconds.total_cmp(&one.seconds));
        spans.truncate(LINES_SHOWN);
        spans
    }

    /// Returns the number of rows in the HTML timeline.
    pub fn rows(&self) -> usize {
        self.spans.iter().map(|span| span.row + 1).max().unwrap_or(0).max(self.slots.min(64))
    }

    pub fn percent(&self, seconds: &f64) -> String {
        format!("{:.3}%", 100.0 * seconds / self.seconds)
    }

    /// Returns at most ten marks for the time axis. The interval between them is 1, 2 or 5 times a
    /// power of ten.
    pub fn ticks(&self) -> Vec<Tick> {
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
    pub fn title(&self) -> String {
        format!("Predicted from the build at -j{}, given a core for each slot", self.from_jobs)
    }

    /// Returns two titled lists for the report: the actions whose halving would save the most time, and
    /// the Mamfile lines whose waits cost the most time. An empty list is left out.
    pub fn rankings(&self) -> Vec<(String, &[Gain])> {
        let at = text::counted(self.chosen.slots, "slot");
        let lists =
            [("halving an action", &self.halving), ("removing a line's wait", &self.removing)];
        let mut rankings: Vec<(String, &[Gain])> = Vec::new();
        for (change, gains) in lists {
            if !gains.is_empty() {
                let title = format!("Predicted gain at {at} from {change}");
                rankings.push((title, &gains[..gains.len().min(LINES_SHOWN)]));
            }
        }
        rankings
    }

    /// Returns the height of a bar in the HTML plot, as a percentage of the longest predicted time.
    pub fn percent(&self, seconds: &f64) -> String {
        let longest = self.times.iter().map(|time| time.seconds).fold(f64::MIN_POSITIVE, f64::max);
        format!("{:.1}%", 100.0 * seconds / longest)
    }
}

impl Idleness {
    pub fn percent(&self) -> String {
        format!("{:.1}%", self.share * 100.0)
    }

    pub fn cause(&self) -> String {
        match (&self.location, self.waits_for.as_str()) {
            (None, _) => "outside any action: starting, reading and scripts".to_owned(),
            (Some(location), "") => format!("{location} waits for every action"),
            (Some(location), target) => format!("{location} waits for {target}"),
        }
    }
}
