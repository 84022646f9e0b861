//! Replaces the references in a line with what they stand for: `expansion.value`,
//! `expansion.undefined`, `expansion.compare`, `expansion.compare-any`, `expansion.compare-parts`,
//! `expansion.fallback`, `expansion.replacement`, `expansion.nested`, `expansion.lazy`,
//! `expansion.literal`, `expansion.recursive`, `expansion.self-reference`,
//! `expansion.dollar-undefined`, `expansion.dollar-shell-forms`, `expansion.archiver`,
//! `expansion.filter`, `expansion.parameters`, `expansion.script-empty`,
//! `expansion.script-failure`.

use bstr::ByteSlice;

use super::dialect::Dialect;
use super::reference::{Form, Reference, deepest_braces, split_outside_braces};
use super::variables::Variables;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::text;

/// The shell code of a `|` or `@` reference, and what it is given.
pub struct Script<'a> {
    pub code: &'a [u8],
    pub parameters: Vec<&'a [u8]>,
    pub input: Option<Vec<u8>>,
}

/// Runs a script and returns its output, or `None` if it failed.
pub type RunScript<'a> = dyn FnMut(Script) -> Result<Option<Vec<u8>>> + 'a;

/// Appends the expansion of `line` to `output`.
pub fn expand(
    line: &[u8],
    dialect: Dialect,
    variables: &Variables,
    run_script: &mut RunScript,
    output: &mut Vec<u8>,
) -> Result<()> {
    let mut expander = Expander {
        dialect,
        variables,
        run_script,
        output,
        depth: 0,
        open_values: Vec::new(),
        bytes_expanded_again: 0,
    };
    expander.text(line)
}

struct Expander<'a, 'run> {
    dialect: Dialect,
    variables: &'a Variables,
    run_script: &'a mut RunScript<'run>,
    output: &'a mut Vec<u8>,
    /// How many references enclose the text at hand.
    depth: usize,
    /// The variables whose values are being expanded, outermost first.
    open_values: Vec<&'a [u8]>,
    /// Limited like the output, because values can multiply the work and still yield nothing.
    bytes_expanded_again: usize,
}

impl<'a> Expander<'a, '_> {
    fn text(&mut self, mut text: &'a [u8]) -> Result<()> {
        let mut follows_archiver = false;
        while let Some((plain, reference)) = Reference::find(text, self.dialect) {
            self.emit(plain)?;
            let value = self.variables.get(reference.name);
            follows_archiver |= reference.has_dollar && reference.name == b"AR";
            if self.belongs_to_shell(&reference, value) {
                // References further inside it are still ours.
                self.emit(b"${")?;
                self.emit(reference.name)?;
                text = reference.after_name;
                continue;
            }
            let value = value.map(|value| self.part_in_use(&reference, value, follows_archiver));
            let (operand, rest) = reference.operand_and_rest();
            self.depth += 1;
            // Each level scans all that is within it, so the outermost looks ahead for them all.
            let within = if self.depth == 1 { deepest_braces(operand) } else { 0 };
            Limit::References.check(self.depth + within)?;
            self.reference(&reference, value, operand)?;
            self.depth -= 1;
            text = rest;
        }
        self.emit(text)
    }

    /// Whether a `${...}` is left for the shell to expand.
    fn belongs_to_shell(&self, reference: &Reference, value: Option<&[u8]>) -> bool {
        let keeps_all = self.dialect.keeps_all_shell_expansions();
        match reference.form {
            Form::Value => {
                let is_kept = keeps_all || reference.has_shell_name(self.dialect);
                reference.has_dollar && value.is_none() && is_kept
            }
            Form::ShellColon => keeps_all || value.is_none_or(<[u8]>::is_empty),
            Form::ShellAssignment => keeps_all || value.is_none(),
            Form::ShellSubscript => true,
            _ => false,
        }
    }

    /// Old Mamfiles say `${AR} x ${mam_libsum}`, and mean the archive without its dependencies.
    fn part_in_use(
        &self,
        reference: &Reference,
        value: &'a [u8],
        follows_archiver: bool,
    ) -> &'a [u8] {
        if follows_archiver
            && self.dialect.cuts_libraries_after_archiver()
            && reference.form == Form::Value
            && reference.name.starts_with(b"mam_lib")
        {
            let (_, dependencies) = text::split_at_first(text::trim_start(value), text::is_blank);
            return &value[..value.len() - dependencies.len()];
        }
        value
    }

    fn reference(
        &mut self,
        reference: &Reference<'a>,
        value: Option<&'a [u8]>,
        operand: &'a [u8],
    ) -> Result<()> {
        let filled = value.filter(|value| !value.is_empty());
        let defined = || value.ok_or_else(|| Cause::UndefinedVariable.about(reference.name));
        match (reference.form, filled) {
            (Form::Value, None) if reference.has_dollar => Ok(()),
            (Form::Value | Form::ShellAssignment, _) | (Form::Fallback, Some(_)) => {
                self.value(reference.name, defined()?)
            }
            (Form::Fallback, None) | (Form::Replacement, Some(_)) => self.text(operand),
            (Form::Replacement, None) | (Form::ShellColon | Form::ShellSubscript, _) => Ok(()),
            (Form::Compare, _) => self.text(chosen_branch(filled.unwrap_or_default(), operand)),
            (Form::Filter, _) => self.filter(defined()?, operand),
            (Form::Parameters, _) => self.parameters(defined()?, operand),
        }
    }

    fn value(&mut self, name: &'a [u8], value: &'a [u8]) -> Result<()> {
        if !self.dialect.expands_values_again() || !value.contains(&b'{') {
            return self.emit(value);
        }
        if self.open_values.contains(&name) {
            return Err(Cause::SelfReference.about(name).into());
        }
        self.bytes_expanded_again += value.len();
        Limit::Expansion.check(self.bytes_expanded_again)?;
        self.open_values.push(name);
        self.text(value)?;
        self.open_values.pop();
        Ok(())
    }

    fn filter(&mut self, value: &[u8], code: &'a [u8]) -> Result<()> {
        if value.is_empty() {
            return Ok(());
        }
        check_whole(value)?;
        let lines = bstr::concat(text::words(value).flat_map(|word| [word, b"\n"]));
        self.script(code, Vec::new(), Some(lines))
    }

    fn parameters(&mut self, value: &[u8], code: &'a [u8]) -> Result<()> {
        check_whole(value)?;
        let parameters: Vec<&[u8]> = text::words(value).collect();
        if parameters.is_empty() {
            return Ok(());
        }
        self.script(code, parameters, None)
    }

    fn script(
        &mut self,
        code: &'a [u8],
        parameters: Vec<&[u8]>,
        input: Option<Vec<u8>>,
    ) -> Result<()> {
        // The code is expanded where its output will go, and taken off again.
        let start = self.output.len();
        self.text(code)?;
        let expanded_code = self.output.split_off(start);
        let script = Script { code: &expanded_code, parameters, input };
        let printed = (self.run_script)(script)?.ok_or_else(|| Cause::ScriptFailed.about(code))?;
        if printed.contains(&0) {
            return Err(Cause::NulByte.about(code).into());
        }
        self.emit(&printed.strip_suffix(b"\n").unwrap_or(&printed).replace("\n", " "))
    }

    fn emit(&mut self, text: &[u8]) -> Result<()> {
        Limit::Expansion.check(self.output.len() + text.len())?;
        self.output.extend_from_slice(text);
        Ok(())
    }
}

/// Past the limit `%{^}` and `%{?}` lose names, and a script must not take the rest for all.
fn check_whole(value: &[u8]) -> Result<()> {
    Limit::Expansion.check(value.len())
}

/// `then` or `else` from the operand `text?then?else?`.
fn chosen_branch<'a>(value: &[u8], operand: &'a [u8]) -> &'a [u8] {
    let (wanted, branches) = split_outside_braces(operand, b'?');
    let (then, rest) = split_outside_braces(branches, b'?');
    let matches = if wanted == b"*" { !value.is_empty() } else { value == wanted };
    if matches { then } else { split_outside_braces(rest, b'?').0 }
}
