//! The list of the built-in workloads. `docs/performance.md` describes each.

use anyhow::{Result, bail, ensure};

use super::project::Project;
use super::{ksh_shape, shapes};
use crate::support::scope::Edition;

/// The ratio of a workload's large size to its small size.
const GROWTH: usize = 10;

pub struct Workload {
    pub name: &'static str,
    /// Each workload is generated at a small and at a large size, and this is the large one. It is
    /// chosen so that the original `mamake` takes some tens of milliseconds, or some hundreds if the
    /// workload starts many shells.
    large_size: usize,
    pub generate: fn(usize) -> Project,
    /// The first edition that has all the features that the workload uses.
    since: Edition,
}

/// Defines a workload that runs under every edition.
const fn always(name: &'static str, large_size: usize, generate: fn(usize) -> Project) -> Workload {
    Workload { name, large_size, generate, since: Edition::July2024 }
}

/// Defines a workload that needs the edition of December 2024. Such a workload uses `-j`, `incl` or a
/// reference that runs shell code, such as `%{NAME|SCRIPT}`.
const fn modern(name: &'static str, large_size: usize, generate: fn(usize) -> Project) -> Workload {
    Workload { name, large_size, generate, since: Edition::December2024 }
}

pub static WORKLOADS: [Workload; 27] = [
    always("rules", 30_000, shapes::rules),
    always("up-to-date", 5_000, shapes::up_to_date),
    always("prerequisites", 20_000, shapes::prerequisites),
    always("prev-lines", 200_000, shapes::prev_lines),
    always("variables", 30_000, shapes::variables),
    always("lines", 250_000, shapes::lines),
    always("long-lines", 4_000, shapes::long_lines),
    always("long-value", 2_000_000, shapes::long_value),
    always("long-action", 100_000, shapes::long_action),
    always("printed-actions", 10_000, shapes::printed_actions),
    always("nesting", 900, shapes::nesting),
    always("loops", 8_000, shapes::loops),
    modern("includes", 3_000, shapes::includes),
    always("viewpath", 4_000, shapes::viewpath),
    always("libraries", 1_000, shapes::libraries),
    always("leaves", 1_000, shapes::leaves),
    always("arguments", 3_000, shapes::arguments),
    modern("scripts", 100, shapes::scripts),
    modern("script-output", 4_000_000, shapes::script_output),
    always("actions", 200, shapes::actions),
    // This size is kept small because, with 100 jobs, the original hangs in three runs out of four on
    // a loaded machine.
    modern("short-jobs", 60, shapes::short_jobs),
    modern("jobs-among-rules", 20_000, shapes::jobs_among_rules),
    modern("up-to-date-jobs", 5_000, shapes::up_to_date_under_jobs),
    modern("job-output", 4_000_000, shapes::job_output),
    modern("waits", 300, shapes::waits),
    always("ksh-clean", ksh_shape::FULL_SIZE, ksh_shape::clean),
    always("ksh-built", ksh_shape::FULL_SIZE, ksh_shape::built),
];

impl Workload {
    pub fn sizes(&self) -> [usize; 2] {
        [self.large_size / GROWTH, self.large_size]
    }

    pub fn named(name: &str) -> Result<&'static Workload> {
        let Some(workload) = WORKLOADS.iter().find(|workload| workload.name == name) else {
            let names: Vec<&str> = WORKLOADS.iter().map(|workload| workload.name).collect();
            bail!("unknown workload '{name}': choose from {}", names.join(", "));
        };
        Ok(workload)
    }

    /// Returns the workloads in `names`. If `names` is empty, it returns all that `edition` can run.
    pub(super) fn chosen(names: &[String], edition: Edition) -> Result<Vec<&'static Workload>> {
        for name in names {
            let since = Workload::named(name)?.since;
            ensure!(since <= edition, "the workload {name} needs edition {since}");
        }
        let is_wanted = |workload: &&Workload| {
            workload.since <= edition
                && (names.is_empty() || names.iter().any(|name| name == workload.name))
        };
        Ok(WORKLOADS.iter().filter(is_wanted).collect())
    }
}
