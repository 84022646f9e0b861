//! Finds missing dependencies by building in other orders that the language allows.
//!
//! Actions still run one at a time, so each order gives the same result every time. Once one goes
//! wrong, bisection finds the action that must not be held back, and the first that must not
//! overtake it. See `docs/trees.md`.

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

pub struct Thoroughness {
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
    /// The action that something needed, unless no single one could be found.
    pub needed: Option<Event>,
    /// The action that must not overtake it, unless it is a line of the Mamfile that fails.
    pub reader: Option<Event>,
    pub harm: Harm,
    /// A line that has mended it in a build.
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
    /// Whether a second serial build has shown the noise.
    knows_noise: bool,
    tree_copy: &'a TreeCopy<'a>,
    reference: Implementation,
    serial: Snapshot,
    freedom: Freedom,
    /// The most patience that each needed action has without harm, as if its `prev` were there.
    mended: DelayPlan,
}

impl<'a> RaceSearch<'a> {
    /// Begins with the serial build.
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
            mended: DelayPlan::new(),
        };
        let (serial, timeline) = search.build_serially()?;
        ensure!(
            !timeline.actions.is_empty(),
            "the build ran no action, so there is nothing to check: clean the tree first"
        );
        search.caveats.extend(search.clean_builds.caveat());
        search.caveats.extend(search.clean_builds.stand_in_caveats(tree_copy));
        (search.serial, search.freedom) = (serial, Freedom::of(timeline));
        Ok(search)
    }

    pub fn action_count(&self) -> usize {
        self.freedom.actions.len()
    }

    pub fn overlapping_count(&self) -> usize {
        self.freedom.holding(|_| true).len()
    }

    pub fn run(&mut self, thoroughness: &Thoroughness) -> Result<()> {
        if self.overlapping_count() == 0 {
            return Ok(());
        }
        let late =
            self.exhaust(&self.freedom.holding(|_| true), "every action as late as may be")?;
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

    /// Finds one race after another, until the plan does no more harm.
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
            let is_mended = race.needed.is_some();
            if is_mended || self.races.is_empty() {
                self.races.push(race);
            }
            if !is_mended {
                return Ok(timeline);
            }
        }
    }

    /// Files count only if they differ again, and if a serial build still gives what it first gave.
    /// That build comes afterwards, so that a file with the date in it is seen to change.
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
        Ok((!files.is_empty()).then_some(Harm::Files(files)))
    }

    fn learn_noise(&mut self) -> Result<()> {
        let (again, _) = self.build_serially()?;
        self.noise.learn(&self.serial, &again);
        self.knows_noise = true;
        Ok(())
    }

    /// The first of the likely lines with which `plan` gives the files of a serial build.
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
            let mended = Snapshot::of(&self.tree_copy.root);
            let differs = |search: &RaceSearch| {
                let files = search.serial.differences(&mended, &search.noise);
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

    fn isolate(&mut self, plan: &DelayPlan, harm: Harm) -> Result<Race> {
        let Some((index, patience, harm)) = self.find_needed(plan, &harm)? else {
            return Ok(Race { needed: None, reader: None, harm, advice: None });
        };
        let (needed, overtakers) =
            (self.freedom.actions[index].clone(), self.freedom.overtakers[index].clone());
        let key = needed.key();
        let alone = |patience: usize| DelayPlan::from([(key.clone(), patience)]);
        let Some(harm_alone) = self.harm_like(&alone(patience), &harm)? else {
            // It takes several actions together. Not holding this one at least ends that.
            let reader =
                if let Harm::Failure { action, .. } = &harm { action.clone() } else { None };
            let advice = self.find_advice(plan, &needed, reader.as_ref(), &harm)?;
            self.mended.insert(key, 0);
            return Ok(Race { needed: Some(needed), reader, harm, advice });
        };
        // One more than the overtakers stands for the lines between the last of them and the wait.
        let failed = self
            .index_of_failure(&harm_alone)
            .and_then(|failed| overtakers.iter().position(|&other| other == failed));
        let most = patience.min(failed.unwrap_or(overtakers.len()) + 1);
        let (least, harm) = self.least_harmful(most, failed.is_some(), harm_alone, alone)?;
        let is_line = matches!(harm, Harm::Failure { action: None, .. });
        let reader = overtakers
            .get(least - 1)
            .filter(|_| !is_line)
            .map(|&other| self.freedom.actions[other].clone());
        let advice = self.find_advice(&alone(usize::MAX), &needed, reader.as_ref(), &harm)?;
        self.mended.insert(key, least - 1);
        Ok(Race { needed: Some(needed), reader, harm, advice })
    }

    /// The index of an action that must not be held back, its patience in `plan`, and the harm.
    ///
    /// Builds are dear, so the search begins with the likely ones: those that a failed action has
    /// overtaken, and among them those that its output names.
    fn find_needed(
        &mut self,
        plan: &DelayPlan,
        harm: &Harm,
    ) -> Result<Option<(usize, usize, Harm)>> {
        let keys: Vec<String> = self.freedom.actions.iter().map(Event::key).collect();
        let patience: Vec<usize> = keys.iter().map(|key| self.patience_in(plan, key)).collect();
        let held: Vec<usize> = (0..keys.len()).filter(|&index| patience[index] > 0).collect();
        let failed = self.index_of_failure(harm);
        let is_overtaken = |index: &usize| {
            failed.is_some_and(|failed| self.freedom.overtakers[*index].contains(&failed))
        };
        let overtaken: Vec<usize> = held.iter().copied().filter(is_overtaken).collect();
        let is_named = |index: &usize| {
            let name = self.freedom.actions[*index].name.rsplit('/').next().unwrap_or_default();
            matches!(harm, Harm::Failure { output, .. } if output.contains(name))
        };
        let mut circles =
            vec![overtaken.iter().copied().filter(is_named).collect(), overtaken, held];
        circles.dedup();
        for suspects in circles.into_iter().filter(|suspects: &Vec<usize>| !suspects.is_empty()) {
            let holding_last = |count: usize| -> DelayPlan {
                suspects[suspects.len() - count..]
                    .iter()
                    .map(|&index| (keys[index].clone(), patience[index]))
                    .collect()
            };
            if let Some(harm) = self.harm_like(&holding_last(suspects.len()), harm)? {
                let (count, harm) =
                    self.least_harmful(suspects.len(), false, harm, holding_last)?;
                let index = suspects[suspects.len() - count];
                return Ok(Some((index, patience[index], harm)));
            }
        }
        Ok(None)
    }

    fn index_of_failure(&self, harm: &Harm) -> Option<usize> {
        let Harm::Failure { action: Some(failed), .. } = harm else { return None };
        let key = failed.key();
        self.freedom.actions.iter().position(|action| action.key() == key)
    }

    fn patience_in(&self, plan: &DelayPlan, key: &str) -> usize {
        plan.get(key).copied().unwrap_or(0).min(self.mended.get(key).copied().unwrap_or(usize::MAX))
    }

    /// The least number from 1 to `most` whose plan does harm, given that `most` does.
    fn least_harmful(
        &mut self,
        most: usize,
        is_likely_most: bool,
        mut harm: Harm,
        plan_for: impl Fn(usize) -> DelayPlan,
    ) -> Result<(usize, Harm)> {
        let (mut harmless, mut harmful) = (0, most);
        while harmful - harmless > 1 {
            let next = if is_likely_most && harmful == most {
                most - 1
            } else {
                harmless.midpoint(harmful)
            };
            match self.harm_like(&plan_for(next), &harm)? {
                Some(found) => (harmful, harm) = (next, found),
                None => harmless = next,
            }
        }
        Ok((harmful, harm))
    }

    /// The harm of `plan`, if it is a failure or touches files that have been confirmed.
    fn harm_like(&mut self, plan: &DelayPlan, known: &Harm) -> Result<Option<Harm>> {
        let witness = if let Harm::Failure { action, .. } = known { action.as_ref() } else { None };
        let harm = self.try_plan(plan, "narrowing down", witness)?.0;
        Ok(match (harm, known) {
            (Some(Harm::Files(files)), Harm::Files(known)) => {
                Some(&files & known).filter(|both| !both.is_empty()).map(Harm::Files)
            }
            // Other files are another race, or noise. Its turn comes when this one is mended.
            (Some(Harm::Files(_)), Harm::Failure { .. }) => None,
            (harm, _) => harm,
        })
    }

    /// With a `witness`, the build is harmless, and is cut short, as soon as that action succeeds.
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
            (!files.is_empty()).then_some(Harm::Files(files))
        } else {
            // The first to end is the cause. The others have run it, or come after it.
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
        let (plan_file, trace_file) =
            (self.tree_copy.scratch_path("plan"), self.tree_copy.scratch_path("trace"));
        let lines = plan.keys().map(|key| format!("{} {key}\n", self.patience_in(plan, key)));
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

fn stop_after(action: String, trace: PathBuf) -> Cue {
    let mut size_seen = 0;
    let is_due = move || {
        let size = trace.metadata().map_or(0, |file| file.len());
        std::mem::replace(&mut size_seen, size) != size
            && Timeline::read(&trace).is_ok_and(|so_far| so_far.has_succeeded(&action))
    };
    Cue { is_due: Box::new(is_due), signal: SIGTERM, whole_group: true }
}
