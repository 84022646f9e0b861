//! Plays one generated build on both sides.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, bail};

use super::contrast::{Aspect, Contrast};
use super::draft::{Draft, Tally, Terms};
use super::genome::Genome;
use super::graphs::Manner;
use super::{builds, graphs};
use crate::conformance::case::Case;
use crate::conformance::play::Play;
use crate::conformance::recording::{self, Observation};
use crate::support::implementation::Implementation;
use crate::support::process::End;

pub struct Contest<'a> {
    pub subject: &'a Implementation,
    pub model: &'a Implementation,
    /// Whether the subject builds under `-j` what the model builds serially.
    pub is_parallel: bool,
    pub judges_actions: bool,
    pub time_limit: Duration,
}

pub struct Outcome {
    pub tally: Tally,
    pub recognised: BTreeSet<&'static str>,
    pub discrepancy: Option<Discrepancy>,
}

#[derive(Clone)]
pub struct Discrepancy {
    pub aspect: Aspect,
    pub has_timed_out: bool,
    /// A case that expects what the model did.
    pub case: Vec<u8>,
}

impl Contest<'_> {
    /// What the model plays, and then each variant that the subject plays.
    pub fn drafts<'t>(&self, genome: &Genome, terms: &'t Terms) -> (Draft<'t>, Vec<Draft<'t>>) {
        if !self.is_parallel {
            let draft = builds::generate(genome, terms);
            return (draft.clone(), vec![draft]);
        }
        let manners = graphs::manners(genome, self.subject.is_reference());
        let variants =
            manners.iter().map(|manner| graphs::generate(genome, terms, manner)).collect();
        (graphs::generate(genome, terms, &Manner { jobs: 1, schedule: None }), variants)
    }

    pub fn hold(&self, genome: &Genome, terms: &Terms) -> Result<Outcome> {
        let (model_draft, variants) = self.drafts(genome, terms);
        let (model_case, expected) = self.observe(&model_draft, self.model)?;
        if let Some(run) = expected.iter().find(|run| !matches!(run.end, End::Exit(_))) {
            let model = &self.model.label;
            bail!(
                "there is nothing to compare with: {model} {} on line {} of\n{}",
                run.end,
                run.line,
                String::from_utf8_lossy(&model_case.source)
            );
        }
        let mut contrast = Contrast {
            terms,
            is_parallel: self.is_parallel,
            judges_actions: self.judges_actions,
            recognised: BTreeSet::new(),
        };
        let (mut tally, mut discrepancy) = (model_draft.tally, None);
        for variant in variants {
            let (case, actual) = self.observe(&variant, self.subject)?;
            tally = variant.tally;
            discrepancy = first_discrepancy(&mut contrast, &case, &expected, &actual)?;
            if discrepancy.is_some() {
                break;
            }
        }
        Ok(Outcome { tally, recognised: contrast.recognised, discrepancy })
    }

    /// Stops after a run that has not ended by itself.
    fn observe(
        &self,
        draft: &Draft,
        implementation: &Implementation,
    ) -> Result<(Case, Vec<Observation>)> {
        let case = Case::parse("generated", "a generated build", draft.text().as_bytes())?;
        let play = Play {
            case: &case,
            implementation,
            edition: draft.terms.edition,
            level: draft.level,
            time_limit: self.time_limit,
        };
        let mut runs = Vec::new();
        play.perform(|scene| {
            runs.push(Observation::of(&scene));
            if matches!(scene.finished.end, End::Exit(_)) {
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
            let has_timed_out = actual.end == End::Timeout;
            return Ok(Some(Discrepancy { aspect, has_timed_out, case }));
        }
    }
    Ok(None)
}
