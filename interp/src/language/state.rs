//! All that the interpreter remembers between lines. The chapters' modules give it its methods.

use std::collections::HashMap;

use indexmap::IndexSet;

use super::build::Build;
use super::dialect::Tolerance;
use super::hooks::Hooks;
use super::input::{Mark, Source};
use super::rules::{Due, RuleId, Rules};
use super::shim::Shim;
use super::variables::Automatic;
use crate::diagnostic::{Diagnostic, Location, Result};
use crate::system::files::Age;
use crate::system::jobs::JobId;

pub struct Interpreter<'a, 'b> {
    pub build: &'a mut Build<'b>,
    pub hooks: &'a mut dyn Hooks,
    pub rules: Rules,
    /// The file being read, and those that include it.
    pub source: Source,
    pub outer_sources: Vec<Source>,
    /// The block being read, and those around it. The outermost stands for the file itself.
    pub block: Block,
    pub outer_blocks: Vec<Block>,
    pub loops: Vec<Loop>,
    /// How many `done` lines must pass before a block that is being skipped has ended.
    pub skipped_depth: usize,
    pub shim: Shim,
    pub libraries: Libraries,
    /// The actions that run in the background, or whose end has not been dealt with.
    pub pending: Vec<(JobId, Due)>,
    /// How much text has been read since the memory in use was last added up.
    pub unchecked_bytes: usize,
    pub has_probed: bool,
    pub has_recursed: bool,
}

/// A rule between its `make` and its `done`.
#[derive(Default)]
pub struct Block {
    pub rule: RuleId,
    pub opened_at: Location,
    /// Whether it lies within a target of the command line, or none was named.
    pub selected: bool,
    /// The age of the target's file at `make`, wherever it was found.
    pub found_age: Age,
    pub newest_prerequisite: Age,
    /// Prerequisites whose ages must wait for their actions.
    pub unfinished: Vec<RuleId>,
    /// The `exec` lines so far, each with its newline.
    pub action: Vec<u8>,
    pub parent_variables: Automatic,
}

pub struct Loop {
    pub variable: Vec<u8>,
    pub opened_at: Location,
    pub value_before: Option<Vec<u8>>,
    /// Unsplit, since a list of millions of words would take many times their length.
    pub words: Vec<u8>,
    pub next_word_at: usize,
    pub body: Mark,
    /// How many blocks and files enclose it.
    pub block_depth: usize,
    pub source_depth: usize,
}

/// For each library whose variable `bind` has set, the files in that value. Splitting the value
/// again would break up a path with blanks.
pub type Libraries = HashMap<Vec<u8>, Files>;

pub type Files = IndexSet<Vec<u8>>;

impl Interpreter<'_, '_> {
    /// Objects to the current line as strongly as the level demands.
    pub fn object(&self, tolerance: Tolerance, mut diagnostic: Diagnostic) -> Result<()> {
        diagnostic.location.get_or_insert_with(|| self.location().clone());
        match tolerance {
            Tolerance::Accept => {}
            Tolerance::Warn => {
                if self.hooks.admits_warning(self.build.console) {
                    self.build.console.warning(&diagnostic);
                }
            }
            Tolerance::Refuse => return Err(diagnostic.into()),
        }
        Ok(())
    }

    pub fn location(&self) -> &Location {
        &self.source.location
    }
}
