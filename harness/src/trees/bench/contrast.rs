//! Whether two series of builds differ in their times by more than the noise.

use std::collections::BTreeMap;

use serde::Serialize;

/// Student's t at 95% on both sides, for 1 to 9 degrees of freedom.
const CRITICAL: [f64; 9] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26];

/// The seconds of each round. Its builds share a copy and a moment, and so are one sample.
pub type Samples = BTreeMap<usize, f64>;

#[derive(Debug, Serialize)]
pub struct TimeDifference {
    /// The mean, over the rounds, of this time less the other's.
    pub difference_seconds: f64,
    /// Half of its 95% confidence interval. One round cannot tell.
    pub noise_seconds: Option<f64>,
    pub exceeds_noise: bool,
}

impl TimeDifference {
    /// Samples are paired by round, so that a drift of the machine cancels out.
    pub fn of(own: &Samples, other: &Samples) -> Option<TimeDifference> {
        let differences: Vec<f64> =
            own.iter().filter_map(|(round, seconds)| Some(seconds - other.get(round)?)).collect();
        let (count, freedom) = (differences.len() as f64, differences.len().checked_sub(1)?);
        let mean = differences.iter().sum::<f64>() / count;
        let noise = freedom.checked_sub(1).map(|row| {
            let squares: f64 = differences.iter().map(|one| (one - mean).powi(2)).sum();
            let critical = CRITICAL.get(row).copied().unwrap_or(1.96 + 2.7 / freedom as f64);
            critical * (squares / freedom as f64 / count).sqrt()
        });
        let exceeds_noise = noise.is_some_and(|noise| mean.abs() > noise);
        Some(TimeDifference { difference_seconds: mean, noise_seconds: noise, exceeds_noise })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exceeds(own: &[u64], first: &[u64]) -> bool {
        let samples = |times: &[u64]| times.iter().map(|&time| time as f64).enumerate().collect();
        TimeDifference::of(&samples(own), &samples(first)).unwrap().exceeds_noise
    }

    #[test]
    fn a_steady_difference_shows_through_a_drift_and_an_unsteady_one_is_noise() {
        assert!(exceeds(&[105, 136, 165], &[100, 130, 160]));
        assert!(!exceeds(&[115, 95, 106], &[100, 100, 100]));
        assert!(!exceeds(&[200], &[100]));
    }
}
