//! Computes the summary statistics of a *series*: all builds of one kind by one implementation in one
//! tree.

use serde::Serialize;

use super::contrast::{Samples, TimeDifference};
use super::measurement::Measurement;

pub struct TimedBuild {
    pub round: usize,
    pub measurement: Measurement,
}

/// The summary of all timed builds of one kind by one implementation. The `own_*` fields give the cost
/// of the implementation itself, without its actions, and are not always measured. `best_seconds` is
/// the shortest time that the dependencies and the job count allow. It and `over_best_seconds` are
/// known only with `--replay`.
#[derive(Serialize)]
pub struct Figures {
    pub builds: usize,
    pub actions: Option<usize>,
    pub median_seconds: f64,
    pub min_seconds: f64,
    pub max_seconds: f64,
    pub cpu_seconds: f64,
    pub peak_memory_bytes: u64,
    /// The median time divided by the baseline's median time.
    pub ratio: Option<f64>,
    pub own_cpu_seconds: Option<f64>,
    pub own_peak_memory_bytes: Option<u64>,
    pub best_seconds: Option<f64>,
    /// The median time minus `best_seconds`, the shortest time that the dependencies and the job count
    /// allow.
    pub over_best_seconds: Option<f64>,
    pub samples: Vec<Sample>,
}

/// The measurements of one build.
#[derive(Serialize)]
pub struct Sample {
    /// The round in which the build ran, counted from 1. In each round, every implementation takes a
    /// turn.
    round: usize,
    seconds: f64,
    cpu_seconds: f64,
    peak_memory_bytes: u64,
    own_cpu_seconds: Option<f64>,
    own_peak_memory_bytes: Option<u64>,
}

impl Figures {
    /// Summarises `builds`, or returns `None` if there are none.
    pub fn of(builds: &[TimedBuild]) -> Option<Figures> {
        let measurements = || builds.iter().map(|build| &build.measurement);
        let elapsed = || measurements().map(|measurement| measurement.cost.elapsed.as_secs_f64());
        let own_costs = || measurements().filter_map(|measurement| measurement.own_cost);
        let last = measurements().next_back()?;
        let median_seconds = median(elapsed())?;
        let best_seconds = last.best_time.map(|time| time.as_secs_f64());
        Some(Figures {
            builds: builds.len(),
            actions: last.actions,
            min_seconds: elapsed().reduce(f64::min)?,
            max_seconds: elapsed().reduce(f64::max)?,
            median_seconds,
            cpu_seconds: median(
                measurements().map(|measurement| measurement.cost.cpu.as_secs_f64()),
            )?,
            peak_memory_bytes: measurements()
                .map(|measurement| measurement.cost.peak_memory_bytes)
                .max()?,
            ratio: None,
            own_cpu_seconds: median(own_costs().map(|own| own.cpu.as_secs_f64())),
            own_peak_memory_bytes: own_costs().map(|own| own.peak_memory_bytes).max(),
            best_seconds,
            over_best_seconds: best_seconds.map(|best| median_seconds - best),
            samples: builds.iter().map(Sample::of).collect(),
        })
    }
}

impl Sample {
    fn of(TimedBuild { round, measurement }: &TimedBuild) -> Sample {
        Sample {
            round: round + 1,
            seconds: measurement.cost.elapsed.as_secs_f64(),
            cpu_seconds: measurement.cost.cpu.as_secs_f64(),
            peak_memory_bytes: measurement.cost.peak_memory_bytes,
            own_cpu_seconds: measurement.own_cost.map(|own| own.cpu.as_secs_f64()),
            own_peak_memory_bytes: measurement.own_cost.map(|own| own.peak_memory_bytes),
        }
    }
}

/// Compares the elapsed times of two lists of builds. Builds are paired by their round, which is one
/// turn for every implementation.
pub fn compare_elapsed_times(own: &[TimedBuild], other: &[TimedBuild]) -> Option<TimeDifference> {
    let samples =
        |builds| samples_by_round(builds, |measurement| measurement.cost.elapsed.as_secs_f64());
    TimeDifference::of(&samples(own), &samples(other))
}

/// Returns one sample for each round: the median of `figure` over the builds of that round.
pub fn samples_by_round(builds: &[TimedBuild], figure: impl Fn(&Measurement) -> f64) -> Samples {
    let rounds = builds.chunk_by(|build, next| build.round == next.round);
    let medians = rounds.filter_map(|builds| {
        let middle = median(builds.iter().map(|build| figure(&build.measurement)))?;
        Some((builds.first()?.round, middle))
    });
    medians.collect()
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let lower = values.get(values.len().checked_sub(1)? / 2)?;
    Some((lower + values[values.len() / 2]) / 2.0)
}

/// Formats a time for a report, in milliseconds if it is below one second.
pub fn time(seconds: &f64) -> String {
    if *seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
}
