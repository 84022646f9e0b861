//! Implements `--fail-above`, which checks whether an implementation costs more than a given multiple
//! of the baseline's cost.
//!
//! The check compares many figures (times and memory sizes). Each comparison is a statistical test that
//! is wrong once in twenty times, so false alarms would be common. Therefore a figure above the limit
//! does not fail at once. More rounds of builds are measured, and the check fails only if the figure is
//! then still above the limit by more than the noise.

use serde::Serialize;

use super::contrast::{Samples, TimeDifference};
use super::figures::{TimedBuild, median, samples_by_round};
use super::measurement::Measurement;

/// A time or memory size above the `--fail-above` limit fails the check only after this many rounds of
/// measurement.
const MIN_ROUNDS_TO_FAIL: usize = 5;
/// If a time or memory size is above the `--fail-above` limit but within the noise, more rounds are
/// measured, up to this many in total.
pub const MAX_ROUNDS: usize = 9;

/// A time may exceed the limit by this much, because the scheduler alone causes such small differences.
const RESOLUTION_SECONDS: f64 = 0.003;
/// Memory use may exceed the limit by this much, because sampling cannot measure it more precisely.
const RESOLUTION_BYTES: f64 = 2e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Metric {
    Elapsed,
    Cpu,
    Memory,
}

/// A time or memory size that is, on average, above the limit that `--fail-above` sets.
#[derive(Debug, Serialize)]
pub struct Excess {
    pub metric: Metric,
    /// The implementation's median over the rounds, in seconds or bytes.
    pub value: f64,
    /// The baseline's median over the rounds, in the same unit.
    pub baseline: f64,
    /// Whether the value is above the limit by more than the measurement noise, over at least
    /// `MIN_ROUNDS_TO_FAIL` rounds. If so, `--fail-above` fails.
    pub exceeds_noise: bool,
}

impl Metric {
    /// Returns this metric's value in a measurement. CPU time and memory are those of the
    /// implementation alone, without its actions. If they were not measured separately, those of the
    /// whole build are used.
    fn of(self, Measurement { cost, own_cost, .. }: &Measurement) -> f64 {
        match self {
            Metric::Elapsed => cost.elapsed.as_secs_f64(),
            Metric::Cpu => own_cost.map_or(cost.cpu, |own| own.cpu).as_secs_f64(),
            Metric::Memory => {
                own_cost.map_or(cost.peak_memory_bytes, |own| own.peak_memory_bytes) as f64
            }
        }
    }
}

/// Returns the metrics in which `builds` cost more than `limit` times as much as `baseline`.
pub fn excesses(builds: &[TimedBuild], baseline: &[TimedBuild], limit: f64) -> Vec<Excess> {
    let metrics = [Metric::Elapsed, Metric::Cpu, Metric::Memory];
    let excess_in = |metric: Metric| {
        let own = samples_by_round(builds, |measurement| metric.of(measurement));
        let baseline = samples_by_round(baseline, |measurement| metric.of(measurement));
        Excess::of(metric, &own, &baseline, limit)
    };
    metrics.into_iter().filter_map(excess_in).collect()
}

/// Whether more rounds are needed: some figure is above the limit, but none by more than the noise.
pub fn is_undecided(excesses: &[Excess]) -> bool {
    !excesses.is_empty() && !excesses.iter().any(|excess| excess.exceeds_noise)
}

impl Excess {
    fn of(metric: Metric, own: &Samples, baseline: &Samples, limit: f64) -> Option<Excess> {
        let resolution =
            if metric == Metric::Memory { RESOLUTION_BYTES } else { RESOLUTION_SECONDS };
        // Larger values vary more, in proportion to their size. Comparing logarithms gives every round
        // the same weight in the t-test.
        let actual: Samples = own.iter().map(|(&round, value)| (round, value.ln())).collect();
        let allowed: Samples = baseline
            .iter()
            .map(|(&round, value)| (round, (limit * value + resolution).ln()))
            .collect();
        let difference = TimeDifference::of(&actual, &allowed)?;
        let rounds = own.keys().filter(|round| baseline.contains_key(round)).count();
        let is_above_limit = difference.difference_seconds > 0.0;
        if !is_above_limit {
            return None;
        }
        Some(Excess {
            metric,
            value: median(own.values().copied())?,
            baseline: median(baseline.values().copied())?,
            exceeds_noise: difference.exceeds_noise && rounds >= MIN_ROUNDS_TO_FAIL,
        })
    }

    /// Describes the excess for a report. The report puts the kind of build and the implementation's
    /// name before this text.
    pub fn sentence(&self) -> String {
        let (name, factor, unit) = match self.metric {
            Metric::Elapsed => ("elapsed time", 1e3, "ms"),
            Metric::Cpu => ("own CPU time", 1e3, "ms"),
            Metric::Memory => ("peak memory", 1e-6, "MB"),
        };
        let value = self.value * factor;
        let baseline = self.baseline * factor;
        let ratio = value / baseline;
        let doubt = if self.exceeds_noise { "" } else { ", but that is within the noise" };
        format!(
            "{name} is {value:.1} {unit} against {baseline:.1} {unit}, or {ratio:.1} times{doubt}"
        )
    }
}

/// Returns the last lines of a report, which give the result of `--fail-above`. Each excess comes with a
/// label that says which build and which implementation it belongs to.
pub fn verdict(limit: f64, excesses: &[(String, &Excess)], has_failure: bool) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for (row, excess) in excesses {
        let mark = if excess.exceeds_noise { "ABOVE THE LIMIT" } else { "Near the limit" };
        lines.push(format!("{mark}: {row}: {}.", excess.sentence()));
    }
    lines.push(if excesses.iter().any(|(_, excess)| excess.exceeds_noise) {
        format!("A cost is above {limit} times the baseline's.")
    } else if has_failure {
        "A build went wrong, so not every cost could be compared.".to_owned()
    } else {
        format!("No cost is above {limit} times the baseline's by more than the noise.")
    });
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns `None` if the times in `own` are within 1.5 times the baseline's. Otherwise it returns
    /// whether they exceed that limit by more than the noise.
    fn judged(own: &[f64], baseline: &[f64]) -> Option<bool> {
        let samples = |times: &[f64]| times.iter().copied().enumerate().collect();
        let excess = Excess::of(Metric::Elapsed, &samples(own), &samples(baseline), 1.5);
        excess.map(|excess| excess.exceeds_noise)
    }

    #[test]
    fn a_steady_excess_fails_but_only_after_enough_rounds() {
        let own = [2.0, 4.1, 2.1, 6.0, 1.9];
        let baseline = [1.0, 2.0, 1.0, 3.0, 1.0];
        assert_eq!(judged(&own, &baseline), Some(true));
        assert_eq!(judged(&own[..4], &baseline[..4]), Some(false));
    }

    #[test]
    fn an_outlier_a_small_ratio_and_a_tiny_difference_pass() {
        assert_eq!(judged(&[1.0, 1.0, 50.0, 1.0, 1.0], &[1.0; 5]), Some(false));
        assert_eq!(judged(&[1.4; 5], &[1.0; 5]), None);
        assert_eq!(judged(&[0.004; 5], &[0.001; 5]), None);
    }
}
