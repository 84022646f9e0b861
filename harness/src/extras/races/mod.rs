//! Implements `mamtest races`, which finds missing dependencies by building in other orders that the
//! language allows. See `docs/trees.md`.
//!
//! An order is given by a *plan*, which holds some actions back. The *delay* of an action is the
//! number of later actions that may *overtake* it, that is, run before it. A plan does *harm* if its
//! build fails, or gives other files than the serial build. The *serial build* is the one that holds
//! no action back. *Noise* is what differs even between two serial builds.
//!
//! Actions still run one at a time, so each plan gives the same result every time. Once a plan does
//! harm, bisection finds two actions: the *needed* action, whose delay causes the harm, and the first
//! action that causes harm by overtaking the needed one.

mod advice;
mod plan;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

pub use advice::Advice;
use anyhow::{Result, ensure};
use plan::{DelayPlan, Freedom};
use signal_hook::consts::SIGTERM;

use crate::support::implementation::Implementation;
use crate::support::process::Cue;
use crate::support::{progress, text};
use crate::trees::clean_builds::CleanBuilds;
use crate::trees::snapshot::{Noise, Snapshot};
use crate::trees::timeline::{Event, Timeline};
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy};

/// How hard to search for races. The search builds the tree several times, each time with the actions
/// in another order, and these settings decide how many orders it tries.
pub struct Thoroughness {
    /// Whether to build in further orders, until every two actions that the language allows in
    /// either order have run in both orders.
    pub all_pairs: bool,
    pub shuffles: u64,
    pub seed: u64,
}

/// What went wrong in a build with reordered actions: it failed, or it left other files than the
/// build in the Mamfile's own order.
pub enum Harm {
    Failure { ending: String, output: String, action: Option<Event> },
    Files(BTreeSet<PathBuf>),
}

pub struct Race {
    /// The action whose delay makes the build fail or leave different files. It is `None` if the
    /// search could not blame a single action.
    pub needed: Option<Event>,
    /// The action that makes the build go wrong when it runs before `needed`. It is `None` if no such
    /// action is known, for example because a line of the Mamfile has failed and not an action.
    pub reader: Option<Event>,
    pub harm: Harm,
    /// A `prev` line that fixed the race when it was added to the Mamfile in a trial build.
    pub advice: Option<Advice>,
}

pub struct RaceSearch<'a> {
    pub races: Vec<Race>,
    /// The files that differ between two builds in the same, serial order, such as a file with a
    /// timestamp. A difference in these files is no sign of a race.
    pub noise: Noise,
    pub builds: usize,
    /// Warnings for the report about races that this search may have missed.
    pub caveats: Vec<String>,
    pub clean_builds: CleanBuilds,
    /// Whether a second serial build has been made, so that `noise` is known.
    knows_noise: bool,
    tree_copy: &'a TreeCopy<'a>,
    reference: Implementation,
    serial: Snapshot,
    freedom: Freedom,
    /// For each action whose delay has caused a race, the largest delay that does no harm. Later
    /// builds never delay the action more than this, as if the missing `prev` had been added. So
    /// they get past the known race and can reveal further ones.
    max_safe_delays: DelayPlan,
}

impl<'a> RaceSearch<'a> {
    /// Starts a search by making the serial build, with which all other builds are compared.
    pub fn new(tree_copy: &'a TreeCopy<'a>) -> Result<RaceSearch<'a>> {
        let mut search = RaceSearch {
            races: Vec::new(),
            noise: Noise::default(),
            builds: 0,
            clean_builds: CleanBuilds::default(),
            caveats: Vec::new(),
            knows_noise: false,
            tree_copy,
            reference: Implementation::reference()?,
            serial: Snapshot::default(),
            freedom: Freedom::of(Timeline::default()),
            max_safe_delays: DelayPlan::new(),
        };
        let (serial, timeline) = search.build_serially()?;
        ensure!(
            !timeline.actions.is_empty(),
            "the build ran no action, so there is nothing to check: clean the tree first"
        );
        search.caveats.extend(search.clean_builds.caveat());
        search.caveats.extend(search.clean_builds.old_file_caveats(tree_copy));
        search.serial = serial;
        search.freedom = Freedom::of(timeline);
        Ok(search)
    }

    pub fn action_count(&self) -> usize {
        self.freedom.actions.len()
    }

    /// Returns the number of actions that `-j` could run in the background. The search can delay
    /// only these actions.
    pub fn overlapping_count(&self) -> usize {
        self.freedom.holding(|_| true).len()
    }

    pub fn run(&mut self, thoroughness: &Thoroughness) -> Result<()> {
        if self.overlapping_count() == 0 {
            return Ok(());
        }
        let late =
            self.exhaust(&self.freedom.holding(|_| true), "every action as late as possible")?;
        if thoroughness.all_pairs {
            for plan in self.freedom.splits_beyond(&late) {
                self.exhaust(&plan, "some actions late")?;
            }
        }
        for round in 0..thoroughness.shuffles {
            let seed = thoroughness.seed.wrapping_add(round);
            self.exhaust(&self.freedom.shuffled(seed), &format!("shuffled with seed {seed}"))?;
        }
        Ok(())
    }

    /// Builds in the order that `plan` gives, records the race that shows, and repeats with that race
    /// avoided. It stops when the result equals the serial build's, or when no single action is to
    /// blame. Returns the timeline of the last build with `plan` itself.
    fn exhaust(&mut self, plan: &DelayPlan, purpose: &str) -> Result<Timeline> {
        loop {
            let (harm, timeline) = self.try_plan(plan, purpose, None)?;
            let Some(harm) = self.confirm(plan, harm)? else { return Ok(timeline) };
            if let Harm::Failure { output, .. } = &harm {
                progress::say(text::indented(&self.tree_copy.relative(output), "    ").trim_end());
            }
            let race = self.isolate(plan, harm)?;
            let name = |action: &Option<Event>| {
                action
                    .as_ref()
                    .map_or("something".to_owned(), |action| self.tree_copy.relative(&action.name))
            };
            progress::say(&format!("found: {} needs {}", name(&race.reader), name(&race.needed)));
            let is_isolated = race.needed.is_some();
            if is_isolated || self.races.is_empty() {
                self.races.push(race);
            }
            if !is_isolated {
                return Ok(timeline);
            }
        }
    }

    /// Checks that the differing files in `harm` are really caused by the order that `plan` gives.
    /// A file is kept only if it differs again when `plan` is repeated, and is the same in two serial
    /// builds. The second serial build is made now, so that a file which contains the time of day
    /// differs between the two.
    fn confirm(&mut self, plan: &DelayPlan, harm: Option<Harm>) -> Result<Option<Harm>> {
        let Some(Harm::Files(_)) = harm else { return Ok(harm) };
        let disordered = Snapshot::of(&self.tree_copy.root);
        self.learn_noise()?;
        let mut files = self.serial.differences(&disordered, &self.noise);
        if !files.is_empty() {
            match self.try_plan(plan, "the same again", None)?.0 {
                Some(Harm::Files(again)) => files.retain(|file| again.contains(file)),
                other => return Ok(other),
            }
        }
        Ok(if files.is_empty() { None } else { Some(Harm::Files(files)) })
    }

    fn learn_noise(&mut self) -> Result<()> {
        let (again, _) = self.build_serially()?;
        self.noise.learn(&self.serial, &again);
        self.knows_noise = true;
        Ok(())
    }

    /// Looks for a `prev` line that fixes a race. Each candidate line is added to the Mamfile for one
    /// build in the order `plan`. Returns the first line with which that build succeeds and leaves
    /// the same files as the serial build.
    fn find_advice(
        &mut self,
        plan: &DelayPlan,
        needed: &Event,
        reader: Option<&Event>,
        harm: &Harm,
    ) -> Result<Option<Advice>> {
        let failure = if let Harm::Failure { output, .. } = harm { output.as_str() } else { "" };
        for advice in advice::candidates(self.tree_copy, needed, reader, failure) {
            if !self.build(plan, "trying a line", None, Some(&advice))?.0.succeeded() {
                continue;
            }
            let with_advice = Snapshot::of(&self.tree_copy.root);
            let differs = |search: &RaceSearch| {
                let files = search.serial.differences(&with_advice, &search.noise);
                files.iter().any(|file| *file != advice.mamfile)
            };
            if differs(self) && !self.knows_noise {
                self.learn_noise()?;
            }
            if !differs(self) {
                return Ok(Some(advice));
            }
        }
        Ok(None)
    }

    /// Finds the two actions whose order causes `harm`, the failure or difference that `plan` has led
    /// to. Then looks for a `prev` line that fixes this race. It also limits how long later builds may
    /// delay the action that has to come first, so that they do not hit the same race.
    fn isolate(&mut self, plan: &DelayPlan, harm: Harm) -> Result<Race> {
        let Some((index, delay, harm)) = self.find_needed(plan, &harm)? else {
            return Ok(Race { needed: None, reader: None, harm, advice: None });
        };
        let needed = self.freedom.actions[index].clone();
        let overtakers = self.freedom.overtakers[index].clone();
        let key = needed.key();
        let alone = |delay: usize| DelayPlan::from([(key.clone(), delay)]);
        let Some(harm_alone) = self.harm_like(&alone(delay), &harm)? else {
            // Delaying this action alone does not break the build: other actions must be delayed
            // too. Later builds avoid the race by never delaying this action.
            let reader =
                if let Harm::Failure { action, .. } = &harm { action.clone() } else { None };
            let advice = self.find_advice(plan, &needed, reader.as_ref(), &harm)?;
            self.max_safe_delays.insert(key, 0);
            return Ok(Race { needed: Some(needed), reader, harm, advice });
        };
        // Find the smallest delay that breaks the build. A delay of N lets the first N `overtakers`
        // (the later actions that may run before this one) go first. A delay of one more than their
        // count postpones the action further, until a Mamfile line waits for it.
        let failed = self
            .index_of_failure(&harm_alone)
            .and_then(|failed| overtakers.iter().position(|&other| other == failed));
        let max = delay.min(failed.unwrap_or(overtakers.len()) + 1);
        let (least, harm) = self.least_harmful(max, failed.is_some(), harm_alone, alone)?;
        let is_line = matches!(harm, Harm::Failure { action: None, .. });
        let reader = match overtakers.get(least - 1) {
            Some(&other) if !is_line => Some(self.freedom.actions[other].clone()),
            _ => None,
        };
        let advice = self.find_advice(&alone(usize::MAX), &needed, reader.as_ref(), &harm)?;
        self.max_safe_delays.insert(key, least - 1);
        Ok(Race { needed: Some(needed), reader, harm, advice })
    }

    /// Finds an action whose delay in `plan` causes `harm` (a failure or differing files). Returns the
    /// action's index, its delay, and the harm that was seen while narrowing down to it.
    ///
    /// Builds are expensive, so three groups of suspects are tried, the most likely first:
    ///
    /// 1. The delayed actions that may run after the failed action and that the build's output names.
    /// 2. All delayed actions that may run after the failed action.
    /// 3. All actions that `plan` delays.
    fn find_needed(
        &mut self,
        plan: &DelayPlan,
        harm: &Harm,
    ) -> Result<Option<(usize, usize, Harm)>> {
        let keys: Vec<String> = self.freedom.actions.iter().map(Event::key).collect();
        let delay: Vec<usize> = keys.iter().map(|key| self.delay_in(plan, key)).collect();
        let held: Vec<usize> = (0..keys.len()).filter(|&index| delay[index] > 0).collect();
        let failed = self.index_of_failure(harm);
        let is_overtaken = |index: &usize| {
            failed.is_some_and(|failed| self.freedom.overtakers[*index].contains(&failed))
        };
        let overtaken: Vec<usize> = held.iter().copied().filter(is_overtaken).collect();
        let is_named = |index: &usize| {
            let name = self.freedom.actions[*index].name.rsplit('/').next().unwrap_or_default();
            matches!(harm, Harm::Failure { output, .. } if output.contains(name))
        };
        let mut suspect_groups =
            vec![overtaken.iter().copied().filter(is_named).collect(), overtaken, held];
        suspect_groups.dedup();
        for suspects in
            suspect_groups.into_iter().filter(|suspects: &Vec<usize>| !suspects.is_empty())
        {
            let holding_last = |count: usize| -> DelayPlan {
                suspects[suspects.len() - count..]
                    .iter()
                    .map(|&index| (keys[index].clone(), delay[index]))
                    .collect()
            };
            if let Some(harm) = self.harm_like(&holding_last(suspects.len()), harm)? {
                let (count, harm) =
                    self.least_harmful(suspects.len(), false, harm, holding_last)?;
                let index = suspects[suspects.len() - count];
                return Ok(Some((index, delay[index], harm)));
            }
        }
        Ok(None)
    }

    fn index_of_failure(&self, harm: &Harm) -> Option<usize> {
        let Harm::Failure { action: Some(failed), .. } = harm else { return None };
        let key = failed.key();
        self.freedom.actions.iter().position(|action| action.key() == key)
    }

    /// Returns how many later actions may run before the action `key` under `plan`. If delaying this
    /// action has already caused a race, the number is reduced so that the race does not recur.
    fn delay_in(&self, plan: &DelayPlan, key: &str) -> usize {
        let planned = plan.get(key).copied().unwrap_or(0);
        let safe = self.max_safe_delays.get(key).copied().unwrap_or(usize::MAX);
        planned.min(safe)
    }

    /// Finds by bisection the smallest N from 1 to `max` for which the build in the order `plan_for(N)`
    /// goes wrong. `harm` is what is known to go wrong for `max`. `is_likely_max` says that the answer
    /// is probably `max`, so `max - 1` is tried first.
    fn least_harmful(
        &mut self,
        max: usize,
        is_likely_max: bool,
        mut harm: Harm,
        plan_for: impl Fn(usize) -> DelayPlan,
    ) -> Result<(usize, Harm)> {
        let mut harmless = 0;
        let mut harmful = max;
        while harmful - harmless > 1 {
            let next =
                if is_likely_max && harmful == max { max - 1 } else { harmless.midpoint(harmful) };
            match self.harm_like(&plan_for(next), &harm)? {
                Some(found) => {
                    harmful = next;
                    harm = found;
                }
                None => harmless = next,
            }
        }
        Ok((harmful, harm))
    }

    /// Builds in the order `plan` to see whether the problem `known` occurs again, and returns what
    /// went wrong. A failed build is always returned. A file that differs from the serial build is
    /// returned only if it is among the differing files of `known`.
    fn harm_like(&mut self, plan: &DelayPlan, known: &Harm) -> Result<Option<Harm>> {
        let witness = if let Harm::Failure { action, .. } = known { action.as_ref() } else { None };
        let harm = self.try_plan(plan, "narrowing down", witness)?.0;
        Ok(match (harm, known) {
            (Some(Harm::Files(files)), Harm::Files(known)) => {
                Some(&files & known).filter(|both| !both.is_empty()).map(Harm::Files)
            }
            // The search is for the cause of a failed build, and this build has succeeded. Its
            // differing files vary by themselves or belong to another race, which is found later.
            (Some(Harm::Files(_)), Harm::Failure { .. }) => None,
            (harm, _) => harm,
        })
    }

    /// Builds in the order `plan`, and compares the result with the serial build. `witness` is an
    /// action that failed in an earlier build. If it succeeds now, that failure has not recurred, so
    /// the build is stopped at once and no harm is reported.
    fn try_plan(
        &mut self,
        plan: &DelayPlan,
        purpose: &str,
        witness: Option<&Event>,
    ) -> Result<(Option<Harm>, Timeline)> {
        let stop =
            witness.map(|witness| stop_after(witness.key(), self.tree_copy.scratch_path("trace")));
        let (built, timeline) = self.build(plan, purpose, stop, None)?;
        let harm = if witness.is_some_and(|witness| timeline.has_succeeded(&witness.key())) {
            None
        } else if built.succeeded() {
            let files = self.serial.differences(&Snapshot::of(&self.tree_copy.root), &self.noise);
            if files.is_empty() { None } else { Some(Harm::Files(files)) }
        } else {
            // Blame the failed action that ended first. Any other action either failed later, or
            // failed only because the blamed action was part of its recursive run.
            let failed = timeline.actions.iter().filter(|action| action.details.status != 0);
            let action = failed
                .min_by_key(|action| action.end())
                .filter(|action| !timeline.starts_runs(action))
                .cloned();
            Some(Harm::Failure { ending: built.ending(), output: built.last_lines(), action })
        };
        Ok((harm, timeline))
    }

    fn build_serially(&mut self) -> Result<(Snapshot, Timeline)> {
        let (built, timeline) = self.build(&DelayPlan::new(), "serial", None, None)?;
        self.tree_copy.require_success(&built, "nothing to compare with")?;
        Ok((Snapshot::of(&self.tree_copy.root), timeline))
    }

    fn build(
        &mut self,
        plan: &DelayPlan,
        purpose: &str,
        stop: Option<Cue>,
        advice: Option<&Advice>,
    ) -> Result<(Built, Timeline)> {
        self.builds += 1;
        progress::say(&format!("build {}: {purpose}", self.builds));
        let plan_file = self.tree_copy.scratch_path("plan");
        let trace_file = self.tree_copy.scratch_path("trace");
        let lines = plan.keys().map(|key| format!("{} {key}\n", self.delay_in(plan, key)));
        fs::write(&plan_file, lines.collect::<String>())?;
        fs::write(&trace_file, "")?;
        self.tree_copy.clear()?;
        let mut listing = self.tree_copy.listing(true)?;
        if let Some(advice) = advice {
            listing.replace(&advice.mamfile, advice.applied_in(&self.tree_copy.original)?);
        }
        listing.write()?;
        let variables = vec![
            ("MAMAKE_SCHEDULE", plan_file.into()),
            ("MAMAKE_TRACE", trace_file.clone().into()),
        ];
        let built = self.clean_builds.build(
            self.tree_copy,
            &self.reference,
            CommandAdditions { variables, stop, ..CommandAdditions::default() },
        )?;
        Ok((built, Timeline::read(&trace_file)?))
    }
}

/// Returns a `Cue` (a condition and a signal to send when it holds) that stops the build with SIGTERM
/// as soon as the file `trace` shows that `action` has succeeded.
fn stop_after(action: String, trace: PathBuf) -> Cue {
    let mut size_seen = 0;
    let is_due = move || {
        let size = trace.metadata().map_or(0, |file| file.len());
        let has_changed = size != size_seen;
        size_seen = size;
        has_changed && Timeline::read(&trace).is_ok_and(|so_far| so_far.has_succeeded(&action))
    };
    Cue { is_due: Box::new(is_due), signal: SIGTERM, whole_group: true }
}
