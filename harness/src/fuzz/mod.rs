//! Generates builds, finds those on which two implementations differ, and shrinks them to small
//! cases. See `docs/fuzzing.md`.
//!
//! - The *subject* is the implementation under test.
//! - The *model* is the implementation that gives the expected results. It is the reference
//!   interpreter, or a *baseline*, which is the program that `--baseline` names.
//! - A *genome* is the list of random bytes from which a build is made.
//! - A *mutant* is a build that is made by changing a built-in case. That case is its *seed case*.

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
pub use trial::TrialRunner;
use trial::{Discrepancy, TrialOutcome};

use crate::conformance::sanitizer::SanitizerReport;
use crate::support::progress::Progress;
use crate::support::workers::Workers;

/// Each timeout costs the whole time limit, so fuzzing stops early after this many.
const MAX_TIMEOUTS: usize = 8;

/// The deviations (known bugs) of the original `mamake` that appear only under `-j`. The fuzzer
/// allows for them when it compares a parallel build with a serial build by the `--baseline` program.
/// Even if both programs have these bugs, only the parallel build would show them.
pub const DEVIATIONS_UNDER_JOBS: [&str; 4] =
    ["job-limit", "litter", "lost-wakeup", "top-level-job"];

pub type SaveCounterexample<'a> = dyn FnMut(&Counterexample) -> Result<()> + 'a;

/// The settings for one execution of `mamtest fuzz`.
pub struct Campaign<'a> {
    pub runner: TrialRunner<'a>,
    pub terms: Terms,
    pub seed: u64,
    pub count: usize,
    /// The maximum number of differing builds to shrink to small cases. A build does not count
    /// towards this limit if a known bug of the original `mamake` explains its difference.
    pub max_shrinks: usize,
    pub is_quiet: bool,
}

/// A finding: a case on which the two implementations differ.
pub struct Counterexample {
    /// The number of the first build that showed the difference.
    pub build: usize,
    pub aspect: Aspect,
    pub case: Vec<u8>,
    pub report: Option<SanitizerReport>,
    /// The name of the deviation (known bug) of the original `mamake` that explains the difference,
    /// if any. The difference disappears when the fuzzer avoids or tolerates that bug.
    pub resembles: Option<&'static str>,
    /// The number of builds that showed this difference.
    pub builds: usize,
}

/// The results of one execution of `mamtest fuzz`. Every count is a number of builds.
#[derive(Default)]
pub struct Results {
    pub tried: usize,
    pub differing: usize,
    pub findings: Vec<Counterexample>,
    pub unshrunk: usize,
    /// The number of builds that had no reliable result to compare with. In these builds the
    /// `--baseline` program crashed, hung, or gave different results from run to run.
    pub unjudged: usize,
    pub features: BTreeMap<String, usize>,
    pub avoided: BTreeMap<&'static str, usize>,
    pub recognised: BTreeMap<&'static str, usize>,
}

impl Campaign<'_> {
    /// Generates and compares the builds. Each finding is passed to `save` as soon as it has been
    /// shrunk, so that an interruption does not lose it.
    pub fn run(&self, workers: &Workers, save: &mut SaveCounterexample) -> Result<Results> {
        const BATCH: usize = 1000;
        let mut results = Results::default();
        let mut differing: Vec<(usize, Discrepancy)> = Vec::new();
        let progress = Progress::new(self.count, "builds", self.is_quiet);
        let timeouts = AtomicUsize::new(0);
        let has_too_many_timeouts = || timeouts.load(Ordering::Relaxed) >= MAX_TIMEOUTS;
        let try_build = |&number: &usize| {
            if has_too_many_timeouts() {
                return Ok(None);
            }
            let outcome = self.runner.run_trial(&self.genome(number)?, &self.terms)?;
            let has_timed_out = outcome.has_model_timed_out
                || outcome.discrepancy.as_ref().is_some_and(|found| found.has_timed_out);
            if has_timed_out {
                timeouts.fetch_add(1, Ordering::Relaxed);
            }
            progress.advance();
            Ok(Some((number, outcome)))
        };
        let differs = |tried: &Option<(usize, TrialOutcome)>| {
            tried.as_ref().is_some_and(|(_, outcome)| outcome.discrepancy.is_some())
        };
        for start in (0..self.count).step_by(BATCH) {
            let wanted = workers.max_failures() - differing.len();
            if wanted == 0 || has_too_many_timeouts() {
                break;
            }
            let numbers: Vec<usize> = (start + 1..=self.count).take(BATCH).collect();
            let outcomes = workers.map(&numbers, try_build, differs, wanted)?;
            for (number, outcome) in outcomes.into_iter().flatten() {
                results.tried += 1;
                if outcome.is_unjudged {
                    results.unjudged += 1;
                }
                count_each(&mut results.features, outcome.coverage.features);
                count_each(&mut results.avoided, outcome.coverage.avoided);
                count_each(&mut results.recognised, outcome.recognised);
                differing.extend(outcome.discrepancy.map(|found| (number, found)));
            }
        }
        drop(progress);
        results.differing = differing.len();
        self.shrink_differences(differing, &mut results, save)?;
        Ok(results)
    }

    /// Returns the genome (the random input) of build `number`, counted from 1. Groups of generated
    /// builds alternate with groups of mutants, which are changed copies of built-in cases. The
    /// mutants step through those cases with a prime stride, so every case is used once before any is
    /// reused.
    fn genome(&self, number: usize) -> Result<Genome> {
        const GROUP_SIZE: usize = 50;
        const PRIME_STRIDE: usize = 7919;
        let group = (number - 1) / GROUP_SIZE;
        let count = self.runner.seed_cases.len();
        let mut seed_case = None;
        if group % 2 == 1 && count > 0 {
            let mutant_number = group / 2 * GROUP_SIZE + (number - 1) % GROUP_SIZE;
            let offset = (self.seed % count as u64) as usize;
            seed_case = Some((mutant_number % count * PRIME_STRIDE + offset) % count);
        }
        Ok(Genome { seed_case, ..Genome::numbered(self.seed, number)? })
    }

    /// Shrinks each build on which the implementations differ to a small case, called a finding.
    ///
    /// A finding may turn out to be a deviation (known bug) of the original `mamake`. The remaining
    /// builds are then generated again so that they avoid that bug. So a common bug is shrunk only
    /// once, and does not hide a rare bug in the same build.
    fn shrink_differences(
        &self,
        differing: Vec<(usize, Discrepancy)>,
        results: &mut Results,
        save: &mut SaveCounterexample,
    ) -> Result<()> {
        let progress = Progress::new(differing.len(), "differences shrunk", self.is_quiet);
        let mut terms = self.terms.clone();
        let mut shrinks_left = self.max_shrinks;
        for (build, first_discrepancy) in differing {
            progress.advance();
            let genome = self.genome(build)?;
            let mut found = first_discrepancy;
            if terms.known != self.terms.known && !found.has_timed_out {
                let outcome = self.runner.run_trial(&genome, &terms)?;
                let Some(remaining) = outcome.discrepancy else {
                    let is_involved = |name| {
                        outcome.coverage.avoided.contains(name) || outcome.recognised.contains(name)
                    };
                    let involved = results
                        .findings
                        .iter_mut()
                        .find(|finding| finding.resembles.is_some_and(is_involved));
                    if let Some(finding) = involved {
                        finding.builds += 1;
                    }
                    continue;
                };
                found = remaining;
            }
            // Sanitizer reports of the same kind count as one finding, because a single bug may
            // trigger the sanitizer in every build.
            let kind = found.report.as_ref().map(|report| &report.kind);
            let is_alike = |finding: &&mut Counterexample| {
                kind.is_some() && finding.report.as_ref().map(|report| &report.kind) == kind
            };
            if let Some(alike) = results.findings.iter_mut().find(is_alike) {
                alike.builds += 1;
                continue;
            }
            let mut resembles = None;
            if shrinks_left == 0 && self.matching_deviation(&genome, &terms)?.is_none() {
                results.unshrunk += 1;
                continue;
            }
            if !found.has_timed_out {
                let small = self.shrink(genome, &terms, &mut found)?;
                resembles = self.matching_deviation(&small, &terms)?;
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
                    save(&finding)?;
                    results.findings.push(finding);
                }
            }
        }
        Ok(())
    }

    /// Shrinks `genome`, the random input of a build, and updates `found` to the discrepancy of the
    /// smallest build. A smaller build is accepted only if the two implementations still differ in
    /// the same aspect, such as the exit status.
    fn shrink(&self, genome: Genome, terms: &Terms, found: &mut Discrepancy) -> Result<Genome> {
        let text_of = |genome: &Genome| {
            self.runner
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
            let again = self.runner.run_trial(smaller, terms)?.discrepancy;
            let Some(again) =
                again.filter(|again| again.aspect == found.aspect && !again.has_timed_out)
            else {
                return Ok(false);
            };
            *found = again;
            best = text;
            Ok(true)
        })
    }

    /// Returns the name of a deviation (known bug) of the original `mamake` that explains why the
    /// implementations differ on this build. It tries each candidate: the build is run again with
    /// that bug avoided or tolerated, and the difference must disappear.
    fn matching_deviation(&self, genome: &Genome, terms: &Terms) -> Result<Option<&'static str>> {
        // Known bugs explain only differences from the reference. A `--baseline` program is expected
        // to have the same known bugs as the program under test, so a difference between them is new
        // behaviour.
        if !self.runner.model.is_reference() {
            return Ok(None);
        }
        let risked =
            self.runner.builds(genome, terms).1.into_iter().flat_map(|build| build.coverage.risked);
        let mut suspects: Vec<&str> =
            risked.chain(RECOGNISABLE).filter(|name| !terms.knows(name)).collect();
        suspects.sort_by_key(|name| RECOGNISABLE.contains(name));
        suspects.dedup();
        for suspect in suspects {
            let outcome = self.runner.run_trial(genome, &terms.with(suspect))?;
            if outcome.discrepancy.is_none()
                && (outcome.coverage.avoided.contains(suspect)
                    || outcome.recognised.contains(suspect))
            {
                return Ok(Some(suspect));
            }
        }
        Ok(None)
    }
}

fn count_each<K: Ord>(counts: &mut BTreeMap<K, usize>, keys: impl IntoIterator<Item = K>) {
    for key in keys {
        *counts.entry(key).or_default() += 1;
    }
}
