//! Whether two trees differ in their build times by more than the noise.

use serde::Serialize;

use crate::support::process::Cost;

/// Student's t at 95% on both sides, for 1 to 9 degrees of freedom.
const CRITICAL: [f64; 9] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26];

#[derive(Debug, Serialize)]
pub struct Contrast {
    /// The mean, over the rounds, of this time less the first tree's.
    pub difference_seconds: f64,
    /// Half of its 95% confidence interval. One round cannot tell.
    pub noise_seconds: Option<f64>,
    pub exceeds_noise: bool,
}

impl Contrast {
    /// Builds are paired by round, so that a drift of the machine cancels out.
    pub fn of(own: &[Cost], first: &[Cost]) -> Option<Contrast> {
        let pairs = own.iter().zip(first);
        let differences: Vec<f64> = pairs
            .map(|(own, first)| own.elapsed.as_secs_f64() - first.elapsed.as_secs_f64())
            .collect();
        let (count, freedom) = (differences.len() as f64, differences.len().checked_sub(1)?);
        let mean = differences.iter().sum::<f64>() / count;
        let noise = freedom.checked_sub(1).map(|row| {
            let squares: f64 = differences.iter().map(|one| (one - mean).powi(2)).sum();
            let critical = CRITICAL.get(row).copied().unwrap_or(1.96 + 2.7 / freedom as f64);
            critical * (squares / freedom as f64 / count).sqrt()
        });
        let exceeds_noise = noise.is_some_and(|noise| mean.abs() > noise);
        Some(Contrast { difference_seconds: mean, noise_seconds: noise, exceeds_noise })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn exceeds(own: &[u64], first: &[u64]) -> bool {
        let costs = |times: &[u64]| -> Vec<Cost> {
            let cost = |&time| Cost { elapsed: Duration::from_secs(time), ..Cost::default() };
            times.iter().map(cost).collect()
        };
        Contrast::of(&costs(own), &costs(first)).unwrap().exceeds_noise
    }

    #[test]
    fn a_steady_difference_shows_through_a_drift_and_an_unsteady_one_is_noise() {
        assert!(exceeds(&[105, 136, 165], &[100, 130, 160]));
        assert!(!exceeds(&[115, 95, 106], &[100, 100, 100]));
        assert!(!exceeds(&[200], &[100]));
    }
}
