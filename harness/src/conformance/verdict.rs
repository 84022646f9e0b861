//! Plays a case at each of its levels, and weighs the result against a profile.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use super::case::Case;
use super::curriculum;
use super::judge::{self, Failure, Scrutiny, Symptom};
use super::play::Play;
use super::profile::{Deviation, IdPattern, Profile};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::progress::Progress;
use crate::support::scope::{self, Edition, Level};
use crate::support::workers::Workers;

/// An implementation that times out so often before it has ever ended is not waited for again.
const HANGS_BEFORE_GIVING_UP: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Editions {
    Only(Edition),
    /// Each case at one of its editions.
    Home,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    Fail,
    Skip,
    /// It fails, as the profile says.
    Xfail,
    /// It passes, though the profile says that it fails.
    Xpass,
}

impl Status {
    pub fn name(self) -> String {
        scope::name_of(&self)
    }

    pub fn fails_the_run(self) -> bool {
        matches!(self, Status::Fail | Status::Xpass)
    }
}

#[derive(Debug)]
pub struct Attempt {
    pub edition: Edition,
    pub level: Level,
    pub failure: Option<Failure>,
}

#[derive(Debug)]
pub struct Verdict<'a> {
    pub case: &'a Case,
    pub status: Status,
    pub attempts: Vec<Attempt>,
    /// The excuse that applies, or that is stale.
    pub deviation: Option<&'a Deviation>,
    pub time: Duration,
    /// It is skipped because enough others had failed before it.
    pub is_cut_off: bool,
}

impl Verdict<'_> {
    pub fn failures(&self) -> impl Iterator<Item = (&Attempt, &Failure)> {
        self.attempts.iter().filter_map(|attempt| Some((attempt, attempt.failure.as_ref()?)))
    }
}

/// An implementation, and the terms on which it is judged.
pub struct Candidate {
    pub implementation: Implementation,
    pub profile: Profile,
    pub editions: Editions,
    pub levels: Vec<Level>,
    pub wording: bool,
    pub time_limit: Duration,
    pub liveness: Liveness,
}

#[derive(Default)]
pub struct Liveness {
    has_ended: AtomicBool,
    hangs: AtomicUsize,
}

impl Candidate {
    /// Plays the most basic cases first. The verdicts are in the order of their ids.
    pub fn try_all<'a>(
        &'a self,
        cases: &[&'a Case],
        workers: &Workers,
        progress: Progress,
    ) -> Result<Vec<Verdict<'a>>> {
        let mut cases = cases.to_vec();
        cases.sort_by_cached_key(|case| curriculum::place(case));
        let play = |case: &&'a Case| self.try_case(case).inspect(|_| progress.advance());
        let fails = |verdict: &Verdict| verdict.status.fails_the_run();
        let mut verdicts = workers.map(&cases, play, fails, workers.most_failures())?;
        verdicts.extend(cases[verdicts.len()..].iter().map(|case| Verdict {
            case,
            status: Status::Skip,
            attempts: Vec::new(),
            deviation: None,
            time: Duration::ZERO,
            is_cut_off: true,
        }));
        verdicts.sort_by_key(|verdict| &verdict.case.id);
        Ok(verdicts)
    }

    fn try_case<'a>(&'a self, case: &'a Case) -> Result<Verdict<'a>> {
        let started = Instant::now();
        let mut attempts: Vec<Attempt> = Vec::new();
        let mut runaway: Option<Failure> = self.given_up_on(case);
        for (edition, level) in self.variants(case, &self.levels) {
            let failure = match &runaway {
                Some(failure) => Some(failure.clone()),
                None => self.attempt(case, edition, level)?,
            };
            // One such run is dear enough, and stands for the other levels.
            runaway = failure
                .clone()
                .filter(|failure| matches!(failure.symptom, Symptom::Timeout | Symptom::Flood));
            attempts.push(Attempt { edition, level, failure });
        }
        let (status, deviation) = self.weigh(case, &attempts);
        Ok(Verdict {
            case,
            status,
            attempts,
            deviation,
            time: started.elapsed(),
            is_cut_off: false,
        })
    }

    fn variants(&self, case: &Case, levels: &[Level]) -> Vec<(Edition, Level)> {
        let is_wanted = |edition: &&Edition| match self.editions {
            Editions::Only(only) => **edition == only,
            Editions::Home => **edition == case.home_edition(),
            Editions::All => true,
        };
        let editions = case.editions.iter().filter(is_wanted);
        let pairs =
            editions.flat_map(|&edition| case.levels.iter().map(move |&level| (edition, level)));
        pairs
            .filter(|(edition, level)| levels.contains(level) && *level <= edition.highest_level())
            .collect()
    }

    fn attempt(&self, case: &Case, edition: Edition, level: Level) -> Result<Option<Failure>> {
        let (implementation, time_limit) = (&self.implementation, self.time_limit);
        let play = Play { case, implementation, edition, level, time_limit };
        let scrutiny = Scrutiny { wording: self.wording, actions: self.profile.trace_headers };
        let failure = judge::first_failure(play, scrutiny)?;
        if failure.as_ref().is_some_and(|failure| failure.symptom == Symptom::Timeout) {
            self.liveness.hangs.fetch_add(1, Ordering::Relaxed);
        } else {
            self.liveness.has_ended.store(true, Ordering::Relaxed);
        }
        Ok(failure)
    }

    fn given_up_on(&self, case: &Case) -> Option<Failure> {
        let Liveness { has_ended, hangs } = &self.liveness;
        let always_hangs = !has_ended.load(Ordering::Relaxed)
            && hangs.load(Ordering::Relaxed) >= HANGS_BEFORE_GIVING_UP;
        let step = case.steps.first().filter(|_| always_hangs)?;
        let difference =
            Difference::new("status", b"an end\n", b"not run: every run before it timed out\n");
        Some(Failure::at(case, step, Symptom::Timeout, vec![difference]))
    }

    fn weigh(&self, case: &Case, attempts: &[Attempt]) -> (Status, Option<&Deviation>) {
        if attempts.is_empty() {
            return (Status::Skip, None);
        }
        let deviations = self.profile.deviations.iter();
        let known =
            deviations.filter(|known| known.covers(&case.id) && (self.wording || !known.wording));
        let excuse_for = |failure: &Failure| {
            known.clone().find(|known| known.symptom.is_none_or(|only| only == failure.symptom))
        };
        let excuses: Option<Vec<&Deviation>> =
            attempts.iter().flat_map(|attempt| &attempt.failure).map(excuse_for).collect();
        match excuses.as_deref() {
            None => (Status::Fail, None),
            Some([excuse, ..]) => (Status::Xfail, Some(excuse)),
            Some([]) => {
                // The excuse may be for a level or an edition that was left out.
                let claimed: Vec<Level> = (0..=self.profile.max_level).collect();
                let saw_all = self
                    .variants(case, &claimed)
                    .iter()
                    .all(|(_, level)| self.levels.contains(level))
                    && self.profile.edition.is_none_or(|claimed| {
                        attempts.iter().any(|attempt| attempt.edition == claimed)
                    });
                match known.clone().find(|known| saw_all && !known.intermittent) {
                    Some(stale) => (Status::Xpass, Some(stale)),
                    None => (Status::Pass, None),
                }
            }
        }
    }

    /// Keeps the excuses that applied, and adds one for each clause that is newly broken.
    pub fn first_profile(&self, verdicts: &[Verdict]) -> Profile {
        let Candidate { implementation, profile, editions, levels, .. } = self;
        let mut profile = profile.clone();
        profile.name = implementation.label.clone();
        profile.edition =
            if let Editions::Only(edition) = editions { Some(*edition) } else { None };
        profile.max_level = levels.last().copied().unwrap_or_default();
        for verdict in verdicts {
            let case = verdict.case;
            if verdict.status == Status::Xpass {
                let stale = profile.deviations.iter_mut().filter(|known| !known.intermittent);
                stale.for_each(|known| withdraw_excuse(known, &case.id, verdicts));
            }
            let Some((_, failure)) =
                verdict.failures().next().filter(|_| verdict.status == Status::Fail)
            else {
                continue;
            };
            let name = case.clauses.first().unwrap_or(&case.id);
            let is_plain = |known: &Deviation| known.symptom.is_none() && !known.wording;
            let mut known = profile.deviations.iter_mut();
            if let Some(deviation) = known.find(|known| known.name == *name && is_plain(known)) {
                deviation.cases.push(IdPattern(case.id.clone()));
                continue;
            }
            profile.deviations.push(Deviation {
                name: name.clone(),
                reason: format!("Not explained yet: {} in {}", failure.summary(), case.id),
                cases: vec![IdPattern(case.id.clone())],
                intermittent: false,
                symptom: None,
                wording: false,
            });
        }
        profile
    }
}

/// A pattern that matches `id` gives way to the ids that it rightly excuses.
fn withdraw_excuse(known: &mut Deviation, id: &str, verdicts: &[Verdict]) {
    let stale: Vec<IdPattern> = known.cases.extract_if(.., |pattern| pattern.matches(id)).collect();
    let excused = verdicts.iter().filter(|other| other.status == Status::Xfail);
    let ids = excused.map(|other| &other.case.id);
    let ids = ids.filter(|id| stale.iter().any(|pattern| pattern.matches(id)));
    known.cases.extend(ids.cloned().map(IdPattern));
}
