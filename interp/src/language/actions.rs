//! `exec`, and what becomes of an action that is due: `actions.exec`, `actions.code`,
//! `actions.header`, `actions.header-roots`, `options.dry-run`, `options.dry-run-recursion`,
//! `options.dry-run-own-name`, `options.explain` and `failure.virtual-file`.

use std::mem;
use std::time::SystemTime;

use super::hooks::Ready;
use super::options::Execution;
use super::rules::Due;
use super::shell;
use super::state::Interpreter;
use crate::diagnostic::Result;
use crate::text;

impl Interpreter<'_, '_> {
    pub(super) fn exec(&mut self, code: &[u8]) -> Result<()> {
        self.rules[self.block.rule].attributes.generated = true;
        self.shim.complete();
        shell::append_line(&mut self.block.action, code)
    }

    /// Runs the action of the current block, or prints it.
    pub(super) fn carry_out(&mut self, mut due: Due) -> Result<()> {
        let mut code = mem::take(&mut self.block.action);
        code.pop();
        let recurses =
            starts_recursion(&code, self.build.variables.get(b"MAMAKE").unwrap_or_default());
        self.has_recursed |= recurses;
        match self.build.options.execution {
            Execution::Everything => {}
            Execution::OnlyRecursion if recurses => due.may_overlap = false,
            _ => return self.print_action(&due, &code),
        }
        let action = self.prepare(due, &code)?;
        self.rules[action.due.rule].unawaited = action.due.may_overlap;
        let ready = self.hooks.action_due(&self.rules, action);
        ready.into_iter().try_for_each(|action| self.start(action))
    }

    fn print_action(&mut self, due: &Due, code: &[u8]) -> Result<()> {
        let printed = match self.hooks.substitute(&self.rules, due.rule, code) {
            Some(Err(fault)) => return self.fail(due.rule, &fault.at(&due.done_at)),
            Some(Ok(text)) => text,
            None => {
                let mut action = Vec::new();
                self.build.viewpath.rewrite(code, &self.rules, &mut action)?;
                action.push(b'\n');
                self.announce(due);
                action
            }
        };
        let rule = &mut self.rules[due.rule];
        if !rule.attributes.is_virtual || self.hooks.dates_virtual_actions() {
            rule.age = rule.age.max(Some(SystemTime::now()));
        }
        self.build.console.print(printed.as_slice())
    }

    fn prepare(&self, due: Due, code: &[u8]) -> Result<Ready> {
        let attributes = self.rules[due.rule].attributes;
        let mut script = shell::prelude(self.build.dialect, !attributes.notrace);
        let prelude_length = script.len();
        self.build.viewpath.rewrite(self.shim.code(), &self.rules, &mut script)?;
        self.build.viewpath.rewrite(code, &self.rules, &mut script)?;
        let mut launch = self.build.launch(&script)?;
        if !attributes.is_virtual && self.hooks.expects_targets() {
            launch.product = Some(text::path(self.rules.name(due.rule)).to_owned());
        }
        Ok(Ready { due, launch, code_length: script.len() - prelude_length })
    }

    /// Writes the header, and under `-e` the reason.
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
        self.build.console.tell(&[
            b"\n# ",
            file,
            lines.as_bytes(),
            name,
            b"\n",
            reason.as_bytes(),
            &self.hooks.remark(&self.rules, due),
        ]);
    }
}

/// Whether `action` starts a recursive run, which `-n` does not hold back.
fn starts_recursion(action: &[u8], own_name: &[u8]) -> bool {
    [b"mamake", own_name]
        .into_iter()
        .filter_map(|name| action.strip_prefix(name))
        .any(|rest| rest.starts_with(b" -r "))
}
