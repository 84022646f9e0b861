//! Collects the `exec` lines of a rule. When the action is due, turns them into a script to run,
//! or prints them in a dry run.

use std::mem;
use std::time::SystemTime;

use mamake_common::text;

use super::hooks::ReadyAction;
use super::options::Execution;
use super::rules::{DueAction, RuleState};
use super::shell;
use super::state::Interpreter;
use crate::diagnostic::Result;

impl Interpreter<'_, '_> {
    /// `actions.exec`: adds one line to the action of the current rule.
    /// `actions.code`: outside any block, the line is added to the unnamed rule that stands for the
    /// Mamfile itself. The action of that rule never runs.
    pub(super) fn exec(&mut self, code: &[u8]) -> Result<()> {
        self.rules[self.block.rule].attributes.generated = true;
        self.shim.complete();
        shell::append_line(&mut self.block.action, code)
    }

    pub(super) fn run_or_print_action(&mut self, mut due: DueAction) -> Result<()> {
        let mut code = mem::take(&mut self.block.action);
        // The last line of the script needs no newline.
        code.pop();
        let own_name = self.build.variables.get(b"MAMAKE").unwrap_or_default();
        let is_recursive = starts_recursion(&code, own_name);
        self.has_recursed |= is_recursive;
        match self.build.options.execution {
            Execution::Everything => {}
            // `options.dry-run-recursion`: `-n` runs a recursive action, in the foreground.
            Execution::OnlyRecursion if is_recursive => due.may_overlap = false,
            // `parallel.dry-run`: a dry run prints the action at once and starts no job, so `-j` has
            // no effect on it.
            _ => return self.print_action(&due, &code),
        }
        let action = self.prepare(due, &code)?;
        if action.due.may_overlap {
            self.rules[action.due.rule].state = RuleState::ActionUnawaited;
        }
        for action in self.hooks.action_due(&self.rules, action) {
            self.start(action)?;
        }
        Ok(())
    }

    /// `options.dry-run`: prints the action instead of running it. Its target counts as newly made.
    fn print_action(&mut self, due: &DueAction, code: &[u8]) -> Result<()> {
        let printed = match self.hooks.dry_run_output(&self.rules, due.rule, code) {
            Some(Err(error)) => return self.fail(due.rule, &error.at(&due.done_at)),
            Some(Ok(text)) => text,
            None => {
                let mut action = Vec::new();
                self.build.viewpath.rewrite(code, &self.rules, &mut action)?;
                action.push(b'\n');
                self.print_header(due);
                action
            }
        };
        let rule = &mut self.rules[due.rule];
        if !rule.attributes.is_virtual || self.hooks.dry_run_updates_virtual_rules() {
            rule.mtime = rule.mtime.max(Some(SystemTime::now()));
        }
        self.build.console.print(printed.as_slice())
    }

    /// Builds the script of an action. It consists of the interpreter's set-up code (the prelude),
    /// the code from `shim` lines, and the action's own code.
    fn prepare(&self, due: DueAction, code: &[u8]) -> Result<ReadyAction> {
        let attributes = self.rules[due.rule].attributes;
        let mut script = shell::prelude(self.build.dialect, !attributes.notrace);
        let prelude_length = script.len();
        // `shim.trace`: the code from `shim` lines comes after the set-up code that turns on `set -x`,
        // so it is traced together with the action.
        // `shim.expansion`: for each action, the source file names in that code are replaced again
        // with the paths at which the viewpath found them.
        self.build.viewpath.rewrite(self.shim.code(), &self.rules, &mut script)?;
        self.build.viewpath.rewrite(code, &self.rules, &mut script)?;
        let mut launch = self.build.launch(&script)?;
        // `failure.virtual-file`: a virtual rule has no file to remove if its action fails.
        if !attributes.is_virtual && self.hooks.requires_targets() {
            launch.target = Some(text::path(self.rules.name(due.rule)).to_owned());
        }
        Ok(ReadyAction { due, launch, code_length: script.len() - prelude_length })
    }

    /// `actions.header`: writes the trace header of an action to standard error.
    pub(super) fn print_header(&self, due: &DueAction) {
        // `actions.header-roots`: a path below `PACKAGEROOT` or `INSTALLROOT` is shortened.
        let file = self.below_root("PACKAGEROOT", &due.done_at.file).unwrap_or(&due.done_at.file);
        let target = self.rules.name(due.rule);
        let (root, target) = match self.below_root("INSTALLROOT", target) {
            Some(relative) => ("%{INSTALLROOT}/", relative),
            None => ("", target),
        };
        let lines = format!(": {}-{}: make {root}", due.first_line, due.done_at.line);
        self.build.console.print_to_stderr(&[
            b"\n# ",
            file,
            lines.as_bytes(),
            target,
            b"\n",
            self.reason_line(due).as_bytes(),
            &self.hooks.lines_after_header(&self.rules, due),
        ]);
    }

    /// Returns `path` relative to the absolute folder that the variable `root` names. Returns `None`
    /// if `path` is not inside that folder.
    fn below_root<'p>(&self, root: &str, path: &'p [u8]) -> Option<&'p [u8]> {
        let root = self.build.variables.non_empty(root).filter(|root| root.starts_with(b"/"))?;
        text::below(root, path)
    }

    /// `options.explain`: under `-e`, a line after the header says why the action is due.
    fn reason_line(&self, due: &DueAction) -> &'static str {
        if !self.build.explains_actions() {
            ""
        } else if due.target_mtime.is_some() {
            "# reason: target older than prerequisites\n"
        } else if self.rules[due.rule].attributes.is_virtual {
            "# reason: target is virtual\n"
        } else {
            "# reason: target not found\n"
        }
    }
}

/// Whether `action` begins with `mamake -r`, and so starts a recursive run.
/// `options.dry-run-own-name`: the value of `%{MAMAKE}` may stand in place of `mamake`.
fn starts_recursion(action: &[u8], own_name: &[u8]) -> bool {
    [b"mamake", own_name]
        .into_iter()
        .filter_map(|name| action.strip_prefix(name))
        .any(|rest| rest.starts_with(b" -r "))
}
