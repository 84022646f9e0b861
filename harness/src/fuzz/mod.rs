//! Generates builds, finds those on which two sides differ, and shrinks them. See `docs/fuzzing.md`.

mod builds;
mod contrast;
mod draft;
mod genome;
mod graphs;
mod mutants;
mod seed_case;
mod trial;

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use contrast::{Aspect, RECOGNISABLE};
pub use draft::Terms;
use genome::Genome;
pub use seed_case::SeedCase;
pub use trial::Contest;
use trial::{Discrepancy, TrialOutcome};

use crate::conformance::sanitizer::SanitizerReport;
use crate::support::progress::Progress;
use crate::support::workers::Workers;

/// Each costs the whole time limit, so a run ends early after this many.
const MAX_TIMEOUTS: usize = 8;

/// The original's deviations that show only under `-j`, so that a serial build cannot share them.
pub const DEVIATIONS_UNDER_JOBS: [&str; 4] =
    ["job-limit", "litter", "lost-wakeup", "top-level-job"];

pub type SaveCounterexample<'a> = dyn FnMut(&Counterexample) -> Result<()> + 'a;

pub struct Campaign<'a> {
    pub contest: Contest<'a>,
    pub terms: Terms,
    pub seed: u64,
    pub count: usize,
    /// For differences that resemble no deviation of the original.
    pub most_shrinks: usize,
    pub is_quiet: bool,
}

pub struct Counterexample {
    pub build: usize,
    pub aspect: Aspect,
    pub case: Vec<u8>,
    pub report: Option<SanitizerReport>,
    /// The deviation of the original without which it goes away.
    pub resembles: Option<&'static str>,
    /// How many builds showed it.
    pub builds: usize,
}

/// The counts are of builds.
#[derive(Default)]
pub struct Results {
    pub tried: usize,
    pub differing: usize,
    pub findings: Vec<Counterexample>,
    pub unshrunk: usize,
    /// The builds in which a baseline gave nothing certain to compare with.
    pub unjudged: usize,
    pub features: BTreeMap<String, usize>,
    pub avoided: BTreeMap<&'static str, usize>,
    pub recognised: BTreeMap<&'static str, usize>,
}

impl Campaign<'_> {
    /// Each finding goes to `keep` at once, so that an interruption loses none.
    pub fn run(&self, workers: &Workers, keep: &mut SaveCounterexample) -> Result<Results> {
        const BATCH: usize = 1000;
        let mut results = Results::default();
        let mut differing: Vec<(usize, Discrepancy)> = Vec::new();
        let progress = Progress::new(self.count, "builds", self.is_quiet);
        let timeouts = AtomicUsize::new(0);
        let is_hopeless = || timeouts.load(Ordering::Relaxed) >= MAX_TIMEOUTS;
        let case_run = |&number: &usize| {
            if is_hopeless() {
                return Ok(None);
            }
            let outcome = self.contest.hold(&self.genome(number)?, &self.terms)?;
            let has_timed_out = outcome.has_model_timed_out
                || outcome.discrepancy.as_ref().is_some_and(|found| found.has_timed_out);
            timeouts.fetch_add(usize::from(has_timed_out), Ordering::Relaxed);
            progress.advance();
            Ok(Some((number, outcome)))
        };
        let differs = |tried: &Option<(usize, TrialOutcome)>| {
            tried.as_ref().is_some_and(|(_, outcome)| outcome.discrepancy.is_some())
        };
        for start in (0..self.count).step_by(BATCH) {
            let wanted = workers.most_failures() - differing.len();
            if wanted == 0 || is_hopeless() {
                break;
            }
            let numbers: Vec<usize> = (start + 1..=self.count).take(BATCH).collect();
            let outcomes = workers.map(&numbers, case_run, differs, wanted)?;
            for (number, outcome) in outcomes.into_iter().flatten() {
                results.tried += 1;
                results.unjudged += usize::from(outcome.is_unjudged);
                count_each(&mut results.features, outcome.tally.features);
                count_each(&mut results.avoided, outcome.tally.avoided);
                count_each(&mut results.recognised, outcome.recognised);
                differing.extend(outcome.discrepancy.map(|found| (number, found)));
            }
        }
        drop(progress);
        results.differing = differing.len();
        self.sort_out(differing, &mut results, keep)?;
        Ok(results)
    }

    /// Generated builds and mutants take turns. The mutants go through all seed cases before any recurs.
    fn genome(&self, number: usize) -> Result<Genome> {
        const TURN: usize = 50;
        const PRIME_STRIDE: usize = 7919;
        let (turn, count) = ((number - 1) / TURN, self.contest.seed_cases.len());
        let seed_case = (turn % 2 == 1 && count > 0).then(|| {
            let ordinal = turn / 2 * TURN + (number - 1) % TURN;
            (ordinal % count * PRIME_STRIDE + (self.seed % count as u64) as usize) % count
        });
        Ok(Genome { seed_case, ..Genome::numbered(self.seed, number)? })
    }

    /// Shrinks the differing builds. Once a finding resembles a deviation, later builds are steered
    /// around it, so that a common fault neither is shrunk again nor hides a rare one.
    fn sort_out(
        &self,
        differing: Vec<(usize, Discrepancy)>,
        results: &mut Results,
        keep: &mut SaveCounterexample,
    ) -> Result<()> {
        let progress = Progress::new(differing.len(), "differences shrunk", self.is_quiet);
        let (mut terms, mut shrinks_left) = (self.terms.clone(), self.most_shrinks);
        for (build, first_sight) in differing {
            progress.advance();
            let genome = self.genome(build)?;
            let mut found = first_sight;
            if terms.known != self.terms.known && !found.has_timed_out {
                let outcome = self.contest.hold(&genome, &terms)?;
                let Some(remaining) = outcome.discrepancy else {
                    let is_involved = |name| {
                        outcome.tally.avoided.contains(name) || outcome.recognised.contains(name)
                    };
                    let involved = results
                        .findings
                        .iter_mut()
                        .find(|finding| finding.resembles.is_some_and(is_involved));
                    involved.into_iter().for_each(|finding| finding.builds += 1);
                    continue;
                };
                found = remaining;
            }
            // One fault of that kind may show in every build.
            let kind = found.report.as_ref().map(|report| &report.kind);
            let is_alike = |finding: &&mut Counterexample| {
                kind.is_some() && finding.report.as_ref().map(|report| &report.kind) == kind
            };
            if let Some(alike) = results.findings.iter_mut().find(is_alike) {
                alike.builds += 1;
                continue;
            }
            let mut resembles = None;
            if shrinks_left == 0 && self.resemblance(&genome, &terms)?.is_none() {
                results.unshrunk += 1;
                continue;
            }
            if !found.has_timed_out {
                let small = self.shrink(genome, &terms, &mut found)?;
                resembles = self.resemblance(&small, &terms)?;
            }
            match resembles {
                Some(deviation) => terms = terms.with(deviation),
                None => shrinks_left = shrinks_left.saturating_sub(1),
            }
            match results.findings.iter_mut().find(|finding| finding.case == found.case) {
                Some(same) => same.builds += 1,
                None => {
                    let Discrepancy { aspect, case, report, .. } = found;
                    let finding =
                        Counterexample { build, aspect, case, report, resembles, builds: 1 };
                    keep(&finding)?;
                    results.findings.push(finding);
                }
            }
        }
        Ok(())
    }

    /// Keeps `found` in step with the genome. A smaller build must differ in the same aspect.
    fn shrink(&self, genome: Genome, terms: &Terms, found: &mut Discrepancy) -> Result<Genome> {
        let text_of = |genome: &Genome| {
            self.contest
                .builds(genome, terms)
                .1
                .into_iter()
                .map(|build| build.text)
                .collect::<String>()
        };
        let mut best = text_of(&genome);
        let mut tried: HashSet<String> = HashSet::new();
        genome.shrink(|smaller| {
            let text = text_of(smaller);
            if text == best || text.len() > best.len() || !tried.insert(text.clone()) {
                return Ok(text == best);
            }
            let again = self.contest.hold(smaller, terms)?.discrepancy;
            let Some(again) =
                again.filter(|again| again.aspect == found.aspect && !again.has_timed_out)
            else {
                return Ok(false);
            };
            (*found, best) = (again, text);
            Ok(true)
        })
    }

    fn resemblance(&self, genome: &Genome, terms: &Terms) -> Result<Option<&'static str>> {
        // What differs from a baseline is new, whatever old deviation the build also touches.
        if !self.contest.model.is_reference() {
            return Ok(None);
        }
        let risked =
            self.contest.builds(genome, terms).1.into_iter().flat_map(|build| build.tally.risked);
        let mut suspects: Vec<&str> =
            risked.chain(RECOGNISABLE).filter(|name| !terms.knows(name)).collect();
        suspects.sort_by_key(|name| RECOGNISABLE.contains(name));
        suspects.dedup();
        for suspect in suspects {
            let outcome = self.contest.hold(genome, &terms.with(suspect))?;
            if outcome.discrepancy.is_none()
                && (outcome.tally.avoided.contains(suspect) || outcome.recognised.contains(suspect))
            {
                return Ok(Some(suspect));
            }
        }
        Ok(None)
    }
}

fn count_each<K: Ord>(counts: &mut BTreeMap<K, usize>, keys: impl IntoIterator<Item = K>) {
    keys.into_iter().for_each(|key| *counts.entry(key).or_default() += 1);
}
