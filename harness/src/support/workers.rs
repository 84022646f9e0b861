//! Spreads independent work over threads.

use std::num::NonZero;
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
}

impl Workers {
    /// The results in the order of `items`, or an error as soon as there is one.
    pub fn map<T: Sync, R: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync + Send,
    ) -> Result<Vec<R>> {
        // A worker mostly waits for a process, so one for each core would leave cores idle.
        let by_default = || 2 * thread::available_parallelism().map_or(1, NonZero::get);
        let count = self.jobs.map_or_else(by_default, |jobs| usize::from(jobs.get()));
        let pool = ThreadPoolBuilder::new().num_threads(count.min(items.len()).max(1)).build()?;
        pool.install(|| items.par_iter().with_max_len(1).map(work).collect())
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).context("give a number of seconds above 0")
}
