//! Times the builds of a tree, with the implementations, or two trees, taking turns. See `docs/performance.md`.

mod contrast;
mod forecast;
pub mod report;
mod usage;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use walkdir::WalkDir;

use crate::support::implementation::Implementation;
use crate::support::process::ResourceUse;
use crate::support::{cleanup, progress, text};
use crate::trees::timeline::Timeline;
use crate::trees::tree_copy::{CommandAdditions, TreeCopy};
use forecast::Forecast;
use usage::SlotUsage;

/// They are quick, and so noisy.
const IDLE_BUILDS_IN_A_ROUND: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Clean { jobs: usize },
    NothingToDo,
    Touched,
}

impl Work {
    pub fn jobs(self) -> usize {
        if let Work::Clean { jobs } = self { jobs } else { 1 }
    }
}

#[derive(Clone, Copy)]
pub struct Contestant<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub implementation: &'a Implementation,
}

/// All builds of one kind by one contestant.
pub struct Series<'a> {
    pub work: Work,
    pub contestant: Contestant<'a>,
    pub builds: Vec<TimedBuild>,
    /// Unknown if the command hides the output, but for the reference.
    pub actions: Option<usize>,
    /// How a build went wrong. That build is not timed, and ends the series.
    pub failure: Option<String>,
}

pub struct TimedBuild {
    pub round: usize,
    pub cost: ResourceUse,
}

pub struct Timing<'a> {
    /// By tree, and then by implementation, of which the reference is the first.
    pub contestants: Vec<Contestant<'a>>,
    job_counts: Vec<usize>,
    pub touched: Option<PathBuf>,
    /// By kind of work, and then by contestant.
    pub series: Vec<Series<'a>>,
    /// Of the first contestant's last clean builds, at the highest job count and at the lowest.
    pub usage: Option<SlotUsage>,
    pub forecast: Option<Forecast>,
    forecast_slots: usize,
    /// By the reference, in the copy of each tree.
    files_after_build: HashMap<&'a Path, usize>,
    /// Whether the command sends the output of `mamake` elsewhere, such as to a log.
    hides_output: bool,
    round: usize,
}

impl<'a> Timing<'a> {
    /// There is at least one contestant.
    pub fn new(
        contestants: Vec<Contestant<'a>>,
        mut job_counts: Vec<usize>,
        touched: Option<PathBuf>,
        forecast_slots: usize,
    ) -> Result<Timing<'a>> {
        job_counts.sort();
        job_counts.dedup();
        let trees: Vec<&Path> =
            contestants.iter().map(|one| one.tree_copy.original.as_path()).collect();
        let touched = match touched {
            Some(file) => {
                trees.iter().rev().try_fold(None, |_, tree| within(tree, &file).map(Some))?
            }
            None => likely_source(trees[0])
                .filter(|file| trees.iter().all(|tree| tree.join(file).is_file())),
        };
        let clean = job_counts.iter().map(|&jobs| Work::Clean { jobs });
        let works = clean.chain([Work::NothingToDo]).chain(touched.as_ref().map(|_| Work::Touched));
        let series = works.flat_map(|work| {
            contestants.iter().map(move |&contestant| Series {
                work,
                contestant,
                builds: Vec::new(),
                actions: None,
                failure: None,
            })
        });
        let (series, files_after_build) = (series.collect(), HashMap::new());
        Ok(Timing {
            contestants,
            job_counts,
            touched,
            series,
            usage: None,
            forecast: None,
            forecast_slots,
            files_after_build,
            hides_output: false,
            round: 0,
        })
    }

    pub fn run(&mut self, rounds: usize) -> Result<()> {
        for round in 0..rounds {
            self.round = round;
            progress::say(&format!("round {} of {rounds}", round + 1));
            for turn in self.turns(round) {
                self.build_clean(turn)?;
            }
            for repetition in 0..IDLE_BUILDS_IN_A_ROUND {
                for turn in self.turns(round + repetition) {
                    self.build_again(Work::NothingToDo, turn)?;
                }
            }
            for turn in self.turns(round) {
                self.build_again(Work::Touched, turn)?;
                if self.shelf(turn).exists() {
                    cleanup::remove_tree(&self.shelf(turn))?;
                }
            }
        }
        Ok(())
    }

    /// The indices of the contestants. Each goes first in turn, so that a drift favours none.
    fn turns(&self, first: usize) -> impl Iterator<Item = usize> + use<> {
        let count = self.contestants.len();
        (0..count).map(move |turn| (turn + first) % count)
    }

    /// Where a contestant's built tree waits, so that quick builds can alternate one by one.
    fn shelf(&self, turn: usize) -> PathBuf {
        self.contestants[turn].tree_copy.scratch_path(&format!("built-{turn}"))
    }

    fn build_clean(&mut self, turn: usize) -> Result<()> {
        let tree_copy = self.contestants[turn].tree_copy;
        for jobs in self.job_counts.clone() {
            if self.time(Work::Clean { jobs }, turn)? && !self.shelf(turn).exists() {
                fs::rename(&tree_copy.root, self.shelf(turn))?;
            }
        }
        tree_copy.clear()
    }

    /// In the tree of the round's first clean build that has succeeded, if there is one.
    fn build_again(&mut self, work: Work, turn: usize) -> Result<()> {
        if !self.shelf(turn).exists() {
            return Ok(());
        }
        let tree_copy = self.contestants[turn].tree_copy;
        fs::rename(self.shelf(turn), &tree_copy.root)?;
        if let Some(file) = self.touched.as_ref().filter(|_| work == Work::Touched) {
            touch(&tree_copy.root.join(file))
                .with_context(|| format!("cannot touch {}", file.display()))?;
        }
        self.time(work, turn)?;
        Ok(fs::rename(&tree_copy.root, self.shelf(turn))?)
    }

    /// Returns whether the build has succeeded. One that has failed before is not tried again.
    fn time(&mut self, work: Work, turn: usize) -> Result<bool> {
        let mut of_this_work = self.series.iter_mut().filter(|series| series.work == work);
        let Some(series) = of_this_work.nth(turn).filter(|series| series.failure.is_none()) else {
            return Ok(false);
        };
        let Contestant { tree_copy, implementation } = series.contestant;
        let (is_clean, jobs) = (matches!(work, Work::Clean { .. }), work.jobs());
        let mut extras = CommandAdditions { jobs: Some(jobs), ..CommandAdditions::default() };
        if is_clean {
            tree_copy.lay_out_afresh()?;
        }
        // Both trees are traced, so that this costs them the same.
        let is_traced = implementation.is_reference() && (is_clean || self.hides_output);
        let trace = tree_copy.scratch_path("trace");
        if is_traced {
            fs::write(&trace, "")?;
            extras.variables.push(("MAMAKE_TRACE", trace.clone().into()));
        }
        let built = tree_copy.build(implementation, extras)?;
        check_job_count(tree_copy, jobs)?;
        if !built.succeeded() {
            progress::say(&format!("  {} {}", implementation.label, built.ending()));
            let failure = format!("{}\n{}", built.ending(), built.last_lines());
            series.failure = Some(tree_copy.relative(&failure));
            return Ok(false);
        }
        let timeline = is_traced.then(|| Timeline::read(&trace)).transpose()?;
        if is_clean {
            let files = WalkDir::new(&tree_copy.root).into_iter().count();
            let due = self.files_after_build.entry(&tree_copy.root).or_default();
            if let Some(timeline) = &timeline {
                ensure!(
                    !timeline.actions.is_empty(),
                    "the build ran no action, so it is no clean one: clean the tree first"
                );
                self.hides_output |= built.action_count() == 0;
                *due = files;
            } else if let missing @ 1.. = due.saturating_sub(files) {
                series.failure = Some(format!(
                    "claimed success, but left {missing} files fewer than the reference"
                ));
                return Ok(false);
            }
            let seconds = built.finished.cost.elapsed.as_secs_f64();
            progress::say(&format!("  {}, -j{jobs}: {seconds:.2} s", implementation.label));
        }
        series.builds.push(TimedBuild { round: self.round, cost: built.finished.cost });
        series.actions = match self.hides_output {
            true => timeline.as_ref().map(|timeline| timeline.actions.len()),
            false => Some(built.action_count()),
        };
        if let Some(timeline) = timeline.filter(|_| is_clean && turn == 0) {
            self.study(&timeline, jobs, built.finished.cost);
        }
        Ok(true)
    }

    /// Takes a clean build of the first contestant.
    fn study(&mut self, timeline: &Timeline, jobs: usize, cost: ResourceUse) {
        let tree_copy = self.contestants[0].tree_copy;
        let relative = |text: &str| tree_copy.relative(text);
        if self.job_counts.first() == Some(&jobs) {
            self.forecast = Some(Forecast::of(timeline, jobs, cost, self.forecast_slots, relative));
        }
        if self.job_counts.last() == Some(&jobs) {
            self.usage = Some(SlotUsage::of(timeline, jobs, relative));
        }
    }
}

/// The report must not name another job count than the last build had. A run below another may
/// have fewer jobs, and so may one of several that a script starts.
fn check_job_count(tree_copy: &TreeCopy, wanted: usize) -> Result<()> {
    let runs = tree_copy.relay.invocations();
    let highest = runs.iter().map(|run| run.jobs).max().unwrap_or(wanted);
    ensure!(
        highest == wanted,
        "the build itself gives mamake -j{highest}, so it cannot be timed at -j{wanted}: \
         take that out, and name the job counts with --jobs"
    );
    Ok(())
}

/// In the next second, since the original tells no finer ages apart.
fn touch(file: &Path) -> Result<()> {
    let into_second = SystemTime::now().duration_since(UNIX_EPOCH)?.subsec_nanos();
    thread::sleep(Duration::from_millis(1020) - Duration::from_nanos(into_second.into()));
    Ok(File::open(file)?.set_modified(SystemTime::now())?)
}

fn within(tree: &Path, file: &Path) -> Result<PathBuf> {
    let real = tree.join(file).canonicalize().with_context(|| {
        format!("cannot find {} in the tree {}", text::path(file), text::path(tree))
    })?;
    ensure!(real.starts_with(tree), "{} is outside the tree", text::path(file));
    Ok(real.strip_prefix(tree)?.to_owned())
}

/// The last file, and by preference C file, whose name stands in a Mamfile.
fn likely_source(tree: &Path) -> Option<PathBuf> {
    let entries = WalkDir::new(tree).sort_by_file_name().into_iter().flatten();
    let files =
        entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path);
    let (mamfiles, others): (Vec<PathBuf>, Vec<PathBuf>) =
        files.partition(|file| file.ends_with("Mamfile"));
    let text = bstr::concat(mamfiles.iter().filter_map(|file| fs::read(file).ok()));
    let words: HashSet<&[u8]> =
        text.split(|byte| byte.is_ascii_whitespace() || *byte == b'/').collect();
    let named = others
        .iter()
        .filter(|file| file.file_name().is_some_and(|name| words.contains(name.as_bytes())));
    let best =
        named.max_by_key(|file| file.extension().is_some_and(|extension| extension == "c"))?;
    best.strip_prefix(tree).ok().map(Path::to_owned)
}
