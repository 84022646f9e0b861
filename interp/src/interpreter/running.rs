//! Starts an action that is due: on paper, in the foreground or in the background.

use std::mem;
use std::time::SystemTime;

use super::Interpreter;
use super::waiting::Pending;
use crate::diagnostic::{Location, Result};
use crate::jobs::Launch;
use crate::options::Execution;
use crate::rules::{Age, RuleId};
use crate::{action, text};

/// What must be remembered of a block until its action has ended.
pub struct Due {
    pub rule: RuleId,
    pub since: SystemTime,
    pub first_line: usize,
    pub done_at: Location,
    pub target_age: Age,
    pub newest_prerequisite: Age,
    /// Whether the language lets reading go on while the action runs.
    pub may_overlap: bool,
}

/// An action that `--schedule` holds back.
pub struct Held {
    pub due: Due,
    pub launch: Launch,
    /// How many more actions may overtake it.
    patience: usize,
}

impl Interpreter<'_, '_> {
    /// Runs the action of the current block.
    pub(super) fn carry_out(&mut self, mut due: Due) -> Result<()> {
        let mut code = mem::take(&mut self.block.action);
        code.pop();
        let own_name = self.build.variables.get(b"MAMAKE").unwrap_or_default();
        let recurses = action::starts_recursion(&code, own_name);
        self.has_recursed |= recurses;
        match self.build.options.execution {
            Execution::Everything => {}
            Execution::OnlyRecursion if recurses && !self.build.options.advice.is_overview() => {
                due.may_overlap = false
            }
            _ => return self.print_action(&due, &code),
        }

        let launch = self.prepare(&due, &code)?;
        let folder = self.build.variables.get(b"PWD").unwrap_or_default();
        let patience = self.build.schedule.patience(folder, self.rules.name(due.rule));
        self.held.iter_mut().for_each(|held| held.patience -= 1);
        self.rules[due.rule].unawaited = due.may_overlap;
        if due.may_overlap && patience > 0 {
            self.held.push(Held { due, launch, patience });
        } else {
            self.start(due, launch)?;
        }
        self.start_held(|held| held.patience == 0)
    }

    /// The newest goes first, which is the furthest from a serial build.
    pub(super) fn start_held(&mut self, is_wanted: impl Fn(&Held) -> bool) -> Result<()> {
        while let Some(index) = self.held.iter().rposition(&is_wanted) {
            let Held { due, launch, .. } = self.held.remove(index);
            self.start(due, launch)?;
        }
        Ok(())
    }

    fn start(&mut self, due: Due, mut launch: Launch) -> Result<()> {
        let options = self.build.options;
        let in_background =
            due.may_overlap && options.job_limit > 1 && !self.build.schedule.is_exact();
        launch.saves_output = in_background && !options.ungrouped_output;
        self.await_free_slot()?;
        if !launch.saves_output {
            self.announce(&due);
        }
        let job = self.build.jobs.start(launch)?;
        if in_background {
            self.pending.push(Pending { due, job });
            return Ok(());
        }
        self.await_foreground(&due, job)
    }

    fn print_action(&mut self, due: &Due, code: &[u8]) -> Result<()> {
        let printed = match self.adviser.act_in_place_of(&self.rules, due.rule, code) {
            Err(fault) => return self.fail(due.rule, &fault.at(&due.done_at)),
            Ok(Some(advice)) => advice,
            Ok(None) => {
                let mut action = Vec::new();
                self.build.viewpath.rewrite(code, &self.rules, &mut action)?;
                action.push(b'\n');
                self.announce(due);
                action
            }
        };
        // `-n` takes every action to leave something new. Advice must be true to a real run,
        // in which a virtual rule's does not.
        let rule = &mut self.rules[due.rule];
        if !(rule.attributes.is_virtual && self.build.options.advice.is_any())
            || self.build.dialect.dates_actions_without_target()
        {
            rule.age = rule.age.max(Some(SystemTime::now()));
        }
        self.build.console.print(printed.as_slice())
    }

    fn prepare(&self, due: &Due, code: &[u8]) -> Result<Launch> {
        let attributes = self.rules[due.rule].attributes;
        let mut script = action::prelude(self.build.dialect, !attributes.notrace);
        self.build.viewpath.rewrite(self.shim.code(), &self.rules, &mut script)?;
        self.build.viewpath.rewrite(code, &self.rules, &mut script)?;
        let mut launch = self.build.launch(&script)?;
        launch.product = self
            .answers_for_file(due.rule)
            .then(|| text::path(self.rules.name(due.rule)).to_owned());
        Ok(launch)
    }

    /// Writes the trace header, and under `-e` the reason.
    pub(super) fn announce(&self, due: &Due) {
        let below = |root: &str, name| {
            let root =
                self.build.variables.non_empty(root).filter(|root| root.starts_with(b"/"))?;
            text::below(root, name)
        };
        let (file, name) = (&*due.done_at.file, self.rules.name(due.rule));
        let file = below("PACKAGEROOT", file).unwrap_or(file);
        let (root, name) =
            below("INSTALLROOT", name).map_or(("", name), |name| ("%{INSTALLROOT}/", name));
        let lines = format!(": {}-{}: make {root}", due.first_line, due.done_at.line);
        let reason = match due.target_age {
            _ if !self.build.explains_actions() => "",
            Some(_) => "# reason: target older than prerequisites\n",
            None if self.rules[due.rule].attributes.is_virtual => "# reason: target is virtual\n",
            None => "# reason: target not found\n",
        };
        self.build.console.trace(&[
            b"\n# ",
            file,
            lines.as_bytes(),
            name,
            b"\n",
            reason.as_bytes(),
            &self.adviser.why(&self.rules, due.rule, due.target_age).unwrap_or_default(),
        ]);
    }
}
