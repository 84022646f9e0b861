//! `mamtest bench`

use std::ffi::OsStr;
use std::fs;
use std::num::NonZero;
use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result, bail};
use askama::Template;
use clap::{Args, ValueEnum};

use super::output::{Conclusion, check_folder_of, print};
use crate::support::implementation::Implementation;
use crate::trees::bench::Timing;
use crate::trees::bench::measurement::{Contestant, check_job_count};
use crate::trees::bench::replays::Replays;
use crate::trees::bench::report::BenchReport;
use crate::trees::replay::folder::RecordingFolder;
use crate::trees::replay::setup;
use crate::trees::tree_copy::{TreeCopy, TreeOptions};

#[derive(Args, Debug)]
pub struct BenchArgs {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// An executable to time beside the reference; may be repeated
    #[arg(long = "impl", value_name = "EXE")]
    implementations: Vec<PathBuf>,
    /// Another tree to time in turns with DIR, such as the same after a change
    #[arg(long, value_name = "DIR")]
    against: Option<PathBuf>,
    /// The slot count at which to predict what a change would gain
    #[arg(long, value_name = "N", default_value = "8")]
    slots: NonZero<usize>,
    /// The job counts of the clean builds [default: 1, and the number of cores]
    #[arg(long, short, value_name = "N,...", value_delimiter = ',')]
    jobs: Vec<NonZero<u16>>,
    /// How often each build is timed
    #[arg(long, value_name = "N", default_value = "3")]
    runs: NonZero<usize>,
    /// The file to touch, relative to DIR [default: a source that a Mamfile names]
    #[arg(long, value_name = "FILE")]
    touch: Option<PathBuf>,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: BenchFormat,
    /// Also write the HTML report, with its timeline, to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Time replays of the recording in this folder, which one real build fills if need be
    #[arg(long, value_name = "FOLDER")]
    replay: Option<PathBuf>,
    /// In a replay, each action takes its recorded time multiplied by this; 0 for no waiting
    #[arg(long, value_name = "FACTOR", default_value = "0.1", requires = "replay", value_parser = parse_scale)]
    scale: f64,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum BenchFormat {
    Text,
    Json,
    Html,
}

impl BenchArgs {
    pub fn execute(self) -> Result<Conclusion> {
        if let Some(word) = self.tree.command.iter().find(|word| is_job_option(word)) {
            bail!(
                "the command has {}: take that out, and name the job counts with --jobs",
                word.display()
            );
        }
        let mut implementations = Implementation::all_named(&self.implementations)?;
        implementations.retain(|implementation| !implementation.is_reference());
        implementations.insert(0, Implementation::reference()?);
        let mut job_counts: Vec<usize> =
            self.jobs.iter().map(|jobs| usize::from(jobs.get())).collect();
        if job_counts.is_empty() {
            job_counts = vec![1, thread::available_parallelism().map_or(1, NonZero::get)];
        }
        self.html.as_deref().map_or(Ok(()), check_folder_of)?;
        let trees = [&self.dir].into_iter().chain(&self.against);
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
        let (touched, slots) = (self.touch.clone(), self.slots.get());
        let first_jobs = job_counts.iter().copied().min().unwrap_or(1);
        let mut timing = Timing::new(contestants.collect(), job_counts, touched, slots)?;
        let folder = self.replay.as_deref().map(RecordingFolder::open).transpose()?;
        if let Some(folder) = &folder {
            timing.replays = Some(Replays::open(&tree_copies, folder, self.scale, first_jobs)?);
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
            fs::write(file, report.render()?)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(Conclusion::difference_if(report.has_failure()))
    }
}

fn parse_scale(text: &str) -> Result<f64> {
    let scale = text.parse().ok().filter(|scale| (0.0..=1000.0).contains(scale));
    scale.context("give a number from 0 to 1000")
}

/// The builds would show it too, but only after minutes.
fn is_job_option(word: &OsStr) -> bool {
    let count = word.as_encoded_bytes().strip_prefix(b"-j");
    count.is_some_and(|count| count.iter().all(u8::is_ascii_digit) && count != b"1")
}
