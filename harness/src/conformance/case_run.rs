//! Executes the steps of a case on one implementation, at one edition and level.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use mamake_common::text::path;

use super::case::{Case, RunStep, Step, StepKind};
use super::sandbox::Sandbox;
use super::sanitizer::{self, SanitizerReport};
use crate::support::implementation::Implementation;
use crate::support::process::{self, Cue, Finished, Limits, Watch};
use crate::support::scope::{Edition, Level};

const MAX_OUTPUT_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub struct CaseRun<'a> {
    pub case: &'a Case,
    pub implementation: &'a Implementation,
    pub edition: Edition,
    pub level: Level,
    /// The timeout for each `run` or `shell` step.
    pub time_limit: Duration,
}

/// A `run` or `shell` step that has just ended.
pub struct EndedStep<'a> {
    pub step: &'a Step,
    pub run: &'a RunStep,
    pub finished: Finished,
    /// The report of a sanitizer or of valgrind, if the step produced one.
    pub report: Option<SanitizerReport>,
    pub sandbox: &'a Sandbox<'a>,
}

pub enum CaseEnding<'a, T> {
    Completed,
    /// The caller's callback stopped the case early, with this value.
    Stopped(T),
    /// A step was impossible, for example because an earlier run did not create a file that it needs.
    Stuck(&'a Step, anyhow::Error),
}

impl<'a> CaseRun<'a> {
    /// Runs the case in a fresh sandbox, and calls `on_step` after each `run` or `shell` step.
    ///
    /// If a step is impossible before any program has run, the case itself is wrong, and the result
    /// is an error. Once a program has run, an impossible step is blamed on the implementation, and
    /// the result is `CaseEnding::Stuck`.
    pub fn execute<T>(
        &self,
        mut on_step: impl FnMut(EndedStep) -> ControlFlow<T>,
    ) -> Result<CaseEnding<'a, T>> {
        let mut sandbox = Sandbox::new(self.implementation, self.edition, self.level)?;
        let setting = sandbox.setting.clone();
        sandbox
            .folder
            .lay_out(&self.case.files, setting.context())
            .with_context(|| self.case.origin.clone())?;
        let mut has_run = false;
        let mut has_changed = false;
        for step in &self.case.steps {
            let concerns_files = !matches!(
                step.kind,
                StepKind::SetVariable { .. }
                    | StepKind::UnsetVariables(_)
                    | StepKind::ChangeFolder(_)
            );
            if concerns_files && has_changed {
                sandbox.folder.advance_clock();
            }
            has_changed |= concerns_files;
            match (prepare(&mut sandbox, &step.kind), &step.kind) {
                (Err(error), _) if has_run => return Ok(CaseEnding::Stuck(step, error)),
                (Err(error), _) => {
                    return Err(error.context(format!("{}:{}", self.case.origin, step.line)));
                }
                (Ok(()), StepKind::Run(run)) => {
                    has_run = true;
                    let finished = self.run(&sandbox, run)?;
                    let report = sanitizer::take_report(&sandbox.sanitizer_log, &finished);
                    if let ControlFlow::Break(seen) =
                        on_step(EndedStep { step, run, finished, report, sandbox: &sandbox })
                    {
                        return Ok(CaseEnding::Stopped(seen));
                    }
                }
                (Ok(()), _) => {}
            }
        }
        Ok(CaseEnding::Completed)
    }

    fn run(&self, sandbox: &Sandbox, run: &RunStep) -> Result<Finished> {
        let cue = run.interruption.as_ref().map(|interruption| {
            let file = sandbox.folder.path_of(&interruption.cue);
            Cue {
                is_due: Box::new(move || file.exists()),
                signal: interruption.signal,
                whole_group: interruption.whole_group,
            }
        });
        let limits =
            Limits { time: self.time_limit, output_bytes: MAX_OUTPUT_BYTES, guards_memory: true };
        let watch = Watch { cue, ..Watch::default() };
        process::supervise(&mut sandbox.command(&run.program)?, limits, watch).with_context(|| {
            format!("cannot run {} on {}", self.implementation.label, self.case.id)
        })
    }
}

/// Carries out a step that runs no program. For a `run` or `shell` step, only checks the working folder.
fn prepare(sandbox: &mut Sandbox, step: &StepKind) -> Result<()> {
    let Sandbox { folder, environment, working_folder, setting, .. } = sandbox;
    match step {
        StepKind::Run(_) => ensure!(working_folder.is_dir(), "the working folder does not exist"),
        StepKind::SetVariable { name, value } => {
            environment.insert(path(name).into(), path(&value.render(setting.context())).into());
        }
        StepKind::UnsetVariables(names) => {
            environment.retain(|name, _| !names.iter().any(|unset| path(unset).as_os_str() == name))
        }
        StepKind::ChangeFolder(name) => *working_folder = folder.path_of(name),
        StepKind::Touch(names) => names.iter().try_for_each(|name| folder.touch(name))?,
        StepKind::Remove(names) => names.iter().try_for_each(|name| folder.remove(name))?,
        StepKind::Write { file, content } => {
            folder.write(file, &content.render(setting.context()), None)?
        }
        StepKind::Copy { from, to } => folder.copy(from, to)?,
    }
    Ok(())
}
