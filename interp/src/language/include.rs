//! `incl` reads another file in place of a line: `include.in-place`, `include.search`,
//! `include.errors`, `include.late`. `bind` and the probe include files too.

use std::mem;

use super::input::Source;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;

impl Interpreter<'_, '_> {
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

    pub(super) fn include_if_found(&mut self, file: &[u8]) -> Result<bool> {
        let Some(source) = Source::find(file, &self.build.viewpath)? else {
            return Ok(false);
        };
        self.build.console.debug(1, "include", &source.location.file);
        let rule = self.rules.name(self.block.rule);
        self.hooks.file_read(rule, &source.location.file, &self.source.location);
        self.outer_sources.push(mem::replace(&mut self.source, source));
        let depth = self.outer_sources.len();
        let outcome = Limit::OpenFiles.check(depth + 1).and_then(|()| self.read_source());
        if let Some(outer) = self.outer_sources.pop() {
            self.source = outer;
        }
        outcome?;
        match self.loops.last().filter(|open| open.source_depth == depth) {
            Some(open) => Err(Cause::LoopLeavesFile.alone().at(&open.opened_at).into()),
            None => Ok(true),
        }
    }
}
