//! Reads a Mamfile line by line, and carries out each command as it comes: `input.mamfile`,
//! `input.not-found`, `input.blank-lines`, `input.expanded-first`, `input.split-first` and
//! `rules.done-unexpanded`. Here too are `setv` (`variables.setv`, `variables.first-wins`,
//! `variables.quotes`, `levels.once`, `probe.once`) and `expansion.script-run`.

use bstr::ByteSlice;

use super::build::{Build, LEVEL_VARIABLE};
use super::command::{Command, Parts};
use super::dialect::Tolerance;
use super::expansion::{self, Script};
use super::hooks::Hooks;
use super::input::Source;
use super::rules::Rules;
use super::shim::Shim;
use super::state::{Block, Interpreter, Libraries};
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::system::scratch;
use crate::text;

/// Returns the rules that it has read.
pub fn interpret(build: &mut Build, hooks: &mut dyn Hooks) -> Result<Rules> {
    let mamfile = &build.options.mamfile;
    let source =
        Source::find(mamfile, &build.viewpath)?.ok_or_else(|| Cause::NotFound.about(mamfile))?;
    let mut rules = Rules::default();
    // The file as a whole is a rule without a name, which is never done.
    let rule = rules.find_or_add(b"");
    rules[rule].open = true;
    let mut interpreter = Interpreter {
        block: Block { selected: build.options.targets.is_empty(), ..Block::default() },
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
        pending: Vec::new(),
        unchecked_bytes: 0,
        has_probed: false,
        has_recursed: false,
    };
    let outcome = interpreter.read_mamfile();
    interpreter.wind_down(outcome).map(|()| interpreter.rules)
}

impl Interpreter<'_, '_> {
    fn read_mamfile(&mut self) -> Result<()> {
        self.read_source()?;
        self.check_all_blocks_closed()?;
        self.await_all()?;
        self.check_named_targets_made();
        Ok(())
    }

    /// Carries out the rest of the current file.
    pub(super) fn read_source(&mut self) -> Result<()> {
        let (mut line, mut expanded) = (Vec::new(), Vec::new());
        while self.source.read_line(&mut line)? {
            self.build.jobs.check_signals()?;
            self.interpret_line(text::trim_start(&line), &mut expanded)
                .map_err(|stop| stop.or_at(self.location()))?;
            // Every open file has such a buffer.
            expanded.clear();
            expanded.shrink_to(Limit::Line.most());
        }
        Ok(())
    }

    fn interpret_line(&mut self, line: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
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
                self.hooks.trimming(parts.operand);
                self.setv(name, value)
            }
            Command::Exec { code } => self.exec(code),
            Command::Shim { code } => self.shim.add_line(code),
            Command::Bind { library, attributes } => self.bind(library, attributes),
            Command::Loop { variable, words } => self.start_loop(variable, words),
            Command::Incl { file } => self.incl(file),
        }
    }

    fn split_and_expand<'t>(
        &mut self,
        line: &'t [u8],
        expanded: &'t mut Vec<u8>,
    ) -> Result<Parts<'t>> {
        if line.find_byte(b'{').is_none() || line.starts_with(b"note") {
            return Ok(Parts::of(line));
        }
        let dialect = self.build.dialect;
        if !dialect.splits_before_expanding() {
            self.expand(line, expanded)?;
            return Ok(Parts::of(expanded));
        }
        let Parts { name, argument, operand } = Parts::of(line);
        if name == b"done" && dialect.done_may_name(argument) {
            expanded.extend(argument);
        } else {
            self.expand(argument, expanded)?;
        }
        let argument_length = expanded.len();
        self.expand(operand, expanded)?;
        let (argument, operand) = expanded.split_at(argument_length);
        self.hooks.trimming(operand);
        Ok(Parts { name, argument, operand: text::trim_start(operand) })
    }

    fn expand(&mut self, line: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
        self.hooks.expanding(line);
        let Build { dialect, variables, shell, jobs, .. } = &mut self.build;
        let mut run_script = |script: Script| {
            let mut launch = shell.launch(variables, script.code, &script.parameters)?;
            if let Some(input) = script.input {
                launch.command.stdin(scratch::file(&input)?);
            }
            jobs.output_of(launch)
        };
        expansion::expand(line, *dialect, variables, &mut run_script, expanded)
    }

    fn setv(&mut self, name: &[u8], mut value: &[u8]) -> Result<()> {
        if self.build.variables.get(name).is_none() {
            if self.build.dialect.strips_quotes_from_values()
                && let [b'"', .., b'"'] | [b'"'] = value
            {
                value = value.get(1..value.len() - 1).unwrap_or_default();
            }
            self.build.variables.set(name, value);
            if name == LEVEL_VARIABLE
                && let Some(warning) = self.build.dialect.set_level(value)
            {
                self.object(Tolerance::Warn, warning)?;
            }
        }
        if name == b"CC" && !self.has_probed {
            self.has_probed = true;
            self.probe()?;
        }
        Ok(())
    }
}
