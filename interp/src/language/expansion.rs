//! Expands the references in a line, such as `%{NAME}`.

use bstr::ByteSlice;
use mamake_common::text;

use super::dialect::Dialect;
use super::reference::{Form, Reference, deepest_braces, split_outside_braces};
use super::variables::Variables;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;

/// The shell code of a `|` or `@` reference, with its positional parameters and its standard input.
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
    /// How many references enclose the text that is being expanded.
    depth: usize,
    /// The variables whose values are being expanded, outermost first.
    open_values: Vec<&'a [u8]>,
    /// The total length of the variable values that were themselves scanned for references. This total
    /// has the same limit as the output, because values that refer to other values can cause
    /// exponential work while producing no output at all.
    bytes_expanded_again: usize,
}

impl<'a> Expander<'a, '_> {
    /// Expands `text` and appends the result to the output.
    fn text(&mut self, mut text: &'a [u8]) -> Result<()> {
        let mut follows_archiver = false;
        while let Some((plain, reference)) = Reference::find(text, self.dialect) {
            self.emit(plain)?;
            let value = self.variables.get(reference.name);
            follows_archiver |= reference.has_dollar && reference.name == b"AR";
            if self.belongs_to_shell(&reference, value) {
                // The shell will expand this `${...}`, so it stays in the text. Copy only `${` and the
                // name for now, because we must still expand any references in the rest of the braces.
                self.emit(b"${")?;
                self.emit(reference.name)?;
                text = reference.after_name;
                continue;
            }
            let value = value.map(|value| self.part_in_use(&reference, value, follows_archiver));
            let (operand, rest) = reference.operand_and_rest();
            self.depth += 1;
            // `limits.references`: each level of nesting scans its whole operand, so deep nesting
            // takes quadratic time. To fail early, the outermost reference checks the depth of all
            // braces inside it in advance.
            let inner_depth = if self.depth == 1 { deepest_braces(operand) } else { 0 };
            Limit::References.check(self.depth + inner_depth)?;
            self.reference(&reference, value, operand)?;
            self.depth -= 1;
            text = rest;
        }
        self.emit(text)
    }

    /// Whether a `${...}` is left in the line for the shell to expand.
    fn belongs_to_shell(&self, reference: &Reference, value: Option<&[u8]>) -> bool {
        let keeps_all = self.dialect.keeps_all_shell_expansions();
        match reference.form {
            // `expansion.dollar-undefined`: an undefined `${NAME}` may be a shell variable.
            Form::Value => {
                let is_kept = keeps_all || reference.has_shell_name(self.dialect);
                reference.has_dollar && value.is_none() && is_kept
            }
            // `expansion.dollar-shell-forms`: `${NAME:...}`, `${NAME=...}` and `${NAME[...]}` are shell
            // syntax.
            Form::ShellColon => keeps_all || value.is_none_or(<[u8]>::is_empty),
            Form::ShellAssignment => keeps_all || value.is_none(),
            Form::ShellSubscript => true,
            _ => false,
        }
    }

    /// `expansion.archiver`: cuts the value of a variable such as `mam_libsum` down to its first word
    /// if `${AR}` comes earlier in the text. That word is the library's archive, and the other words
    /// are libraries that it needs. Old Mamfiles write `${AR} x ${mam_libsum}` and mean only the
    /// archive.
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

    /// Expands one reference, whose variable has `value`. The operand is the text after the operator,
    /// such as TEXT in `%{NAME-TEXT}`.
    ///
    /// `expansion.nested`: an operand may hold further references.
    /// `expansion.lazy`: an operand, or a branch of it, is expanded only if it is used.
    fn reference(
        &mut self,
        reference: &Reference<'a>,
        value: Option<&'a [u8]>,
        operand: &'a [u8],
    ) -> Result<()> {
        let non_empty = value.filter(|value| !value.is_empty());
        let defined = || value.ok_or_else(|| Cause::UndefinedVariable.about(reference.name));
        match (reference.form, non_empty) {
            // An undefined `${NAME}` that was not left for the shell is removed.
            (Form::Value, None) if reference.has_dollar => Ok(()),
            // `expansion.value`: a plain reference gives the value.
            // `expansion.undefined`: it is an error if the variable is not defined.
            (Form::Value | Form::ShellAssignment, _) => self.value(reference.name, defined()?),
            // `expansion.fallback`: `%{NAME-TEXT}` gives TEXT if the value is missing or empty.
            (Form::Fallback, Some(value)) => self.value(reference.name, value),
            (Form::Fallback, None) => self.text(operand),
            // `expansion.replacement`: `%{NAME+TEXT}` gives TEXT only if the value is not empty.
            (Form::Replacement, Some(_)) => self.text(operand),
            (Form::Replacement, None) => Ok(()),
            (Form::ShellColon | Form::ShellSubscript, _) => Ok(()),
            (Form::Compare, _) => self.text(chosen_branch(non_empty.unwrap_or_default(), operand)),
            (Form::Filter, _) => self.filter(defined()?, operand),
            (Form::Parameters, _) => self.parameters(defined()?, operand),
        }
    }

    fn value(&mut self, name: &'a [u8], value: &'a [u8]) -> Result<()> {
        // `expansion.literal`: from level 2, a value is inserted as it is.
        if !self.dialect.expands_values_again() || value.find_byte(b'{').is_none() {
            return self.emit(value);
        }
        // `expansion.self-reference`: a value must not lead back to its own variable.
        if self.open_values.contains(&name) {
            return Err(Cause::SelfReference.about(name).into());
        }
        // `expansion.recursive`: below level 2, references in a value are expanded at each use.
        self.bytes_expanded_again += value.len();
        Limit::Expansion.check(self.bytes_expanded_again)?;
        self.open_values.push(name);
        self.text(value)?;
        self.open_values.pop();
        Ok(())
    }

    /// `expansion.filter`: `%{NAME|SCRIPT}` gives each word of the value to the script as a line of input.
    fn filter(&mut self, value: &[u8], code: &'a [u8]) -> Result<()> {
        // `expansion.script-empty`: the script does not run for an empty value.
        if value.is_empty() {
            return Ok(());
        }
        check_not_truncated(value)?;
        let lines = bstr::concat(text::words(value).flat_map(|word| [word, b"\n"]));
        self.script(code, Vec::new(), Some(lines))
    }

    /// `expansion.parameters`: `%{NAME@SCRIPT}` passes the words of the value as `$1`, `$2` and so on.
    fn parameters(&mut self, value: &[u8], code: &'a [u8]) -> Result<()> {
        check_not_truncated(value)?;
        let parameters: Vec<&[u8]> = text::words(value).collect();
        if parameters.is_empty() {
            return Ok(());
        }
        self.script(code, parameters, None)
    }

    /// Runs the script of a reference, and appends its output with spaces in place of newlines.
    fn script(
        &mut self,
        code: &'a [u8],
        parameters: Vec<&[u8]>,
        input: Option<Vec<u8>>,
    ) -> Result<()> {
        // The references in `code` must be expanded before it runs. Expansion can only append to the
        // output buffer, so the expanded code is appended there and then cut off again.
        let start = self.output.len();
        self.text(code)?;
        let expanded_code = self.output.split_off(start);
        let script = Script { code: &expanded_code, parameters, input };
        // `expansion.script-failure`: a script that fails is an error.
        let printed = (self.run_script)(script)?.ok_or_else(|| Cause::ScriptFailed.about(code))?;
        if printed.contains(&0) {
            return Err(Cause::NulByte.about(code).into());
        }
        self.emit(&printed.strip_suffix(b"\n").unwrap_or(&printed).replace("\n", " "))
    }

    /// `limits.value`: appends `text` to the output, which may grow only to the limit.
    fn emit(&mut self, text: &[u8]) -> Result<()> {
        Limit::Expansion.check(self.output.len() + text.len())?;
        self.output.extend_from_slice(text);
        Ok(())
    }
}

/// Returns an error if `value` is longer than the limit for an expansion. The prerequisite lists `%{^}`
/// and `%{?}` stop growing once they exceed that limit, so such a value may be incomplete. A script
/// must not receive it as if it were the whole list.
fn check_not_truncated(value: &[u8]) -> Result<()> {
    Limit::Expansion.check(value.len())
}

/// `expansion.compare`: given the operand `TEXT?THEN?ELSE?`, returns THEN if `value` equals TEXT, and
/// otherwise ELSE.
/// `expansion.compare-parts`: references in TEXT are not expanded.
fn chosen_branch<'a>(value: &[u8], operand: &'a [u8]) -> &'a [u8] {
    let (wanted, branches) = split_outside_braces(operand, b'?');
    let (then, rest) = split_outside_braces(branches, b'?');
    // `expansion.compare-any`: `*` matches every value that is not empty.
    let matches = if wanted == b"*" { !value.is_empty() } else { value == wanted };
    if matches { then } else { split_outside_braces(rest, b'?').0 }
}
