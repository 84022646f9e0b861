//! Runs a *trial*, which builds one generated case with two implementations and compares the results.
//! The *subject* is the implementation under test. The *model* gives the expected results. It is the
//! reference interpreter, or a *baseline*, which is the program that `--baseline` names.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, bail};

use super::contrast::{Aspect, Contrast};
use super::draft::{Coverage, GeneratedCase, Terms};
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

/// The maximum number of tries for a build that hangs because of the known bug `lost-wakeup`, in which
/// `-j` misses the end of a job. That hang is intermittent, so it is tolerated if at least one try
/// does not hang.
const MAX_TRIES: usize = 5;

/// How many times the `--baseline` program repeats a build after a difference was found. The
/// difference counts only if that program gives the same result every time. It may read uninitialised
/// memory, and so vary from run to run.
const BASELINE_REPEATS: usize = 3;

pub struct TrialRunner<'a> {
    pub seed_cases: Vec<SeedCase>,
    /// The implementation under test.
    pub subject: &'a Implementation,
    /// The implementation that gives the expected results: the reference interpreter, or the program
    /// that `--baseline` names.
    pub model: &'a Implementation,
    /// Whether the implementation under test builds with `-j`. The expected results still come from a
    /// serial build.
    pub is_parallel: bool,
    pub judges_actions: bool,
    pub time_limit: Duration,
}

pub struct TrialOutcome {
    pub coverage: Coverage,
    pub recognised: BTreeSet<&'static str>,
    pub discrepancy: Option<Discrepancy>,
    /// Whether the `--baseline` program crashed, hung, or gave different results for the same build.
    /// The expected results are then incomplete or unreliable.
    pub is_unjudged: bool,
    pub has_model_timed_out: bool,
}

#[derive(Clone)]
pub struct Discrepancy {
    pub aspect: Aspect,
    /// Whether the implementation under test hit the time limit or the memory limit. Such a case is
    /// not reduced to a smaller one, because the many reruns would be too expensive.
    pub has_timed_out: bool,
    pub report: Option<SanitizerReport>,
    /// The text of a case file that reproduces the difference. Its expectations are the results of the
    /// reference interpreter, or of the `--baseline` program.
    pub case: Vec<u8>,
}

impl TrialRunner<'_> {
    /// Generates the case that `self.model` runs to give the expected results, and the cases that
    /// `self.subject`, the implementation under test, must match them on. In a serial trial that is
    /// the same case. In a parallel trial it is the same dependency graph, run with several settings
    /// for parallel jobs.
    pub fn builds(&self, genome: &Genome, terms: &Terms) -> (GeneratedCase, Vec<GeneratedCase>) {
        if !self.is_parallel {
            let build = match genome.seed_case {
                Some(index) => mutants::generate(genome, terms, &self.seed_cases, index).finish(),
                None => builds::generate(genome, terms).finish(),
            };
            return (build.clone(), vec![build]);
        }
        let graph = |mode: &RunMode| graphs::generate(genome, terms, mode).finish();
        let run_modes = graphs::run_modes(genome, self.subject.is_reference());
        (graph(&RunMode { jobs: 1, schedule: None }), run_modes.iter().map(graph).collect())
    }

    pub fn run_trial(&self, genome: &Genome, terms: &Terms) -> Result<TrialOutcome> {
        let (model_build, variants) = self.builds(genome, terms);
        let (_, mut expected) = self.observe(&model_build, terms, self.model)?;
        let has_baseline = !self.model.is_reference();
        // A run that crashed or hung gives no expected result, so drop it. Only the last run can be
        // one. For the reference interpreter that is an error. For a `--baseline` program, the earlier
        // runs are still compared.
        let abnormal_run = expected.pop_if(|run| !matches!(run.end, End::Exit(_)));
        if !has_baseline && let Some(Observation { end, line, .. }) = &abnormal_run {
            let (model, text) = (&self.model.label, model_build.text);
            bail!("there is nothing to compare with: {model} {end} on line {line} of\n{text}");
        }
        let mut is_unjudged = abnormal_run.is_some();
        let mut contrast = Contrast {
            terms,
            is_parallel: self.is_parallel,
            has_baseline,
            judges_actions: self.judges_actions,
            recognised: BTreeSet::new(),
        };
        let mut coverage = Coverage::default();
        let mut discrepancy = None;
        for variant in variants {
            let (case, mut actual) = self.observe(&variant, terms, self.subject)?;
            for _ in 1..MAX_TRIES {
                if !actual.last().is_some_and(|run| contrast.is_lost_wakeup(run)) {
                    break;
                }
                (_, actual) = self.observe(&variant, terms, self.subject)?;
            }
            coverage = variant.coverage;
            discrepancy = first_discrepancy(&mut contrast, &case, &expected, &actual)?;
            if discrepancy.is_some() {
                break;
            }
        }
        // A difference counts only if the expected results are the same when the build is repeated.
        // Even the reference interpreter's results may vary. A case that was made by mutating an
        // existing one can print something that depends on the name of its temporary folder, such as a
        // hash.
        let repeats = if has_baseline {
            BASELINE_REPEATS
        } else if genome.seed_case.is_some() {
            1
        } else {
            0
        };
        for _ in 0..repeats {
            if discrepancy.is_none() {
                break;
            }
            let (case, again) = self.observe(&model_build, terms, self.model)?;
            if first_discrepancy(&mut contrast, &case, &expected, &again)?.is_some() {
                if has_baseline {
                    is_unjudged = true;
                } else {
                    coverage.features.insert("mutant that varies".to_owned());
                }
                discrepancy = None;
            }
        }
        Ok(TrialOutcome {
            coverage,
            recognised: contrast.recognised,
            discrepancy,
            is_unjudged,
            has_model_timed_out: abnormal_run.is_some_and(|run| run.end.is_forced()),
        })
    }

    /// Runs the steps of `build` on `implementation`, and returns the parsed case and the result of
    /// each run. It stops after the first run that does not exit normally.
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
        expected.iter().map(|run| (run.line, contrast.minimal_expectations(run))).collect();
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
