//! Times the builds of a tree, with the implementations, or two trees, taking turns. See `docs/performance.md`.

mod action_times;
mod contrast;
mod figures;
mod forecast;
mod limit;
pub mod measurement;
mod presentation;
pub mod replays;
pub mod report;
mod usage;
pub mod workloads;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use action_times::ActionTimes;
use anyhow::{Context, Result, ensure};
use figures::TimedBuild;
use forecast::Forecast;
use limit::Excess;
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use measurement::{Contestant, Measurement, Work, WrongBuild, check_job_count};
use replays::Replays;
use usage::SlotUsage;
use walkdir::WalkDir;

use crate::support::process::ResourceUse;
use crate::support::{cleanup, progress, text};
use crate::trees::clean_builds::CleanBuilds;
use crate::trees::run_cost::OwnCost;
use crate::trees::timeline::Timeline;
use crate::trees::tree_copy::CommandAdditions;

/// They are quick, and so noisy.
const IDLE_BUILDS_IN_A_ROUND: usize = 5;

/// The original hangs now and then under `-j`, so such a build is tried up to so many times.
const MAX_TRIES: usize = 5;

/// All builds of one kind by one contestant.
pub struct Series<'a> {
    pub work: Work,
    pub contestant: Contestant<'a>,
    pub builds: Vec<TimedBuild>,
    /// How a build went wrong. That build is not timed, and ends the series.
    pub failure: Option<String>,
    /// How many builds hung, and were tried again.
    pub hangs: usize,
}

pub struct Timing<'a> {
    /// By tree, and then by implementation, of which the baseline is the first.
    pub contestants: Vec<Contestant<'a>>,
    job_counts: Vec<usize>,
    pub touched: Option<PathBuf>,
    /// By kind of work, and then by contestant.
    pub series: Vec<Series<'a>>,
    /// If the builds are replayed, and not real.
    pub replays: Option<Replays<'a>>,
    /// The value of `--fail-above`.
    pub limit: Option<f64>,
    /// Whether real builds measure each implementation apart from its actions, as replays always do.
    pub measures_runs: bool,
    /// These come from the first contestant's last traced clean builds: the usage at the highest
    /// job count, and the other two at the lowest.
    pub usage: Option<SlotUsage>,
    pub forecast: Option<Forecast>,
    pub action_times: Option<ActionTimes>,
    forecast_slots: usize,
    /// By the baseline, in the copy of each tree.
    files_after_build: HashMap<&'a Path, usize>,
    /// For the copy of each tree.
    clean_builds: BTreeMap<&'a Path, CleanBuilds>,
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
                failure: None,
                hangs: 0,
            })
        });
        let (series, files_after_build) = (series.collect(), HashMap::new());
        Ok(Timing {
            contestants,
            job_counts,
            touched,
            series,
            replays: None,
            limit: None,
            measures_runs: false,
            action_times: None,
            usage: None,
            forecast: None,
            forecast_slots,
            files_after_build,
            clean_builds: BTreeMap::new(),
            hides_output: false,
            round: 0,
        })
    }

    pub fn run(&mut self, rounds: usize) -> Result<()> {
        for round in 0..rounds.max(limit::MAX_ROUNDS) {
            if round < rounds {
                progress::say(&format!("round {} of {rounds}", round + 1));
            } else if self.is_undecided() {
                progress::say(&format!("round {}, since a cost may be above the limit", round + 1));
            } else {
                break;
            }
            self.round = round;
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

    /// Sentences about the targets that the clean builds did not have to make.
    pub fn caveats(&self) -> Vec<String> {
        self.clean_builds.values().filter_map(CleanBuilds::caveat).collect()
    }

    /// Where the series at `index` is above the limit, in comparison with the baseline's.
    fn excesses(&self, index: usize) -> Vec<Excess> {
        let baseline = index - index % self.contestants.len();
        match self.limit {
            Some(limit) if index != baseline => {
                limit::excesses(&self.series[index].builds, &self.series[baseline].builds, limit)
            }
            _ => Vec::new(),
        }
    }

    /// One failure decides the outcome, so a real build is not repeated to judge further suspects.
    fn is_undecided(&self) -> bool {
        let excesses: Vec<Excess> =
            (0..self.series.len()).flat_map(|index| self.excesses(index)).collect();
        limit::is_undecided(&excesses) && self.series.iter().all(|series| series.failure.is_none())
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
            let has_succeeded = self.time(Work::Clean { jobs }, turn)?;
            if has_succeeded && self.replays.is_none() && !self.shelf(turn).exists() {
                fs::rename(&tree_copy.root, self.shelf(turn))?;
            }
        }
        // A replay brings its copy back to the state that it needs.
        if self.replays.is_none() {
            tree_copy.clear()?;
        }
        Ok(())
    }

    /// In the tree of the round's first clean build that has succeeded, if there is one.
    fn build_again(&mut self, work: Work, turn: usize) -> Result<()> {
        let mut own_series = self.series.iter().skip(turn).step_by(self.contestants.len());
        let is_of_this_round = |build: &TimedBuild| build.round == self.round;
        if !own_series
            .any(|series| series.work.is_clean() && series.builds.iter().any(is_of_this_round))
        {
            return Ok(());
        }
        if self.replays.is_some() {
            return self.time(work, turn).map(drop);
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
        let first_of_this_work = self.series.iter().position(|series| series.work == work);
        let index = first_of_this_work.map(|first| first + turn);
        let Some(index) = index.filter(|&index| self.series[index].failure.is_none()) else {
            return Ok(false);
        };
        let Contestant { tree_copy, implementation } = self.contestants[turn];
        let trace = tree_copy.scratch_path("trace");
        let is_traced = implementation.is_reference() && self.needs_trace(work);
        let mut tries = 0;
        let measurement = loop {
            tries += 1;
            let may_retry = work.jobs() > 1 && tries < MAX_TRIES;
            let wrong = match self.try_once(turn, work, is_traced.then_some(&trace), may_retry)? {
                Ok(measurement) => break measurement,
                Err(wrong) => wrong,
            };
            let failure = tree_copy.relative(&wrong.description);
            let summary = failure.lines().next().unwrap_or_default();
            progress::say(&format!("  {} {summary}", implementation.label));
            if !wrong.has_hung || !may_retry {
                self.series[index].failure = Some(failure);
                return Ok(false);
            }
            self.series[index].hangs += 1;
        };
        if let Work::Clean { jobs } = work {
            let seconds = measurement.cost.elapsed.as_secs_f64();
            progress::say(&format!("  {}, -j{jobs}: {seconds:.2} s", implementation.label));
            if is_traced && turn == 0 {
                self.study(&Timeline::read(&trace)?, jobs, measurement.cost);
            }
        }
        self.series[index].builds.push(TimedBuild { round: self.round, measurement });
        Ok(true)
    }

    fn try_once(
        &mut self,
        turn: usize,
        work: Work,
        trace: Option<&Path>,
        may_retry: bool,
    ) -> Result<Result<Measurement, WrongBuild>> {
        let mut variables: Vec<(&'static str, OsString)> = Vec::new();
        if let Some(trace) = trace {
            fs::write(trace, "")?;
            variables.push(("MAMAKE_TRACE", trace.into()));
        }
        let contestant = self.contestants[turn];
        match &mut self.replays {
            Some(replays) => {
                replays.measure(turn, contestant, work, self.touched.as_deref(), variables)
            }
            None => self.measure(turn, work, variables, trace, may_retry),
        }
    }

    /// Whether the reference is to write a trace. It does so in both trees, at the same cost.
    fn needs_trace(&self, work: Work) -> bool {
        if self.replays.is_some() {
            // A replay is short enough for that cost to show, but not in a median.
            return work.is_clean() && self.round == 0;
        }
        work.is_clean() || self.hides_output
    }

    /// Makes a real build. The inner error tells how it went wrong.
    fn measure(
        &mut self,
        turn: usize,
        work: Work,
        variables: Vec<(&'static str, OsString)>,
        trace: Option<&Path>,
        may_retry: bool,
    ) -> Result<Result<Measurement, WrongBuild>> {
        let Contestant { tree_copy, implementation } = self.contestants[turn];
        let jobs = work.jobs();
        let count_files = || WalkDir::new(&tree_copy.root).into_iter().count();
        let mut files_before = 0;
        if work.is_clean() {
            tree_copy.lay_out_afresh()?;
            files_before = count_files();
        }
        let extras = CommandAdditions {
            jobs: Some(jobs),
            variables,
            measures_runs: self.measures_runs,
            expects_hang: may_retry,
            ..CommandAdditions::default()
        };
        let built = if work.is_clean() {
            let builds = self.clean_builds.entry(&tree_copy.root).or_default();
            builds.build(tree_copy, implementation, extras)?
        } else {
            tree_copy.build(implementation, extras)?
        };
        let highest = tree_copy.relay.invocations().iter().map(|run| run.jobs).max();
        check_job_count(highest.unwrap_or(jobs), jobs)?;
        if !built.succeeded() {
            return Ok(Err(WrongBuild::failed(&built.ending(), &built)));
        }
        let timeline = trace.map(Timeline::read).transpose()?;
        if work.is_clean() {
            let files = count_files();
            let due = self.files_after_build.entry(&tree_copy.root).or_default();
            let baseline = self.contestants[0].implementation;
            if std::ptr::eq(implementation, baseline) {
                let has_built = match &timeline {
                    Some(timeline) => !timeline.actions.is_empty(),
                    None => built.action_count() > 0 || files > files_before,
                };
                ensure!(
                    has_built,
                    "the build ran no action, so it is no clean one: clean the tree first"
                );
                self.hides_output |= built.action_count() == 0;
                *due = files;
            } else if let missing @ 1.. = due.saturating_sub(files) {
                return Ok(Err(WrongBuild::new(format!(
                    "claimed success, but left {missing} files fewer than {}",
                    baseline.role()
                ))));
            }
        }
        let actions = if self.hides_output {
            timeline.map(|timeline| timeline.actions.len())
        } else {
            Some(built.action_count())
        };
        // A deviation may save a few actions, but a gate must not take skipped work for speed.
        if self.limit.is_some()
            && let Some((ran, due)) = actions.zip(self.actions_of_baseline(turn, work))
            && 2 * ran < due
        {
            let baseline = self.contestants[0].implementation.role();
            let description = format!("ran {ran} actions, where {baseline} ran {due}");
            return Ok(Err(WrongBuild::new(description)));
        }
        let own_cost = OwnCost::total(tree_copy.relay.costs().iter().filter_map(|run| run.own));
        Ok(Ok(Measurement { cost: built.finished.cost, actions, own_cost, best_time: None }))
    }

    /// In its last build of this kind in the same tree as the contestant at `turn`.
    fn actions_of_baseline(&self, turn: usize, work: Work) -> Option<usize> {
        let root = &self.contestants[turn].tree_copy.root;
        let is_wanted =
            |series: &&Series| series.work == work && series.contestant.tree_copy.root == *root;
        self.series.iter().find(is_wanted)?.builds.last()?.measurement.actions
    }

    /// Takes a clean build of the first contestant.
    fn study(&mut self, timeline: &Timeline, jobs: usize, cost: ResourceUse) {
        let tree_copy = self.contestants[0].tree_copy;
        let relative = |text: &str| tree_copy.relative(text);
        if self.job_counts.first() == Some(&jobs) {
            self.forecast = Some(Forecast::of(timeline, jobs, cost, self.forecast_slots, relative));
            self.action_times = match &self.replays {
                Some(replays) => replays.action_times(),
                None => Some(ActionTimes::of_timeline(timeline, relative)),
            };
        }
        if self.job_counts.last() == Some(&jobs) {
            self.usage = Some(SlotUsage::of(timeline, jobs, relative));
        }
    }
}

/// In the next second, since the original tells no finer ages apart.
fn touch(file: &Path) -> Result<()> {
    let into_second = SystemTime::now().duration_since(UNIX_EPOCH)?.subsec_nanos();
    thread::sleep(Duration::from_millis(1020) - Duration::from_nanos(into_second.into()));
    Ok(set_mtime(file, NewMtime::At(SystemTime::now()), Symlinks::Follow)?)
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
