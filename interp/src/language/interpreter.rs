//! The main loop, which reads a Mamfile line by line and carries out each command at once.
//! The `setv` command is here too.

use bstr::ByteSlice;
use mamake_common::text;

use super::build::{Build, LEVEL_VARIABLE};
use super::command::{Command, Parts};
use super::dialect::Tolerance;
use super::expansion::{self, Script};
use super::hooks::{Event, Hooks};
use super::input::Source;
use super::rules::{RuleState, Rules};
use super::shim::Shim;
use super::state::{Block, Interpreter, Libraries};
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::system::scratch;

/// Reads the Mamfile and runs the actions that are due. Returns the rules that it has read.
pub fn interpret(build: &mut Build, hooks: &mut dyn Hooks) -> Result<Rules> {
    let mamfile = &build.options.mamfile;
    // `input.not-found`: a missing Mamfile is an error.
    let source =
        Source::find(mamfile, &build.viewpath)?.ok_or_else(|| Cause::NotFound.about(mamfile))?;
    let mut rules = Rules::default();
    // The Mamfile as a whole counts as a rule with an empty name, whose block is always open.
    let rule = rules.find_or_add(b"");
    rules[rule].state = RuleState::Open;
    let mut interpreter = Interpreter {
        block: Block { is_selected: build.options.targets.is_empty(), ..Block::default() },
        build,
        hooks,
        rules,
        source,
        outer_sources: Vec::new(),
        outer_blocks: Vec::new(),
        loops: Vec::new(),
        skipped_depth: 0,
        shim: Shim::default(),
        libraries: Libraries::default(),
        background: Vec::new(),
        unchecked_bytes: 0,
        has_probed: false,
        has_recursed: false,
    };
    let outcome = interpreter.read_mamfile();
    interpreter.wind_down(outcome)?;
    Ok(interpreter.rules)
}

impl Interpreter<'_, '_> {
    /// `input.mamfile`: the Mamfile is read once, from start to finish.
    fn read_mamfile(&mut self) -> Result<()> {
        self.read_source()?;
        self.check_all_blocks_closed()?;
        // `parallel.end`: at the end of the Mamfile, wait for all the actions that are still running.
        self.await_all()?;
        self.check_named_targets_made();
        Ok(())
    }

    /// Carries out the remaining lines of the current file.
    /// `failure.fatal`: an error in a line ends the run, even under `-k` or `-i`.
    pub(super) fn read_source(&mut self) -> Result<()> {
        let mut line: Vec<u8> = Vec::new();
        let mut expanded: Vec<u8> = Vec::new();
        while self.source.read_line(&mut line)? {
            self.build.jobs.check_signals()?;
            self.interpret_line(text::trim_start(&line), &mut expanded)
                .map_err(|stop| stop.or_at(self.location()))?;
            // An included file is read by a nested call of this function, with a buffer of its own.
            // Shrink the buffer, so that nested files do not each hold on to the memory of one huge
            // expanded line.
            expanded.clear();
            expanded.shrink_to(Limit::Line.max());
        }
        Ok(())
    }

    fn interpret_line(&mut self, line: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
        // `input.blank-lines`: a blank line is skipped.
        if line.is_empty() {
            return Ok(());
        }
        if self.skipped_depth > 0 {
            self.skip(line);
            return Ok(());
        }
        let parts = self.split_and_expand(line, expanded)?;
        self.source.expanded_length = parts.argument.len() + parts.operand.len();
        self.check_memory(line.len().max(self.source.expanded_length))?;
        match Command::parse(parts, self.build.dialect)? {
            Command::Comment => Ok(()),
            Command::Make { target, attributes } => self.make(target, attributes),
            Command::Done { target, .. } if self.innermost_is_loop() => self.end_of_loop(target),
            Command::Done { target, attributes } => self.done(target, attributes),
            Command::Makp { target, attributes } => self.makp(target, attributes),
            Command::Prev { target, attributes } => self.prev(target, attributes),
            Command::Setv { name, value } => {
                self.hooks.notify(&self.rules, Event::Trimming { operand: parts.operand })?;
                self.setv(name, value)
            }
            Command::Exec { code } => self.exec(code),
            Command::Shim { code } => self.shim.add_line(code),
            Command::Bind { library, attributes } => self.bind(library, attributes),
            Command::Loop { variable, words } => self.start_loop(variable, words),
            Command::Incl { file } => self.incl(file),
        }
    }

    /// Splits `line` into its command name, argument and operand, and expands the variable references
    /// in it. The expanded text is stored in the buffer `expanded`, from which the result may borrow.
    fn split_and_expand<'t>(
        &mut self,
        line: &'t [u8],
        expanded: &'t mut Vec<u8>,
    ) -> Result<Parts<'t>> {
        // `input.note`: a comment is never expanded.
        if line.find_byte(b'{').is_none() || line.starts_with(b"note") {
            return Ok(Parts::of(line));
        }
        if self.build.dialect.splits_before_expanding() {
            return self.expand_parts(Parts::of(line), expanded);
        }
        // `input.expanded-first`: the whole line is expanded, and then split.
        self.expand(line, expanded)?;
        Ok(Parts::of(expanded))
    }

    /// `input.split-first`: expands the argument and the operand of a line separately.
    fn expand_parts<'t>(
        &mut self,
        parts: Parts<'t>,
        expanded: &'t mut Vec<u8>,
    ) -> Result<Parts<'t>> {
        let Parts { name, argument, operand } = parts;
        // `rules.done-unexpanded`: at level 0, a name after `done` that begins with `$` is not
        // compared with the block's target. Such a name is not expanded either.
        if name == b"done" && self.build.dialect.ignores_name_after_done(argument) {
            expanded.extend(argument);
        } else {
            self.expand(argument, expanded)?;
        }
        let argument_length = expanded.len();
        self.expand(operand, expanded)?;
        let (argument, operand) = expanded.split_at(argument_length);
        self.hooks.notify(&self.rules, Event::Trimming { operand })?;
        Ok(Parts { name, argument, operand: text::trim_start(operand) })
    }

    fn expand(&mut self, line: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
        self.hooks.notify(&self.rules, Event::Expanding { text: line })?;
        let Build { dialect, variables, shell, jobs, .. } = &mut self.build;
        // `expansion.script-run`: the script in a variable reference such as `%{NAME|SCRIPT}` runs at
        // once, even in a dry run. Unlike an action, it gets no set-up code and no `shim` code, and
        // the viewpath is not applied to it.
        let mut run_script = |script: Script| {
            let mut launch = shell.launch(variables, script.code, &script.parameters)?;
            if let Some(input) = script.input {
                launch.command.stdin(scratch::file(&input)?);
            }
            jobs.output_of(launch)
        };
        expansion::expand(line, *dialect, variables, &mut run_script, expanded)
    }

    /// `variables.setv`: defines a variable.
    fn setv(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        // `variables.first-wins`: a variable that is defined keeps its value.
        // `levels.once`: therefore a second `setv MAMAKE_STRICT` does not change the level.
        if self.build.variables.get(name).is_none() {
            self.define(name, value)?;
        }
        // `probe.once`: the first `setv CC` runs the probe, even if `CC` was already defined.
        if name == b"CC" && !self.has_probed {
            self.has_probed = true;
            self.probe()?;
        }
        Ok(())
    }

    fn define(&mut self, name: &[u8], mut value: &[u8]) -> Result<()> {
        if self.build.dialect.strips_quotes_from_values() {
            value = without_quotes(value);
        }
        self.build.variables.set(name, value);
        if name == LEVEL_VARIABLE
            && let Some(warning) = self.build.dialect.set_level(value)
        {
            self.warn_or_refuse(Tolerance::Warn, warning)?;
        }
        Ok(())
    }
}

/// `variables.quotes`: strips one pair of double quotes from around `value`. A value that is just one
/// `"` becomes empty.
fn without_quotes(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inside @ .., b'"'] => inside,
        [b'"'] => b"",
        _ => value,
    }
}
