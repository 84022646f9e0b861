//! Runs one generated build on both sides.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, bail};

use super::contrast::{Aspect, Contrast};
use super::draft::{FeatureCounts, GeneratedCase, Terms};
use super::genome::Genome;
use super::graphs::RunMode;
use super::seed_case::SeedCase;
use super::{builds, graphs, mutants};
use crate::conformance::case::Case;
use crate::conformance::case_run::CaseRun;
use crate::conformance::recording::{self, Observation};
use crate::conformance::sanitizer::SanitizerReport;
use crate::support::implementation::Implementation;
use crate::support::process::End;

/// A lost wake-up is intermittent, so it must stay away in one of so many tries.
const MAX_TRIES: usize = 5;

/// A baseline may read memory that it has not written, so it must repeat its result so many times.
const BASELINE_REPEATS: usize = 3;

pub struct Contest<'a> {
    pub seed_cases: Vec<SeedCase>,
    pub subject: &'a Implementation,
    pub model: &'a Implementation,
    /// Whether the subject builds under `-j` what the model builds serially.
    pub is_parallel: bool,
    pub judges_actions: bool,
    pub time_limit: Duration,
}

pub struct TrialOutcome {
    pub tally: FeatureCounts,
    pub recognised: BTreeSet<&'static str>,
    pub discrepancy: Option<Discrepancy>,
    /// Whether a baseline did not end by itself, or differed from itself.
    pub is_unjudged: bool,
    pub has_model_timed_out: bool,
}

#[derive(Clone)]
pub struct Discrepancy {
    pub aspect: Aspect,
    /// Or has taken all the memory that it may. Shrinking it would cost too much.
    pub has_timed_out: bool,
    pub report: Option<SanitizerReport>,
    /// A case that expects what the model did.
    pub case: Vec<u8>,
}

impl Contest<'_> {
    /// What the model runs, and then each variant that the subject runs.
    pub fn builds(&self, genome: &Genome, terms: &Terms) -> (GeneratedCase, Vec<GeneratedCase>) {
        if !self.is_parallel {
            let build = match genome.seed_case {
                Some(index) => mutants::generate(genome, terms, &self.seed_cases, index).finish(),
                None => builds::generate(genome, terms).finish(),
            };
            return (build.clone(), vec![build]);
        }
        let graph = |manner: &RunMode| graphs::generate(genome, terms, manner).finish();
        let manners = graphs::manners(genome, self.subject.is_reference());
        (graph(&RunMode { jobs: 1, schedule: None }), manners.iter().map(graph).collect())
    }

    pub fn hold(&self, genome: &Genome, terms: &Terms) -> Result<TrialOutcome> {
        let (model_build, variants) = self.builds(genome, terms);
        let (_, mut expected) = self.observe(&model_build, terms, self.model)?;
        let has_baseline = !self.model.is_reference();
        // The runs before one that crashes a baseline can still be compared.
        let unended = expected.pop_if(|run| !matches!(run.end, End::Exit(_)));
        if !has_baseline && let Some(Observation { end, line, .. }) = &unended {
            let (model, text) = (&self.model.label, model_build.text);
            bail!("there is nothing to compare with: {model} {end} on line {line} of\n{text}");
        }
        let mut is_unjudged = unended.is_some();
        let mut contrast = Contrast {
            terms,
            is_parallel: self.is_parallel,
            has_baseline,
            judges_actions: self.judges_actions,
            recognised: BTreeSet::new(),
        };
        let (mut tally, mut discrepancy) = (FeatureCounts::default(), None);
        for variant in variants {
            let (case, mut actual) = self.observe(&variant, terms, self.subject)?;
            for _ in 1..MAX_TRIES {
                if !actual.last().is_some_and(|run| contrast.is_lost_wakeup(run)) {
                    break;
                }
                (_, actual) = self.observe(&variant, terms, self.subject)?;
            }
            tally = variant.tally;
            discrepancy = first_discrepancy(&mut contrast, &case, &expected, &actual)?;
            if discrepancy.is_some() {
                break;
            }
        }
        // A case may show the name of its own folder in some other form, such as a hash.
        let repeats =
            if has_baseline { BASELINE_REPEATS } else { usize::from(genome.seed_case.is_some()) };
        for _ in 0..repeats {
            if discrepancy.is_none() {
                break;
            }
            let (case, again) = self.observe(&model_build, terms, self.model)?;
            if first_discrepancy(&mut contrast, &case, &expected, &again)?.is_some() {
                if has_baseline {
                    is_unjudged = true;
                } else {
                    tally.features.insert("mutant that varies".to_owned());
                }
                discrepancy = None;
            }
        }
        Ok(TrialOutcome {
            tally,
            recognised: contrast.recognised,
            discrepancy,
            is_unjudged,
            has_model_timed_out: unended.is_some_and(|run| run.end.is_forced()),
        })
    }

    /// Stops after a run that has not ended by itself.
    fn observe(
        &self,
        build: &GeneratedCase,
        terms: &Terms,
        implementation: &Implementation,
    ) -> Result<(Case, Vec<Observation>)> {
        let case = Case::parse("generated", "a generated build", build.text.as_bytes())?;
        let case_run = CaseRun {
            case: &case,
            implementation,
            edition: terms.edition,
            level: build.level,
            time_limit: self.time_limit,
        };
        let mut runs = Vec::new();
        case_run.execute(|ended| {
            runs.push(Observation::of(&ended));
            if matches!(ended.finished.end, End::Exit(_)) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        Ok((case, runs))
    }
}

fn first_discrepancy(
    contrast: &mut Contrast,
    case: &Case,
    expected: &[Observation],
    actual: &[Observation],
) -> Result<Option<Discrepancy>> {
    let mut additions: BTreeMap<usize, Vec<String>> =
        expected.iter().map(|run| (run.line, contrast.least_expectations(run))).collect();
    for (expected, actual) in expected.iter().zip(actual) {
        if let Some((aspect, lines)) = contrast.difference(expected, actual) {
            additions.insert(expected.line, lines);
            let case = recording::with_expectations(case, &additions);
            let has_timed_out = matches!(actual.end, End::Timeout | End::OutOfMemory);
            return Ok(Some(Discrepancy {
                aspect,
                has_timed_out,
                report: actual.report.clone(),
                case,
            }));
        }
    }
    Ok(None)
}
