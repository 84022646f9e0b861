//! A paired t-test that decides whether the times of two series of builds differ by more than the
//! noise.

use std::collections::BTreeMap;

use serde::Serialize;

/// The critical values of Student's t for a two-sided test at 95%, for 1 to 9 degrees of freedom.
const CRITICAL_T_VALUES: [f64; 9] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26];

/// Maps the index of each round of a benchmark to one value, such as a time in seconds. There is only
/// one value per round, because the builds of a round are not independent: they use the same copy of
/// the tree at nearly the same time.
pub type Samples = BTreeMap<usize, f64>;

#[derive(Debug, Serialize)]
pub struct TimeDifference {
    /// How much longer the builds in `own` took than those in `other` (see `of`), averaged over the
    /// rounds.
    pub difference_seconds: f64,
    /// Half the width of the 95% confidence interval of the difference. It is `None` if there is only
    /// one round, from which the noise cannot be estimated.
    pub noise_seconds: Option<f64>,
    pub exceeds_noise: bool,
}

impl TimeDifference {
    /// Compares `own` with `other`, or returns `None` if they have no round in common. Samples are
    /// paired by round, so that a drift in the machine's speed cancels out.
    pub fn of(own: &Samples, other: &Samples) -> Option<TimeDifference> {
        let differences: Vec<f64> =
            own.iter().filter_map(|(round, seconds)| Some(seconds - other.get(round)?)).collect();
        let count = differences.len() as f64;
        let degrees_of_freedom = differences.len().checked_sub(1)?;
        let mean = differences.iter().sum::<f64>() / count;
        let noise = degrees_of_freedom.checked_sub(1).map(|row| {
            let squares: f64 =
                differences.iter().map(|difference| (difference - mean).powi(2)).sum();
            let variance = squares / degrees_of_freedom as f64;
            // Beyond the end of the table, a formula approximates the critical value.
            let approximation = 1.96 + 2.7 / degrees_of_freedom as f64;
            let critical = CRITICAL_T_VALUES.get(row).copied().unwrap_or(approximation);
            critical * (variance / count).sqrt()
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
