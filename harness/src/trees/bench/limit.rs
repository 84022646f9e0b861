//! `--fail-above`: whether an implementation costs more than a multiple of what the baseline does.
//!
//! A gate compares many figures, so a test that is wrong once in twenty times would fail most runs.
//! Therefore a figure above the limit is only a suspect at first. It earns more rounds, and fails
//! the gate if it is then still above the limit by more than the noise.

use serde::Serialize;

use super::contrast::{Samples, TimeDifference};
use super::figures::{TimedBuild, median, samples_by_round};
use super::measurement::Measurement;

/// A suspect needs so many rounds to fail, and gets no more than `MAX_ROUNDS` to show itself.
const ROUNDS_TO_FAIL: usize = 5;
pub const MAX_ROUNDS: usize = 9;

/// Differences below these are the grain of the scheduler, and of the sampling of memory.
const RESOLUTION_SECONDS: f64 = 0.003;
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
    /// The medians over the rounds, in seconds or bytes.
    pub value: f64,
    pub baseline: f64,
    pub exceeds_noise: bool,
}

impl Metric {
    /// Where the implementation's own cost is unknown, that of the whole build stands for it.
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

/// The figures of `builds` that are above `limit` times those of `baseline`.
pub fn excesses(builds: &[TimedBuild], baseline: &[TimedBuild], limit: f64) -> Vec<Excess> {
    let metrics = [Metric::Elapsed, Metric::Cpu, Metric::Memory];
    let excess_in = |metric: Metric| {
        let [own, baseline] =
            [builds, baseline].map(|builds| samples_by_round(builds, |one| metric.of(one)));
        Excess::of(metric, &own, &baseline, limit)
    };
    metrics.into_iter().filter_map(excess_in).collect()
}

/// Whether further rounds could still turn `excesses` into a failure.
pub fn is_undecided(excesses: &[Excess]) -> bool {
    !excesses.is_empty() && !excesses.iter().any(|excess| excess.exceeds_noise)
}

impl Excess {
    fn of(metric: Metric, own: &Samples, baseline: &Samples, limit: f64) -> Option<Excess> {
        let resolution =
            if metric == Metric::Memory { RESOLUTION_BYTES } else { RESOLUTION_SECONDS };
        // Noise grows with the value, so the test is made on logarithms.
        let actual: Samples = own.iter().map(|(&round, value)| (round, value.ln())).collect();
        let allowed: Samples = baseline
            .iter()
            .map(|(&round, value)| (round, (limit * value + resolution).ln()))
            .collect();
        let difference = TimeDifference::of(&actual, &allowed)?;
        let rounds = own.keys().filter(|round| baseline.contains_key(round)).count();
        (difference.difference_seconds > 0.0).then_some(Excess {
            metric,
            value: median(own.values().copied())?,
            baseline: median(baseline.values().copied())?,
            exceeds_noise: difference.exceeds_noise && rounds >= ROUNDS_TO_FAIL,
        })
    }

    /// For a report, after the name of the work and of the implementation.
    pub fn sentence(&self) -> String {
        let (name, factor, unit) = match self.metric {
            Metric::Elapsed => ("elapsed time", 1e3, "ms"),
            Metric::Cpu => ("own CPU time", 1e3, "ms"),
            Metric::Memory => ("peak memory", 1e-6, "MB"),
        };
        let (value, baseline) = (self.value * factor, self.baseline * factor);
        let ratio = value / baseline;
        let doubt = if self.exceeds_noise { "" } else { ", but that is within the noise" };
        format!(
            "{name} is {value:.1} {unit} against {baseline:.1} {unit}, or {ratio:.1} times{doubt}"
        )
    }
}

/// The last lines of a report. Each of `excesses` comes with the name of its row.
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

    /// Whether the times, in seconds, are above the limit, and if so whether beyond the noise.
    fn judged(own: &[f64], baseline: &[f64]) -> Option<bool> {
        let samples = |times: &[f64]| times.iter().copied().enumerate().collect();
        let excess = Excess::of(Metric::Elapsed, &samples(own), &samples(baseline), 1.5);
        excess.map(|excess| excess.exceeds_noise)
    }

    #[test]
    fn a_steady_excess_fails_but_only_after_enough_rounds() {
        let (own, baseline) = ([2.0, 4.1, 2.1, 6.0, 1.9], [1.0, 2.0, 1.0, 3.0, 1.0]);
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
