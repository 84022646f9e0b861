//! Implements `--fail-above`, which checks whether an implementation costs more than a given multiple
//! of the baseline's cost.
//!
//! The check compares many figures, so a statistical test that is wrong once in twenty times would
//! make most checks fail. Therefore a figure above the limit does not fail at once. It causes more
//! rounds to be run, and fails only if it is then still above the limit by more than the noise.

use serde::Serialize;

use super::contrast::{Samples, TimeDifference};
use super::figures::{TimedBuild, median, samples_by_round};
use super::measurement::Measurement;

/// The minimum number of rounds before a figure above the limit can count as a failure.
const MIN_ROUNDS_TO_FAIL: usize = 5;
/// While a figure may be above the limit, rounds are added until there are this many in total.
pub const MAX_ROUNDS: usize = 9;

/// A smaller difference in time is ignored, because it is within the granularity of the scheduler.
const RESOLUTION_SECONDS: f64 = 0.003;
/// A smaller difference in memory is ignored, because sampling cannot measure it.
const RESOLUTION_BYTES: f64 = 2e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Metric {
    Elapsed,
    Cpu,
    Memory,
}

/// A figure that is above the limit on average.
#[derive(Debug, Serialize)]
pub struct Excess {
    pub metric: Metric,
    /// The implementation's median over the rounds, in seconds or bytes.
    pub value: f64,
    /// The baseline's median over the rounds, in the same unit.
    pub baseline: f64,
    /// Whether the figure is above the limit by more than the noise, after enough rounds. If so, the
    /// check fails.
    pub exceeds_noise: bool,
}

impl Metric {
    /// Returns this metric's value in a measurement. If the implementation's own cost is unknown, the
    /// cost of the whole build is used instead.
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
        // The noise is proportional to the value, so the t-test compares logarithms.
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

/// Returns the last lines of a report, which give the result of `--fail-above`. Each of `excesses` is
/// paired with the name of its row in the report.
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
