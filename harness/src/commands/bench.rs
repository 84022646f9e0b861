//! The command `mamtest bench`, which times implementations on a tree or on the built-in workloads.

use std::ffi::OsStr;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use askama::Template;
use bstr::ByteSlice;
use clap::{Args, ValueEnum};

use super::output::{Conclusion, print};
use crate::support::implementation::Implementation;
use crate::support::saving::{self, FileKind};
use crate::trees::bench::Timing;
use crate::trees::bench::measurement::{Contestant, check_job_count};
use crate::trees::bench::replays::Replays;
use crate::trees::bench::report::BenchReport;
use crate::trees::bench::workloads::report::WorkloadReport;
use crate::trees::bench::workloads::runner::WorkloadSettings;
use crate::trees::replay::folder::RecordingFolder;
use crate::trees::replay::setup;
use crate::trees::tree_copy::{TreeCopy, TreeOptions};

#[derive(Args, Debug)]
pub struct BenchArgs {
    /// The tree whose builds are timed. It is copied, and never changed [default: the built-in
    /// workloads]
    dir: Option<PathBuf>,
    #[command(flatten)]
    tree: TreeOptions,
    /// An implementation to time and compare with the reference; may be repeated
    #[arg(long = "impl", value_name = "EXE")]
    implementations: Vec<PathBuf>,
    /// Compare with this executable instead of the reference, for example a build of your last commit
    #[arg(long, value_name = "EXE")]
    baseline: Option<PathBuf>,
    /// Exit with status 1 if an implementation exceeds R times the baseline's elapsed time, CPU time
    /// or peak memory. The CPU time is the implementation's own, without that of its actions
    #[arg(long, value_name = "R", value_parser = parse_limit)]
    fail_above: Option<f64>,
    /// Without DIR, run only this built-in workload; may be repeated
    #[arg(long = "workload", value_name = "NAME", conflicts_with = "dir")]
    workloads: Vec<String>,
    /// A second tree to compare with DIR, such as a copy with a changed Mamfile. The builds of the
    /// two trees alternate
    #[arg(long, value_name = "DIR", requires = "dir")]
    against: Option<PathBuf>,
    /// The number of parallel jobs to assume when the report predicts how much time it would save to
    /// halve an action's duration, or to remove a wait for an action
    #[arg(long, value_name = "N", default_value = "8", requires = "dir")]
    slots: NonZero<usize>,
    /// The job counts (-j) at which to time a clean build [default: 1, and the number of cores]
    #[arg(long, short, value_name = "N,...", value_delimiter = ',', requires = "dir")]
    jobs: Vec<NonZero<u16>>,
    /// The number of rounds in which each build is timed
    #[arg(long, value_name = "N", default_value = "3")]
    runs: NonZero<usize>,
    /// The file to touch before timing an incremental build, relative to DIR [default: a source file
    /// that a Mamfile names]
    #[arg(long, value_name = "FILE", requires = "dir")]
    touch: Option<PathBuf>,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: BenchFormat,
    /// Also write the HTML report, with its timeline, to this file
    #[arg(long, value_name = "FILE", requires = "dir")]
    html: Option<PathBuf>,
    /// Time replays instead of real builds. A replay reproduces the actions from the recording in
    /// this folder. If the folder has no matching recording, one real build is recorded first
    #[arg(long, value_name = "FOLDER", requires = "dir")]
    replay: Option<PathBuf>,
    /// In a replay, each action takes its recorded time multiplied by FACTOR. With 0, actions do not
    /// wait at all
    #[arg(long, value_name = "FACTOR", default_value = "0.1", requires = "replay", value_parser = parse_scale)]
    scale: f64,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum BenchFormat {
    Text,
    Json,
    Html,
}

const HTML_REPORT: FileKind = FileKind {
    name: "a page that mamtest bench wrote",
    matches: |head| head.contains_str("<title>MAM build times</title>"),
};

impl BenchArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let implementations = self.contestants()?;
        ensure!(
            self.fail_above.is_none() || implementations.len() > 1 || self.against.is_some(),
            "--fail-above has nothing to compare: add --impl"
        );
        match &self.dir {
            Some(dir) => self.time_tree(dir, &implementations),
            None => self.time_workloads(&implementations),
        }
    }

    /// Returns the implementations to time, with the baseline first.
    fn contestants(&self) -> Result<Vec<Implementation>> {
        let baseline = Implementation::named(self.baseline.as_deref())?;
        let mut implementations = Implementation::all_named(&self.implementations)?;
        if self.baseline.is_none() {
            implementations.retain(|implementation| !implementation.is_reference());
        }
        implementations.insert(0, baseline);
        Ok(implementations)
    }

    fn time_workloads(&self, implementations: &[Implementation]) -> Result<Conclusion> {
        ensure!(self.tree.command.is_empty(), "a build command needs a tree: name its folder");
        ensure!(!matches!(self.format, BenchFormat::Html), "the HTML report needs a tree");
        let settings = WorkloadSettings {
            edition: self.tree.edition.unwrap_or_default(),
            rounds: self.runs.get(),
            limit: self.fail_above,
            timeout: self.tree.timeout,
        };
        let report = WorkloadReport::measure(&self.workloads, implementations, &settings)?;
        let printed = match self.format {
            BenchFormat::Json => serde_json::to_string_pretty(&report)? + "\n",
            _ => report.to_text()?,
        };
        print(printed.as_bytes())?;
        Ok(Conclusion::difference_if(report.has_failure() || report.is_above_limit()))
    }

    fn time_tree(&self, dir: &Path, implementations: &[Implementation]) -> Result<Conclusion> {
        if let Some(word) = self.tree.command.iter().find(|word| is_job_option(word)) {
            bail!(
                "the command has {}: take that out, and name the job counts with --jobs",
                word.display()
            );
        }
        let mut job_counts: Vec<usize> =
            self.jobs.iter().map(|jobs| usize::from(jobs.get())).collect();
        if job_counts.is_empty() {
            job_counts = vec![1, thread::available_parallelism().map_or(1, NonZero::get)];
        }
        if let Some(file) = &self.html {
            saving::check(file, HTML_REPORT)?;
        }
        let trees = [dir].into_iter().chain(self.against.as_deref());
        let mut tree_copies: Vec<TreeCopy> =
            trees.map(|dir| TreeCopy::new(dir, &self.tree)).collect::<Result<_>>()?;
        if self.replay.is_some() {
            for tree_copy in &mut tree_copies {
                let jobs = setup::take_job_count(&mut tree_copy.command);
                check_job_count(jobs.unwrap_or(1), 1)?;
            }
        }
        let contestants = tree_copies.iter().flat_map(|tree_copy| {
            implementations
                .iter()
                .map(move |implementation| Contestant { tree_copy, implementation })
        });
        let touched = self.touch.clone();
        let slots = self.slots.get();
        let min_jobs = job_counts.iter().copied().min().unwrap_or(1);
        let mut timing = Timing::new(contestants.collect(), job_counts, touched, slots)?;
        timing.limit = self.fail_above;
        timing.measures_runs = self.baseline.is_some() || self.fail_above.is_some();
        let folder = self.replay.as_deref().map(RecordingFolder::open).transpose()?;
        if let Some(folder) = &folder {
            timing.replays = Some(Replays::open(&tree_copies, folder, self.scale, min_jobs)?);
        }
        timing.run(self.runs.get())?;
        let report = BenchReport::of(&timing);
        let printed = match self.format {
            BenchFormat::Text => report.to_text()?,
            BenchFormat::Json => serde_json::to_string_pretty(&report)? + "\n",
            BenchFormat::Html => report.render()?,
        };
        print(printed.as_bytes())?;
        if let Some(file) = &self.html {
            saving::save(file, report.render()?.as_bytes(), HTML_REPORT)?;
        }
        Ok(Conclusion::difference_if(report.has_failure() || report.is_above_limit()))
    }
}

fn parse_scale(text: &str) -> Result<f64> {
    let scale = text.parse().ok().filter(|scale| (0.0..=1000.0).contains(scale));
    scale.context("give a number from 0 to 1000")
}

fn parse_limit(text: &str) -> Result<f64> {
    let limit = text.parse().ok().filter(|limit: &f64| limit.is_finite() && *limit > 0.0);
    limit.context("give a ratio above 0, such as 1.5")
}

/// Whether `word` is a `-j` option other than `-j1`. `check_job_count` would also detect such an
/// option in the build command, but only after a build that may take minutes.
fn is_job_option(word: &OsStr) -> bool {
    let count = word.as_encoded_bytes().strip_prefix(b"-j");
    count.is_some_and(|count| count.iter().all(u8::is_ascii_digit) && count != b"1")
}
