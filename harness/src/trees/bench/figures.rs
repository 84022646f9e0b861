//! Sums up a series of builds.

use std::time::Duration;

use serde::Serialize;

use super::contrast::{Samples, TimeDifference};
use super::{Series, TimedBuild};

/// The figures whose names begin with `own` or hold `best` are known only in a replay.
#[derive(Serialize)]
pub struct Figures {
    pub builds: usize,
    pub actions: Option<usize>,
    pub median_seconds: f64,
    pub min_seconds: f64,
    pub max_seconds: f64,
    pub cpu_seconds: f64,
    pub peak_memory_bytes: u64,
    /// The median over the reference's.
    pub ratio: Option<f64>,
    pub own_cpu_seconds: Option<f64>,
    pub own_peak_memory_bytes: Option<u64>,
    pub best_seconds: Option<f64>,
    /// The median less the best time.
    pub over_best_seconds: Option<f64>,
    pub samples: Vec<Sample>,
}

/// One build.
#[derive(Serialize)]
pub struct Sample {
    /// The first is 1.
    round: usize,
    seconds: f64,
    cpu_seconds: f64,
    peak_memory_bytes: u64,
    own_cpu_seconds: Option<f64>,
    own_peak_memory_bytes: Option<u64>,
}

impl Figures {
    /// Returns `None` if no build of the series was timed.
    pub fn of(series: &Series) -> Option<Figures> {
        let measurements = || series.builds.iter().map(|build| &build.measurement);
        let elapsed = || measurements().map(|one| one.cost.elapsed);
        let own_costs = || measurements().filter_map(|one| one.own_cost);
        let (last, median_seconds) = (measurements().next_back()?, median(elapsed())?);
        let best_seconds = last.best_time.map(|time| time.as_secs_f64());
        Some(Figures {
            builds: series.builds.len(),
            actions: last.actions,
            min_seconds: elapsed().min()?.as_secs_f64(),
            max_seconds: elapsed().max()?.as_secs_f64(),
            median_seconds,
            cpu_seconds: median(measurements().map(|one| one.cost.cpu))?,
            peak_memory_bytes: measurements().map(|one| one.cost.peak_memory_bytes).max()?,
            ratio: None,
            own_cpu_seconds: median(own_costs().map(|own| own.cpu)),
            own_peak_memory_bytes: own_costs().map(|own| own.peak_memory_bytes).max(),
            best_seconds,
            over_best_seconds: best_seconds.map(|best| median_seconds - best),
            samples: series.builds.iter().map(Sample::of).collect(),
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

pub fn contrast(own: &Series, other: &Series) -> Option<TimeDifference> {
    let samples = |series: &Series| -> Samples {
        let rounds = series.builds.chunk_by(|one, next| one.round == next.round);
        let medians = rounds.filter_map(|builds| {
            let seconds = median(builds.iter().map(|build| build.measurement.cost.elapsed))?;
            Some((builds.first()?.round, seconds))
        });
        medians.collect()
    };
    TimeDifference::of(&samples(own), &samples(other))
}

/// In seconds.
fn median(times: impl Iterator<Item = Duration>) -> Option<f64> {
    let mut times: Vec<Duration> = times.collect();
    times.sort();
    let lower = times.get(times.len().checked_sub(1)? / 2)?;
    Some((*lower + times[times.len() / 2]).as_secs_f64() / 2.0)
}
