//! Includes a file, which means reading its lines as if they were part of the current Mamfile. The
//! `incl` command does this. So does `bind`, for a library's header rules, and so does the compiler
//! probe, for its results.

use std::mem;

use super::hooks::Event;
use super::input::Source;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;

impl Interpreter<'_, '_> {
    /// Carries out an `incl` command.
    /// `include.search`: the file is looked up in the viewpath (the list of source trees), and then in
    /// `%{PACKAGEROOT}/src/cmd/INIT/include`.
    /// `include.errors`: it is an error if the file is not found.
    pub(super) fn incl(&mut self, file: &[u8]) -> Result<()> {
        if self.include_if_found(file)? {
            return Ok(());
        }
        if file.contains(&b'/') {
            return Err(Cause::NotFound.about(file).into());
        }
        let root = self.build.variables.non_empty("PACKAGEROOT");
        let root = root.ok_or_else(|| Cause::NotFoundWithoutPackageRoot.about(file))?;
        self.include(&[root, b"/src/cmd/INIT/include/", file].concat())
    }

    pub(super) fn include(&mut self, file: &[u8]) -> Result<()> {
        if self.include_if_found(file)? { Ok(()) } else { Err(Cause::NotFound.about(file).into()) }
    }

    /// `include.in-place`: carries out the lines of `file` as if they stood in the including file. They
    /// share its variables, its current block and its shim (the shell code that precedes each action).
    /// Returns false if the file does not exist.
    pub(super) fn include_if_found(&mut self, file: &[u8]) -> Result<bool> {
        // `include.late`: the file is opened only now, so an earlier action may have made it.
        let Some(source) = Source::find(file, &self.build.viewpath)? else {
            return Ok(false);
        };
        self.build.console.debug(1, "include", &source.location.file);
        let at = &self.source.location;
        let read = Event::FileRead { rule: self.block.rule, file: &source.location.file, at };
        self.hooks.notify(&self.rules, read)?;
        self.outer_sources.push(mem::replace(&mut self.source, source));
        let depth = self.outer_sources.len();
        // `limits.files`: the limit on open files also stops a file that includes itself endlessly.
        let outcome = Limit::OpenFiles.check(depth + 1).and_then(|()| self.read_source());
        if let Some(outer) = self.outer_sources.pop() {
            self.source = outer;
        }
        outcome?;
        // `loop.unclosed`: a loop that begins in the included file must also end in that file.
        match self.loops.last().filter(|open| open.source_depth == depth) {
            Some(open) => Err(Cause::LoopLeavesFile.alone().at(&open.opened_at).into()),
            None => Ok(true),
        }
    }
}
