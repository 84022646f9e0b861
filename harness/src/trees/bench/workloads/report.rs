//! Runs the built-in workloads, and reports their results as text or JSON.

use std::fmt::Write;

use anyhow::{Context, Result};
use serde::Serialize;

use super::catalogue::Workload;
use super::runner::{Runner, Runs, WorkloadSettings};
use crate::support::implementation::Implementation;
use crate::support::machine::{self, Machine};
use crate::support::progress::Progress;
use crate::support::scope::Edition;
use crate::support::text;
use crate::trees::bench::figures::{Figures, time};
use crate::trees::bench::limit::{self, Excess};

const HEADINGS: [&str; 6] = ["size", "elapsed", "own CPU", "memory", "ratio", "growth"];

/// With `--fail-above`, an implementation fails if its number of hangs exceeds
/// `HANG_FACTOR * baseline_hangs + HANG_MARGIN`. The limit allows for chance: the hang counts of two
/// builds of the original `mamake` differ by far less.
const HANG_FACTOR: usize = 3;
const HANG_MARGIN: usize = 15;

#[derive(Serialize)]
pub struct WorkloadReport<'a> {
    /// The rows of the report, ordered by workload, then by size, and then by implementation.
    results: Vec<WorkloadRow<'a>>,
    fail_above: Option<f64>,
    /// With `--fail-above`, the implementations that hung far more often than the baseline.
    hanging: Vec<&'a str>,
    edition: Edition,
    /// The arguments of `mamtest` itself.
    arguments: Vec<String>,
    date: String,
    machine: Machine,
}

#[derive(Serialize)]
struct WorkloadRow<'a> {
    workload: &'static str,
    size: usize,
    implementation: &'a str,
    failure: Option<String>,
    hangs: usize,
    excesses: Vec<Excess>,
    /// Each workload runs at a small and a large size. In the result for the large size, this holds
    /// each measurement divided by the same measurement at the small size.
    growth: Option<Growth>,
    #[serde(flatten)]
    figures: Option<Figures>,
}

#[derive(Serialize)]
struct Growth {
    elapsed: f64,
    cpu: f64,
    memory: f64,
}

impl<'a> WorkloadReport<'a> {
    /// Runs the workloads in `names`, or all workloads if it is empty. The first of `implementations`
    /// is the baseline.
    pub fn measure(
        names: &[String],
        implementations: &'a [Implementation],
        settings: &WorkloadSettings,
    ) -> Result<WorkloadReport<'a>> {
        let workloads = Workload::chosen(names, settings.edition)?;
        let progress = Progress::new(workloads.len(), "workloads", false);
        let mut results: Vec<WorkloadRow> = Vec::new();
        for workload in workloads {
            let rows = measure_workload(workload, implementations, settings);
            results.extend(rows.with_context(|| format!("in the workload {}", workload.name))?);
            progress.advance();
        }
        let hangs_of = |index: usize| -> usize {
            results.iter().skip(index).step_by(implementations.len()).map(|row| row.hangs).sum()
        };
        let mut hanging: Vec<&str> = Vec::new();
        for (index, implementation) in implementations.iter().enumerate() {
            if settings.limit.is_some() && hangs_of(index) > HANG_FACTOR * hangs_of(0) + HANG_MARGIN
            {
                hanging.push(&implementation.label);
            }
        }
        Ok(WorkloadReport {
            results,
            hanging,
            fail_above: settings.limit,
            edition: settings.edition,
            arguments: text::paths(std::env::args_os().skip(1)),
            date: machine::date(),
            machine: Machine::describe(),
        })
    }

    pub fn has_failure(&self) -> bool {
        !self.hanging.is_empty() || self.results.iter().any(|row| row.failure.is_some())
    }

    pub fn is_above_limit(&self) -> bool {
        self.results.iter().flat_map(|row| &row.excesses).any(|excess| excess.exceeds_noise)
    }

    pub fn to_text(&self) -> Result<String> {
        let mut out = String::new();
        let widths = self.results.iter().map(|row| row.implementation.chars().count());
        let width = widths.fold("implementation".len(), usize::max);
        let headings = HEADINGS.map(|heading| format!("{heading:>10}")).concat();
        writeln!(out, "{:17}{:width$}{headings}", "workload", "implementation")?;
        for row in &self.results {
            let cells: String = row.cells().iter().map(|cell| format!("{cell:>10}")).collect();
            let line = format!("{:17}{:width$}{cells}", row.workload, row.implementation);
            writeln!(out, "{}", line.trim_end())?;
        }
        out += "\nTimes are medians. A ratio is the elapsed time over the first implementation's, and the\n\
                growth is that over its own at a tenth of the size.\n";
        let mut all_figures = self.results.iter().filter_map(|row| row.figures.as_ref());
        if all_figures.any(|figures| figures.own_cpu_seconds.is_none()) {
            out += "This system cannot tell an implementation from its actions, so the CPU time includes them.\n";
        }
        self.write_hangs(&mut out)?;
        for label in &self.hanging {
            writeln!(out, "FAILED: {label} hung far more often than the baseline.")?;
        }
        let mut excesses: Vec<(String, &Excess)> = Vec::new();
        for row in &self.results {
            let name = format!("{} {}, {}", row.workload, row.size, row.implementation);
            if let Some(failure) = &row.failure {
                let (summary, details) = failure.split_once('\n').unwrap_or((failure, ""));
                write!(out, "FAILED: {name}: {summary}\n{}", text::indented(details, "    "))?;
            }
            excesses.extend(row.excesses.iter().map(|excess| (name.clone(), excess)));
        }
        if let Some(limit) = self.fail_above {
            writeln!(out, "{}", limit::verdict(limit, &excesses, self.has_failure()).join("\n"))?;
        }
        Ok(out)
    }

    fn write_hangs(&self, out: &mut String) -> Result<()> {
        for row in self.results.iter().filter(|row| row.hangs > 0) {
            let ended = row.figures.as_ref().map_or(0, |figures| figures.builds);
            let WorkloadRow { workload, size, implementation, hangs, .. } = row;
            let tries = hangs + ended;
            writeln!(
                out,
                "{workload} {size}, {implementation}: hung in {hangs} of {tries} runs, which were tried again."
            )?;
        }
        Ok(())
    }
}

fn measure_workload<'a>(
    workload: &Workload,
    implementations: &'a [Implementation],
    settings: &WorkloadSettings,
) -> Result<Vec<WorkloadRow<'a>>> {
    let mut rows: Vec<WorkloadRow> = Vec::new();
    // An implementation that fails at the small size is not run at the large size, where it would
    // only take longer to fail.
    let mut is_wanted = vec![true; implementations.len()];
    for size in workload.sizes() {
        let project = (workload.generate)(size);
        let all_runs = Runner::new(&project, settings)?.time_all(implementations, &is_wanted)?;
        let baseline = Figures::of(&all_runs[0].builds).map(|figures| figures.median_seconds);
        for (index, Runs { builds, failure, hangs, excesses }) in all_runs.into_iter().enumerate() {
            let mut figures = Figures::of(&builds);
            if let Some(figures) = &mut figures {
                figures.ratio = baseline.map(|seconds| figures.median_seconds / seconds);
            }
            let smaller = rows.get(index).and_then(|row| row.figures.as_ref());
            let growth =
                figures.as_ref().zip(smaller).map(|(large, small)| Growth::of(large, small));
            is_wanted[index] &= failure.is_none();
            rows.push(WorkloadRow {
                workload: workload.name,
                size,
                implementation: &implementations[index].label,
                failure,
                hangs,
                excesses,
                growth,
                figures,
            });
        }
    }
    Ok(rows)
}

/// Returns the implementation's own CPU time. If that is unknown, returns the CPU time of the whole
/// build.
fn cpu_seconds(figures: &Figures) -> f64 {
    figures.own_cpu_seconds.unwrap_or(figures.cpu_seconds)
}

impl Growth {
    fn of(large: &Figures, small: &Figures) -> Growth {
        Growth {
            elapsed: large.median_seconds / small.median_seconds,
            cpu: cpu_seconds(large) / cpu_seconds(small),
            memory: large.peak_memory_bytes as f64 / small.peak_memory_bytes as f64,
        }
    }
}

impl WorkloadRow<'_> {
    fn cells(&self) -> Vec<String> {
        let (Some(figures), None) = (&self.figures, &self.failure) else {
            let remark = if self.failure.is_some() { "failed" } else { "not run" };
            return vec![self.size.to_string(), remark.to_owned()];
        };
        vec![
            self.size.to_string(),
            time(&figures.median_seconds),
            time(&cpu_seconds(figures)),
            format!("{:.1} MB", figures.peak_memory_bytes as f64 / 1e6),
            figures.ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default(),
            self.growth.as_ref().map(|growth| format!("{:.1}", growth.elapsed)).unwrap_or_default(),
        ]
    }
}
