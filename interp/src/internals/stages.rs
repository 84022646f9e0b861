//! Exposes the stages of the interpreter that start no process, for property tests, fuzzers and
//! benchmarks. These functions return an error as the text of its message.

use std::io::Cursor;

use crate::diagnostic::Stop;
use crate::language::command::{Command, Parts};
use crate::language::dialect::{Dialect, Edition};
use crate::language::expansion::{self, Script};
use crate::language::lines;
use crate::language::rules::Rules;
use crate::language::variables::Variables;
use crate::language::viewpath::Viewpath;

pub struct Stages {
    dialect: Dialect,
    variables: Variables,
}

impl Stages {
    pub fn new<'a>(level: u8, values: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Stages {
        let mut stages =
            Stages { dialect: Dialect::new(Edition::default()), variables: Variables::default() };
        stages.dialect.set_level(level.to_string().as_bytes());
        for (name, value) in values {
            stages.variables.set(name, value);
        }
        stages
    }

    /// Expands `line`. A script reference such as `%{NAME|SCRIPT}` does not run its script here. It
    /// expands to the code of the script instead.
    pub fn expand(&self, line: &[u8]) -> Result<Vec<u8>, Vec<u8>> {
        let mut output = Vec::new();
        let mut echo = |script: Script| Ok(Some(script.code.to_vec()));
        expansion::expand(line, self.dialect, &self.variables, &mut echo, &mut output)
            .map_err(message)?;
        Ok(output)
    }

    pub fn is_command(&self, line: &[u8]) -> bool {
        Command::parse(Parts::of(line), self.dialect).is_ok()
    }
}

pub fn read_lines(file: &[u8], mut visit: impl FnMut(&[u8])) -> Result<(), Vec<u8>> {
    let (mut reader, mut line) = (Cursor::new(file), Vec::new());
    loop {
        let is_first = reader.position() == 0;
        if lines::read_line(&mut reader, is_first, &mut line).map_err(message)? == 0 {
            return Ok(());
        }
        visit(&line);
    }
}

/// Returns a function that replaces the names of source files in shell code with their paths. It
/// works as if the viewpath had found `sources` in the folder `/source`.
pub fn viewpather(sources: &[&[u8]]) -> Result<impl Fn(&[u8]) -> Vec<u8> + use<>, Vec<u8>> {
    let viewpath = Viewpath::new(b"/:/source", b"/").map_err(message)?;
    let mut rules = Rules::default();
    for name in sources {
        let id = rules.find_or_add(name);
        rules[id].found_elsewhere = Some([b"/source/", *name].concat().into());
    }
    Ok(move |code: &[u8]| {
        let mut output = Vec::new();
        viewpath.rewrite(code, &rules, &mut output).map_or_else(message, |()| output)
    })
}

fn message(stop: Stop) -> Vec<u8> {
    match stop {
        Stop::Error(diagnostic) => diagnostic.message(),
        Stop::Failed | Stop::Signal(_) => Vec::new(),
    }
}
