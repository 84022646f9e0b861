//! Reads a Mamfile line by line, and carries out each command as it comes.

mod attributes;
mod bind;
mod blocks;
mod include;
mod loops;
mod memory;
mod probe;
mod running;
mod updating;
mod waiting;

use bstr::ByteSlice;

use crate::action::{self, Shim};
use crate::advice::Adviser;
use crate::build::{Build, LEVEL_VARIABLE};
use crate::command::{Command, Parts};
use crate::diagnostic::{Cause, Diagnostic, Location, Result};
use crate::dialect::Tolerance;
use crate::expand::{self, Script};
use crate::input::Source;
use crate::limits::Limit;
use crate::rules::Rules;
use crate::{scratch, text};
use bind::Libraries;
use blocks::Block;
use loops::Loop;
use running::Held;
use waiting::Pending;

struct Interpreter<'a, 'b> {
    build: &'a mut Build<'b>,
    rules: Rules,
    /// The file being read, and those that include it.
    source: Source,
    outer_sources: Vec<Source>,
    /// The block being read, and those around it. The outermost stands for the file itself.
    block: Block,
    outer_blocks: Vec<Block>,
    loops: Vec<Loop>,
    /// How many `done` lines must pass before a block that is being skipped has ended.
    skipped_depth: usize,
    shim: Shim,
    libraries: Libraries,
    pending: Vec<Pending>,
    held: Vec<Held>,
    adviser: Adviser<'b>,
    /// How much text has been read since the memory in use was last added up.
    unchecked_bytes: usize,
    has_probed: bool,
    has_recursed: bool,
}

pub fn interpret(build: &mut Build) -> Result<()> {
    let mamfile = &build.options.mamfile;
    let source =
        Source::find(mamfile, &build.viewpath)?.ok_or_else(|| Cause::NotFound.about(mamfile))?;
    let mut rules = Rules::default();
    let mut interpreter = Interpreter {
        block: Block::outermost(&mut rules, build.options.targets.is_empty()),
        adviser: Adviser::new(&build.options.advice, &build.viewpath)?,
        build,
        rules,
        source,
        outer_sources: Vec::new(),
        outer_blocks: Vec::new(),
        loops: Vec::new(),
        skipped_depth: 0,
        shim: Shim::default(),
        libraries: Libraries::default(),
        pending: Vec::new(),
        held: Vec::new(),
        unchecked_bytes: 0,
        has_probed: false,
        has_recursed: false,
    };
    let outcome = interpreter.read_mamfile();
    interpreter.wind_down(outcome)
}

impl Interpreter<'_, '_> {
    fn read_mamfile(&mut self) -> Result<()> {
        self.read_source()?;
        self.check_all_blocks_closed()?;
        self.await_all()?;
        self.check_named_targets_made();
        let overview = self.adviser.overview(&self.rules, self.build.options.directory.as_deref());
        overview.map_or(Ok(()), |text| self.build.console.print(text.as_slice()))
    }

    /// Carries out the rest of the current file.
    fn read_source(&mut self) -> Result<()> {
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
            Command::Setv { name, value } => self.setv(name, value),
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
        Ok(Parts { name, argument, operand: text::trim_start(operand) })
    }

    fn expand(&mut self, line: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
        let Build { dialect, variables, shell, jobs, .. } = &mut self.build;
        let mut run_script = |script: Script| {
            let mut launch = shell.launch(variables, script.code, &script.parameters)?;
            if let Some(input) = script.input {
                launch.command.stdin(scratch::file(&input)?);
            }
            jobs.output_of(launch)
        };
        expand::expand(line, *dialect, variables, &mut run_script, expanded)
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

    fn exec(&mut self, code: &[u8]) -> Result<()> {
        self.rules[self.block.rule].attributes.generated = true;
        self.shim.complete();
        action::append_line(&mut self.block.action, code)
    }

    /// A recursive run answers for the names that it was handed.
    fn check_named_targets_made(&self) {
        for target in self.build.options.targets.iter().filter(|_| !self.has_recursed) {
            if !self.rules.find(target).is_some_and(|id| self.rules[id].made) {
                let unknown = Cause::MissingPrerequisite.about(target);
                match self.build.dialect.unknown_named_target() {
                    Tolerance::Refuse => self.build.console.error(&unknown),
                    _ => self.build.console.warning(&unknown),
                }
            }
        }
    }

    fn check_room_for_block(&self) -> Result<()> {
        Limit::Blocks.check(self.outer_blocks.len() + self.loops.len() + 1)
    }

    /// Objects to the current line as strongly as the level demands.
    fn object(&self, tolerance: Tolerance, mut diagnostic: Diagnostic) -> Result<()> {
        diagnostic.location.get_or_insert_with(|| self.location().clone());
        match tolerance {
            Tolerance::Accept => {}
            Tolerance::Warn => self.build.console.warning(&diagnostic),
            Tolerance::Refuse => return Err(diagnostic.into()),
        }
        Ok(())
    }

    fn location(&self) -> &Location {
        &self.source.location
    }
}
