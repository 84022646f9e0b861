//! Implements `mamtest races`, which finds missing dependencies by building in other orders that the
//! language allows. See `docs/trees.md`.
//!
//! An order is given by a *plan*, which holds some actions back. The *delay* of an action is the
//! number of later actions that may *overtake* it, that is, run before it. A plan does *harm* if its
//! build fails, or gives other files than the serial build. The *serial build* is the one that holds
//! no action back. *Noise* is what differs even between two serial builds.
//!
//! Actions still run one at a time, so each plan gives the same result every time. Once a plan does
//! harm, bisection finds two actions: the *needed* action, which must not be held back, and the first
//! action that must not overtake the needed one.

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

/// Which orders the search tries.
pub struct Thoroughness {
    /// Whether to add plans until every pair of actions that may be swapped has been swapped.
    pub all_pairs: bool,
    pub shuffles: u64,
    pub seed: u64,
}

/// How a build differs from the serial one.
pub enum Harm {
    Failure { ending: String, output: String, action: Option<Event> },
    Files(BTreeSet<PathBuf>),
}

pub struct Race {
    /// The action that must not be held back, or `None` if no single such action was found.
    pub needed: Option<Event>,
    /// The action that must not overtake `needed`. It is `None` if no such action is known, for
    /// example because the failure is in a line of the Mamfile and not in an action.
    pub reader: Option<Event>,
    pub harm: Harm,
    /// A line that has fixed the race in a trial build.
    pub advice: Option<Advice>,
}

pub struct RaceSearch<'a> {
    pub races: Vec<Race>,
    /// The files that differ between serial builds.
    pub noise: Noise,
    pub builds: usize,
    /// Sentences about what was not examined.
    pub caveats: Vec<String>,
    pub clean_builds: CleanBuilds,
    /// Whether a second serial build has been made, so that `noise` is known.
    knows_noise: bool,
    tree_copy: &'a TreeCopy<'a>,
    reference: Implementation,
    serial: Snapshot,
    freedom: Freedom,
    /// The largest harmless delay for each action that has turned out to be `needed` in a race. Later
    /// plans never delay the action more than this, as if the missing `prev` had been added. That
    /// lets them find further races.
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

    /// Returns the number of actions that the language allows to be held back.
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

    /// Finds one race after another. It stops when the build with `plan` gives the same result as the
    /// serial build, or when no single action is to blame. Returns the timeline of the last build
    /// that used the whole plan.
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

    /// Filters out the differences that are not caused by `plan`. A file counts only if it differs
    /// again when the plan is repeated, and does not differ in another serial build. That serial
    /// build is made after the build with `plan`, so that a file which contains the time of day
    /// differs there too.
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

    /// Tries the candidate `prev` lines, and returns the first with which `plan` gives the same files
    /// as a serial build.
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

    /// Finds the pair of actions whose order causes `harm`, the failure or difference that `plan` has
    /// led to. It then looks for a `prev` line that fixes this race. It also caps the delay of the
    /// needed action, so that later builds do not hit the same race.
    fn isolate(&mut self, plan: &DelayPlan, harm: Harm) -> Result<Race> {
        let Some((index, delay, harm)) = self.find_needed(plan, &harm)? else {
            return Ok(Race { needed: None, reader: None, harm, advice: None });
        };
        let needed = self.freedom.actions[index].clone();
        let overtakers = self.freedom.overtakers[index].clone();
        let key = needed.key();
        let alone = |delay: usize| DelayPlan::from([(key.clone(), delay)]);
        let Some(harm_alone) = self.harm_like(&alone(delay), &harm)? else {
            // The harm appears only when several actions are held back together. To avoid the harm,
            // it is enough never to hold this action back.
            let reader =
                if let Harm::Failure { action, .. } = &harm { action.clone() } else { None };
            let advice = self.find_advice(plan, &needed, reader.as_ref(), &harm)?;
            self.max_safe_delays.insert(key, 0);
            return Ok(Race { needed: Some(needed), reader, harm, advice });
        };
        // Find the smallest harmful delay. The overtakers are the later actions that may run before
        // this one. A delay of their number plus one holds the action back even longer: past the
        // Mamfile's remaining lines, up to the line that waits for the action.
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

    /// Finds an action that must not be held back. Returns its index, its delay in `plan`, and the
    /// harm.
    ///
    /// Builds are expensive, so the search tries three groups of suspects, with the most likely group
    /// first. The first group is the actions that the failed action has overtaken and that the
    /// build's messages name. The second is all actions that the failed action has overtaken. The
    /// third is all actions that `plan` holds back.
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

    /// Returns the delay of the action `key` in `plan`, capped by what is known to be safe for it.
    fn delay_in(&self, plan: &DelayPlan, key: &str) -> usize {
        let planned = plan.get(key).copied().unwrap_or(0);
        let safe = self.max_safe_delays.get(key).copied().unwrap_or(usize::MAX);
        planned.min(safe)
    }

    /// Finds by bisection the smallest number from 1 to `max` for which `plan_for` gives a harmful
    /// plan. The plan for `max` is known to do `harm`. If `is_likely_max`, `max - 1` is tried first.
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

    /// Builds with `plan`, and returns how the result differs from the serial build. A failure always
    /// counts. A differing file counts only if `known` lists that file too.
    fn harm_like(&mut self, plan: &DelayPlan, known: &Harm) -> Result<Option<Harm>> {
        let witness = if let Harm::Failure { action, .. } = known { action.as_ref() } else { None };
        let harm = self.try_plan(plan, "narrowing down", witness)?.0;
        Ok(match (harm, known) {
            (Some(Harm::Files(files)), Harm::Files(known)) => {
                Some(&files & known).filter(|both| !both.is_empty()).map(Harm::Files)
            }
            // We are narrowing down a failure, so differing files are noise or another race. Such a
            // race is found later, once this one is avoided.
            (Some(Harm::Files(_)), Harm::Failure { .. }) => None,
            (harm, _) => harm,
        })
    }

    /// Builds with `plan`, and compares the result with the serial build. `witness` is an action that
    /// has failed before. As soon as that action succeeds, the build is stopped and counts as
    /// harmless.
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
            // The failed action that ended first is the cause. Any other failed action either came
            // after the cause, or started the recursive run that contains the cause.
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

/// Returns a `Cue` that sends SIGTERM to the build as soon as the file `trace` shows that `action`
/// has succeeded.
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
