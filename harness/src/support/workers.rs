//! Spreads independent work over threads.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use rayon::ThreadPoolBuilder;
use rayon::prelude::*;

#[derive(Args, Debug)]
pub struct Workers {
    /// How many cases run at once [default: twice the number of cores]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZero<u16>>,
    /// The time limit for one run of the implementation
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    pub timeout: Duration,
    /// Stop after the first failure, or the Nth
    #[arg(long, value_name = "N", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    fail_fast: Option<NonZero<usize>>,
}

impl Workers {
    pub fn most_failures(&self) -> usize {
        self.fail_fast.map_or(usize::MAX, NonZero::get)
    }

    /// The results in the order of `items`, up to the one that makes `most_failures`.
    /// Items are begun in that order, so where the list ends does not depend on timing.
    pub fn map<T: Sync, R: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
        is_failure: impl Fn(&R) -> bool + Sync,
        most_failures: usize,
    ) -> Result<Vec<R>> {
        // A worker mostly waits for a process, so one for each core would leave cores idle.
        let by_default = || 2 * thread::available_parallelism().map_or(1, NonZero::get);
        let count = self.jobs.map_or_else(by_default, |jobs| usize::from(jobs.get()));
        let pool = ThreadPoolBuilder::new().num_threads(count.min(items.len()).max(1)).build()?;
        let failures = AtomicUsize::new(0);
        let wanted = items.iter().take_while(|_| failures.load(Ordering::SeqCst) < most_failures);
        let results = wanted.enumerate().par_bridge().map(|(index, item)| {
            let result = work(item)?;
            failures.fetch_add(usize::from(is_failure(&result)), Ordering::SeqCst);
            Ok((index, result))
        });
        let results: BTreeMap<usize, R> = pool.install(|| results.collect::<Result<_>>())?;
        let mut seen = 0;
        let kept = results.into_values().take_while(|result| {
            let is_kept = seen < most_failures;
            seen += usize::from(is_failure(result));
            is_kept
        });
        Ok(kept.collect())
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).context("give a number of seconds above 0")
}
