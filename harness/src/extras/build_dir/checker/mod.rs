//! Finds the targets that are outdated although their mtimes say that they are up to date.
//!
//! As in ninja, a target is outdated when the script of its action differs from the script that made
//! the target. A target is also outdated if one of its sources has been removed, or if a source's
//! name now leads to another file. The checker learns the scripts from *surveys*, which are dry runs
//! of the reference.
//!
//! Each run of `mamake` is surveyed before it starts, and its outdated targets are moved to
//! `.mamtest-aside`. The run is surveyed again when it has ended, because it may have rewritten a
//! file that its Mamfile includes.
//!
//! The second survey is the authoritative one: it gives the digests of the scripts that have run. If
//! it finds further outdated targets, `mamake` is executed again. Each execution is called a *pass*.
//! So it does no harm if the first survey is incomplete, for example because an included file has not
//! been generated yet.

mod discard;
mod inputs;
mod judge;
mod mtimes;
mod state;

use anyhow::Result;
use judge::Moment;
pub use state::{Checker, Findings, Run, Setting};

use super::half_made::{RuleWithAction, UnfinishedRun};
use crate::extras::survey::protocol::{Action, Outcome, Reply, Request, Survey};
use crate::support::{cleanup, progress, text};
use crate::trees::stamp::{Stamp, StoredPath};

/// The limit on how often one run of `mamake` is repeated. A run is repeated when it has regenerated
/// an included file and so changed its own actions. Each repetition can regenerate another such file.
pub const MAX_PASSES: usize = 10;

impl Checker<'_> {
    /// Answers one request from a relay, the wrapper process around one run of `mamake`. `run` holds
    /// the state of that run, and is `None` before its first survey.
    pub fn reply_to(&mut self, request: Request, run: &mut Option<Run>) -> Reply {
        let reply = match (request, run.as_mut()) {
            _ if self.must_abort() => Ok(Reply::Abort),
            (Request::Surveyed(survey), None) => {
                let run = run.insert(Run::new(survey, &self.dir.path));
                self.judge(run, Moment::BeforeRun).map(|_| Reply::Run)
            }
            (Request::Ended(outcome), Some(run)) => self.after_run(run, outcome),
            (Request::Surveyed(survey), Some(run)) => self.after_second_survey(run, survey),
            (Request::Ended(_), None) => Ok(Reply::Finish),
        };
        match reply {
            Ok(_) if self.must_abort() => Reply::Abort,
            Ok(reply) => reply,
            Err(error) => {
                self.findings.error = Some(error);
                Reply::Abort
            }
        }
    }

    fn must_abort(&self) -> bool {
        self.findings.fresh_copy_reason.is_some() || self.findings.error.is_some()
    }

    fn after_run(&mut self, run: &mut Run, outcome: Outcome) -> Result<Reply> {
        run.outcome = outcome;
        run.passes += 1;
        if outcome == Outcome::Killed {
            self.has_lost_run = true;
            return Ok(Reply::Finish);
        }
        run.has_made_nothing = outcome == Outcome::Succeeded
            && run.survey.error.is_none()
            && !run.has_postponed
            && !run.has_written_a_target();
        if !run.has_made_nothing || run.expects_action {
            return Ok(Reply::Survey);
        }
        // No action has run, so no included file has changed. A second dry run would therefore give
        // the same result as the one before the run.
        self.confirm_unchanged(run);
        Ok(Reply::Finish)
    }

    fn after_second_survey(&mut self, run: &mut Run, survey: Survey) -> Result<Reply> {
        if run.has_made_nothing && survey == run.survey {
            self.confirm_unchanged(run);
            return Ok(Reply::Finish);
        }
        run.survey = survey;
        let was_interrupted =
            run.outcome == Outcome::Interrupted || cleanup::interruption().is_some();
        if run.outcome != Outcome::Succeeded {
            self.findings.unfinished.push(self.describe_unfinished(run, was_interrupted));
        }
        let moment = if was_interrupted { Moment::AfterInterruption } else { Moment::AfterRun };
        let has_discarded = self.judge(run, moment)?;
        if run.outcome != Outcome::Succeeded {
            self.findings.may_have_failed_by_outdated_target |= has_discarded;
            return Ok(Reply::Finish);
        }
        if has_discarded && run.passes < MAX_PASSES {
            return Ok(Reply::Run);
        }
        let unanswered = match &run.survey.error {
            Some(error) => Some(error.as_str()),
            None if has_discarded => Some("its actions change with every run"),
            None => None,
        };
        self.record_survey_result(run, unanswered);
        Ok(Reply::Finish)
    }

    /// Records whether the survey (dry run) could determine the run's actions. If it could not,
    /// `error` gives the reason. Outdated targets cannot be detected then, so any change to the tree
    /// or to the build command forces a build from a fresh copy.
    fn record_survey_result(&mut self, run: &Run, error: Option<&str>) {
        let is_current = self.dir.record.is_current;
        let command = self.setting.command.clone();
        let known = self.dir.record.ledger.runs.entry(run.key.clone()).or_default();
        let is_unchanged = is_current && known.command == command;
        known.command = command;
        known.unanswered = error.map(|error| {
            format!(
                "a dry run cannot determine the actions of {} ({error})",
                text::path(&run.key.0)
            )
        });
        let Some(reason) = known.unanswered.clone() else { return };
        if self.earliest_mtime.is_some() && !is_unchanged {
            self.findings.fresh_copy_reason = Some(reason);
        } else {
            progress::warn(&format!(
                "{reason}, so any change to the tree or the command will make a fresh copy"
            ));
        }
    }

    /// Collects what is needed to find the half-made targets of a run that failed or was interrupted.
    fn describe_unfinished(&self, run: &Run, was_interrupted: bool) -> UnfinishedRun {
        let mut rules = Vec::new();
        let mut false_sources = Vec::new();
        for rule in &run.survey.rules {
            let path = rule.target.as_ref().map(|target| target.0.as_path());
            let Action::Selected { .. } = rule.action else {
                // This rule has no action, and describes a source file. If the file was missing before
                // the run and exists now, a failed action may have left it behind. Only rules that
                // come before the first action are suspected, because a later rule may name a file
                // that an earlier action writes on purpose.
                if rules.is_empty()
                    && let Some(name) = path.and_then(|path| self.name_in_copy(path))
                    && run.missing_sources.contains(&rule.name)
                {
                    false_sources.push(name.to_owned());
                }
                continue;
            };
            rules.push(RuleWithAction {
                name: StoredPath::from(rule.name.clone()).0,
                target: path.and_then(|path| self.name_in_copy(path)).map(|name| name.to_owned()),
                is_written: path.is_some_and(|path| self.is_written(run, path)),
                is_folder: path.and_then(Stamp::at).is_some_and(|stamp| stamp.is_folder()),
            });
        }
        let install_root = run.survey.install_root.0.clone();
        UnfinishedRun { rules, false_sources, install_root, jobs: run.survey.jobs, was_interrupted }
    }

    /// Returns the checker's findings. Call this when the build is over.
    pub fn finish(mut self, has_succeeded: bool) -> Findings {
        self.findings.has_lost_run = self.has_lost_run;
        if has_succeeded && self.earliest_mtime.is_some() && !self.must_abort() {
            self.findings.fresh_copy_reason = self.find_changed_run_that_was_skipped();
        }
        self.findings
    }

    /// Looks for a Mamfile that has changed, but that no run has read in this build. That happens
    /// when the action that starts `mamake` for the Mamfile was not due. If there is such a Mamfile,
    /// returns a message that says why a fresh copy is needed.
    fn find_changed_run_that_was_skipped(&self) -> Option<String> {
        let runs = self.dir.record.ledger.runs.values();
        let skipped = runs.filter(|run| run.has_changed && run.command == self.setting.command);
        let mut mamfiles = skipped.filter_map(|run| run.files_read.first());
        let mamfile = mamfiles.find(|mamfile| self.dir.path.join(&mamfile.0).exists())?;
        Some(format!("{} has changed, but no run has read it", text::path(&mamfile.0)))
    }
}
