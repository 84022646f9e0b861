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
    /// Stop after the first failure, or after N failures
    #[arg(long, value_name = "N", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    fail_fast: Option<NonZero<usize>>,
}

impl Workers {
    pub fn max_failures(&self) -> usize {
        self.fail_fast.map_or(usize::MAX, NonZero::get)
    }

    /// Calls `work` on the items in parallel, and returns the results in the order of `items`. The list
    /// ends early once it holds `max_failures` failures. Items are started in order, so the list is the
    /// same however the threads are scheduled.
    pub fn map<T: Sync, R: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
        is_failure: impl Fn(&R) -> bool + Sync,
        max_failures: usize,
    ) -> Result<Vec<R>> {
        // A worker mostly waits for a process, so one worker for each core would leave cores idle.
        let by_default = || 2 * thread::available_parallelism().map_or(1, NonZero::get);
        let count = self.jobs.map_or_else(by_default, |jobs| usize::from(jobs.get()));
        let pool = ThreadPoolBuilder::new().num_threads(count.min(items.len()).max(1)).build()?;
        let failures = AtomicUsize::new(0);
        let wanted = items.iter().take_while(|_| failures.load(Ordering::SeqCst) < max_failures);
        let results = wanted.enumerate().par_bridge().map(|(index, item)| {
            let result = work(item)?;
            if is_failure(&result) {
                failures.fetch_add(1, Ordering::SeqCst);
            }
            Ok((index, result))
        });
        let results: BTreeMap<usize, R> = pool.install(|| results.collect::<Result<_>>())?;
        // More than `max_failures` items may have failed, because several run at once. Keep the results
        // only up to failure number `max_failures`, in the order of `items`.
        let mut kept: Vec<R> = Vec::new();
        let mut kept_failures: usize = 0;
        for result in results.into_values() {
            if kept_failures >= max_failures {
                break;
            }
            if is_failure(&result) {
                kept_failures += 1;
            }
            kept.push(result);
        }
        Ok(kept)
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).context("give a number of seconds above 0")
}
