//! Times the builds of a tree for `mamtest bench`. See `docs/performance.md`.
//!
//! - A *contestant* is one implementation in one tree. There are two trees with `--against`.
//! - The *baseline* is the first implementation, with which the others are compared.
//! - The *work* is the kind of build: a clean build at some job count, a build with nothing to do, or
//!   a build after touching one file.
//! - A *series* holds all builds of one kind by one contestant.
//! - In each *round*, every contestant does every kind of work. The contestants take turns, so that a
//!   drift in the machine's speed affects them all alike.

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

/// The number of builds with nothing to do that are timed for each implementation and tree in a round.
/// Such builds are short, so the time of a single one is noisy.
const NOTHING_TO_DO_BUILDS_PER_ROUND: usize = 5;

/// The maximum number of attempts at a parallel build that hangs. The original `mamake` sometimes
/// hangs under `-j`.
const MAX_TRIES: usize = 5;

/// All builds of one kind by one contestant, which is one implementation in one tree.
pub struct Series<'a> {
    pub work: Work,
    pub contestant: Contestant<'a>,
    pub builds: Vec<TimedBuild>,
    /// The description of a build that went wrong. That build is not timed, and the series ends with
    /// it.
    pub failure: Option<String>,
    /// The number of builds that hung and were retried.
    pub hangs: usize,
}

/// Runs the rounds of timed builds, and holds their results.
pub struct Timing<'a> {
    /// The contestants, ordered by tree and then by implementation. The first is the baseline.
    pub contestants: Vec<Contestant<'a>>,
    job_counts: Vec<usize>,
    /// The file to touch for `Work::Touched`, relative to the tree.
    pub touched: Option<PathBuf>,
    /// One `Series` for each pair of a kind of build and a contestant (an implementation in a tree).
    /// They are ordered by kind of build, and then by contestant.
    pub series: Vec<Series<'a>>,
    /// With `--replay`, the state of the replays that take the place of real builds.
    pub replays: Option<Replays<'a>>,
    /// The value of `--fail-above`: the highest allowed ratio of an implementation's cost to the
    /// baseline's.
    pub limit: Option<f64>,
    /// Whether a real build also measures the implementation's own cost, without that of its actions.
    /// A replay always measures it.
    pub measures_runs: bool,
    /// How well the job slots were used in the baseline's last traced clean build at the highest job
    /// count.
    pub usage: Option<SlotUsage>,
    /// The predicted build times at other job counts. They are computed from the trace of the
    /// baseline's clean build at the lowest job count. Each new trace replaces them.
    pub forecast: Option<Forecast>,
    /// The times of the actions in the baseline's last traced clean build at the lowest job count.
    pub action_times: Option<ActionTimes>,
    forecast_slots: usize,
    /// The number of files after the baseline's clean build. The key is the root of a tree's copy.
    files_after_build: HashMap<&'a Path, usize>,
    /// For each copy of a tree, the state needed to check that its clean builds really start without
    /// old outputs. The key is the root folder of the copy.
    clean_builds: BTreeMap<&'a Path, CleanBuilds>,
    /// Whether the build command redirects the output of `mamake`, for example to a log. The actions
    /// can then be counted only from the reference's trace.
    hides_output: bool,
    round: usize,
}

impl<'a> Timing<'a> {
    /// Prepares an empty series of builds for each kind of work and each contestant (an implementation
    /// in a tree). `contestants` must not be empty.
    pub fn new(
        contestants: Vec<Contestant<'a>>,
        mut job_counts: Vec<usize>,
        touched: Option<PathBuf>,
        forecast_slots: usize,
    ) -> Result<Timing<'a>> {
        job_counts.sort();
        job_counts.dedup();
        let trees: Vec<&Path> =
            contestants.iter().map(|contestant| contestant.tree_copy.original.as_path()).collect();
        let touched = match touched {
            Some(file) => {
                // Check that the file exists in every tree. The trees are visited in reverse, so that
                // `relative_path` ends up as the path in the first tree.
                let mut relative_path: Option<PathBuf> = None;
                for tree in trees.iter().rev() {
                    relative_path = Some(path_within_tree(tree, &file)?);
                }
                relative_path
            }
            None => likely_source(trees[0])
                .filter(|file| trees.iter().all(|tree| tree.join(file).is_file())),
        };
        let mut works: Vec<Work> = job_counts.iter().map(|&jobs| Work::Clean { jobs }).collect();
        works.push(Work::NothingToDo);
        if touched.is_some() {
            works.push(Work::Touched);
        }
        let mut series: Vec<Series> = Vec::new();
        for work in works {
            for &contestant in &contestants {
                series.push(Series {
                    work,
                    contestant,
                    builds: Vec::new(),
                    failure: None,
                    hangs: 0,
                });
            }
        }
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
            files_after_build: HashMap::new(),
            clean_builds: BTreeMap::new(),
            hides_output: false,
            round: 0,
        })
    }

    /// Runs `rounds` rounds. While it is unclear whether a cost is above the `--fail-above` limit, it
    /// adds rounds, up to `limit::MAX_ROUNDS` in total.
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
            for contestant_index in self.turn_order(round) {
                self.build_clean(contestant_index)?;
            }
            for repetition in 0..NOTHING_TO_DO_BUILDS_PER_ROUND {
                for contestant_index in self.turn_order(round + repetition) {
                    self.build_again(Work::NothingToDo, contestant_index)?;
                }
            }
            for contestant_index in self.turn_order(round) {
                self.build_again(Work::Touched, contestant_index)?;
                if self.parked_tree(contestant_index).exists() {
                    cleanup::remove_tree(&self.parked_tree(contestant_index))?;
                }
            }
        }
        Ok(())
    }

    /// Returns warnings about targets that already existed, so that a clean build did not make them.
    pub fn caveats(&self) -> Vec<String> {
        self.clean_builds.values().filter_map(CleanBuilds::caveat).collect()
    }

    /// Compares the series of builds at `index` with the baseline's series for the same kind of build.
    /// Returns the metrics that exceed the `--fail-above` limit.
    fn excesses(&self, index: usize) -> Vec<Excess> {
        let baseline = index - index % self.contestants.len();
        match self.limit {
            Some(limit) if index != baseline => {
                limit::excesses(&self.series[index].builds, &self.series[baseline].builds, limit)
            }
            _ => Vec::new(),
        }
    }

    /// Whether more rounds are needed to decide `--fail-above`. One failure already decides the exit
    /// status, and real builds are expensive, so no rounds are added after a failure.
    fn is_undecided(&self) -> bool {
        let excesses: Vec<Excess> =
            (0..self.series.len()).flat_map(|index| self.excesses(index)).collect();
        limit::is_undecided(&excesses) && self.series.iter().all(|series| series.failure.is_none())
    }

    /// Returns the order in which the contestants (each implementation in each tree) take their turns:
    /// their indices, rotated by `first`. Callers vary which contestant goes first, so that a drift in
    /// the machine's speed favours none of them.
    fn turn_order(&self, first: usize) -> impl Iterator<Item = usize> + use<> {
        let count = self.contestants.len();
        (0..count).map(move |offset| (offset + first) % count)
    }

    /// Returns the folder to which a contestant's built tree is moved between its builds. All
    /// contestants build at the same path. Moving their trees aside lets them take turns at rebuilds
    /// without another clean build.
    fn parked_tree(&self, contestant_index: usize) -> PathBuf {
        self.contestants[contestant_index]
            .tree_copy
            .scratch_path(&format!("built-{contestant_index}"))
    }

    fn build_clean(&mut self, contestant_index: usize) -> Result<()> {
        let tree_copy = self.contestants[contestant_index].tree_copy;
        for jobs in self.job_counts.clone() {
            let has_succeeded = self.time(Work::Clean { jobs }, contestant_index)?;
            if has_succeeded
                && self.replays.is_none()
                && !self.parked_tree(contestant_index).exists()
            {
                fs::rename(&tree_copy.root, self.parked_tree(contestant_index))?;
            }
        }
        // After real builds, remove the copy of the tree so that the next build starts clean. A
        // replay resets the copy by itself.
        if self.replays.is_none() {
            tree_copy.clear()?;
        }
        Ok(())
    }

    /// Times a rebuild by one contestant. The rebuild uses the tree from that contestant's first
    /// successful clean build of this round. If there was no such build, nothing is done.
    fn build_again(&mut self, work: Work, contestant_index: usize) -> Result<()> {
        let mut own_series =
            self.series.iter().skip(contestant_index).step_by(self.contestants.len());
        let is_of_this_round = |build: &TimedBuild| build.round == self.round;
        let has_built_tree = own_series
            .any(|series| series.work.is_clean() && series.builds.iter().any(is_of_this_round));
        if !has_built_tree {
            return Ok(());
        }
        if self.replays.is_some() {
            return self.time(work, contestant_index).map(drop);
        }
        let tree_copy = self.contestants[contestant_index].tree_copy;
        fs::rename(self.parked_tree(contestant_index), &tree_copy.root)?;
        if work == Work::Touched
            && let Some(file) = &self.touched
        {
            touch(&tree_copy.root.join(file))
                .with_context(|| format!("cannot touch {}", file.display()))?;
        }
        self.time(work, contestant_index)?;
        Ok(fs::rename(&tree_copy.root, self.parked_tree(contestant_index))?)
    }

    /// Times one build, and returns whether it succeeded. The build is added to its series, the list
    /// of this contestant's builds of the same kind. If that series already has a failure, nothing is
    /// built.
    fn time(&mut self, work: Work, contestant_index: usize) -> Result<bool> {
        let first_of_this_work = self.series.iter().position(|series| series.work == work);
        let index = first_of_this_work.map(|first| first + contestant_index);
        let Some(index) = index.filter(|&index| self.series[index].failure.is_none()) else {
            return Ok(false);
        };
        let Contestant { tree_copy, implementation } = self.contestants[contestant_index];
        let trace_file = tree_copy.scratch_path("trace");
        let is_traced = implementation.is_reference() && self.needs_trace(work);
        let trace = if is_traced { Some(trace_file.as_path()) } else { None };
        let mut tries = 0;
        let measurement = loop {
            tries += 1;
            let may_retry = work.jobs() > 1 && tries < MAX_TRIES;
            let wrong = match self.try_once(contestant_index, work, trace, may_retry)? {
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
            if is_traced && contestant_index == 0 {
                self.analyse_trace(&Timeline::read(&trace_file)?, jobs, measurement.cost);
            }
        }
        self.series[index].builds.push(TimedBuild { round: self.round, measurement });
        Ok(true)
    }

    fn try_once(
        &mut self,
        contestant_index: usize,
        work: Work,
        trace: Option<&Path>,
        may_retry: bool,
    ) -> Result<Result<Measurement, WrongBuild>> {
        let mut variables: Vec<(&'static str, OsString)> = Vec::new();
        if let Some(trace) = trace {
            fs::write(trace, "")?;
            variables.push(("MAMAKE_TRACE", trace.into()));
        }
        let contestant = self.contestants[contestant_index];
        match &mut self.replays {
            Some(replays) => replays.measure(
                contestant_index,
                contestant,
                work,
                self.touched.as_deref(),
                variables,
            ),
            None => self.measure(contestant_index, work, variables, trace, may_retry),
        }
    }

    /// Whether the reference must write a trace of this build. With `--against`, two trees are
    /// compared. The answer is the same for both, so that the cost of tracing does not bias the
    /// comparison.
    fn needs_trace(&self, work: Work) -> bool {
        if self.replays.is_some() {
            // A replay is so short that tracing would affect its time. So only the first round is
            // traced, and one slower round does not affect the median.
            return work.is_clean() && self.round == 0;
        }
        work.is_clean() || self.hides_output
    }

    /// Runs and measures one real build. If the build fails or gives a wrong result, the result is
    /// `Ok(Err(..))` with a description.
    fn measure(
        &mut self,
        contestant_index: usize,
        work: Work,
        variables: Vec<(&'static str, OsString)>,
        trace: Option<&Path>,
        may_retry: bool,
    ) -> Result<Result<Measurement, WrongBuild>> {
        let Contestant { tree_copy, implementation } = self.contestants[contestant_index];
        let jobs = work.jobs();
        let count_files = || WalkDir::new(&tree_copy.root).into_iter().count();
        let mut files_before = 0;
        if work.is_clean() {
            tree_copy.make_fresh_copy()?;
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
            let baseline_files = self.files_after_build.entry(&tree_copy.root).or_default();
            let baseline = self.contestants[0].implementation;
            if std::ptr::eq(implementation, baseline) {
                let has_built = match &timeline {
                    Some(timeline) => !timeline.actions.is_empty(),
                    None => built.action_count() > 0 || files > files_before,
                };
                ensure!(
                    has_built,
                    "the build ran no action, so it is not a clean build: clean the tree first"
                );
                self.hides_output |= built.action_count() == 0;
                *baseline_files = files;
            } else if files < *baseline_files {
                let missing = *baseline_files - files;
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
        // An implementation with a known deviation may skip a few actions. But `--fail-above` must not
        // mistake skipped work for speed, so a build that runs fewer than half of the baseline's
        // actions is a failure.
        if self.limit.is_some()
            && let Some(ran) = actions
            && let Some(baseline_ran) = self.actions_of_baseline(contestant_index, work)
            && 2 * ran < baseline_ran
        {
            let baseline = self.contestants[0].implementation.role();
            let description = format!("ran {ran} actions, where {baseline} ran {baseline_ran}");
            return Ok(Err(WrongBuild::new(description)));
        }
        let own_cost = OwnCost::total(tree_copy.relay.costs().iter().filter_map(|run| run.own));
        Ok(Ok(Measurement { cost: built.finished.cost, actions, own_cost, best_time: None }))
    }

    /// Returns the number of actions that the baseline ran in its last build of the kind `work`. If
    /// two trees are timed, it uses the same tree as the contestant at `contestant_index`.
    fn actions_of_baseline(&self, contestant_index: usize, work: Work) -> Option<usize> {
        let root = &self.contestants[contestant_index].tree_copy.root;
        let is_wanted =
            |series: &&Series| series.work == work && series.contestant.tree_copy.root == *root;
        self.series.iter().find(is_wanted)?.builds.last()?.measurement.actions
    }

    /// Sets `forecast`, `action_times` and `usage` from the trace of a clean build by the baseline.
    /// The first two come from the build at the lowest job count, and `usage` from the one at the
    /// highest.
    fn analyse_trace(&mut self, timeline: &Timeline, jobs: usize, cost: ResourceUse) {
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

/// Sleeps until the next second has begun, and then touches `file`. The original `mamake` compares
/// mtimes in whole seconds, so it could miss a touch in the same second as the previous build.
fn touch(file: &Path) -> Result<()> {
    let into_second = SystemTime::now().duration_since(UNIX_EPOCH)?.subsec_nanos();
    thread::sleep(Duration::from_millis(1020) - Duration::from_nanos(into_second.into()));
    Ok(set_mtime(file, NewMtime::At(SystemTime::now()), Symlinks::Follow)?)
}

/// Returns the path of `file` relative to `tree`, with symbolic links resolved. Fails if the file
/// does not exist or lies outside the tree.
fn path_within_tree(tree: &Path, file: &Path) -> Result<PathBuf> {
    let real = tree.join(file).canonicalize().with_context(|| {
        format!("cannot find {} in the tree {}", text::path(file), text::path(tree))
    })?;
    ensure!(real.starts_with(tree), "{} is outside the tree", text::path(file));
    Ok(real.strip_prefix(tree)?.to_owned())
}

/// Chooses the default file to touch among the files whose names occur in a Mamfile. It takes the last
/// C file, or the last file of any kind if there is no C file.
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
