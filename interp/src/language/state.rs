//! The state that the interpreter keeps from one line to the next. The methods of `Interpreter` are
//! spread over the other modules, roughly one module for each chapter of the specification.

use std::collections::HashMap;

use indexmap::IndexSet;
use mamake_common::mtime::Mtime;

use super::build::Build;
use super::dialect::Tolerance;
use super::hooks::Hooks;
use super::input::{Mark, Source};
use super::rules::{DueAction, RuleId, Rules};
use super::shim::Shim;
use super::variables::Automatic;
use crate::diagnostic::{Diagnostic, Location, Result};
use crate::system::jobs::JobId;

pub struct Interpreter<'a, 'b> {
    pub build: &'a mut Build<'b>,
    pub hooks: &'a mut dyn Hooks,
    pub rules: Rules,
    /// The file that is being read.
    pub source: Source,
    /// The files that include `source`, outermost first.
    pub outer_sources: Vec<Source>,
    /// The block that is being read.
    pub block: Block,
    /// The blocks around `block`, outermost first. The outermost block stands for the Mamfile itself.
    pub outer_blocks: Vec<Block>,
    /// The loops that are open, outermost first.
    pub loops: Vec<Loop>,
    /// While a block is being skipped, the number of `done` lines until its end. Otherwise 0.
    pub skipped_depth: usize,
    pub shim: Shim,
    pub libraries: Libraries,
    /// The actions that were started in the background and whose results have not been handled yet.
    pub background: Vec<(JobId, DueAction)>,
    /// How much text has been read since the memory limit was last checked.
    pub unchecked_bytes: usize,
    /// Whether the compiler probe has been started. Only the first `setv CC` line starts it.
    pub has_probed: bool,
    /// Whether a recursive action, one that starts with `mamake -r`, has been due in this run.
    pub has_recursed: bool,
}

/// A rule between its `make` and its `done`.
#[derive(Default)]
pub struct Block {
    pub rule: RuleId,
    pub opened_at: Location,
    /// Whether the block is inside a target that the command line names. This is true for every block
    /// if the command line names no target.
    pub is_selected: bool,
    /// The mtime of the rule's file at the `make` line, wherever the file was found.
    pub found_mtime: Mtime,
    /// The newest mtime among the prerequisites read so far, and their own prerequisites. The rules in
    /// `unawaited` are not counted yet.
    pub newest_prerequisite: Mtime,
    /// The nested rules whose actions may still be running, so that their mtimes are not known yet.
    pub unawaited: Vec<RuleId>,
    /// The code of the `exec` lines so far, each with its newline.
    pub action: Vec<u8>,
    /// The automatic variables of the enclosing block, which are restored at `done`.
    pub parent_variables: Automatic,
}

pub struct Loop {
    pub variable: Vec<u8>,
    pub opened_at: Location,
    /// The value that `variable` had before the loop, if it was defined.
    pub value_before: Option<Vec<u8>>,
    /// The words that the loop iterates over, except the first, which is assigned to `variable` at
    /// once. They are kept as one string, because a list of millions of separate words would take many
    /// times as much memory.
    pub words: Vec<u8>,
    /// The offset in `words` of the word for the next iteration.
    pub next_word_at: usize,
    /// The position of the first line of the body.
    pub body: Mark,
    /// How many blocks enclose the loop.
    pub block_depth: usize,
    /// The include depth of the file that holds the loop. It is 0 for the main Mamfile.
    pub source_depth: usize,
}

/// Maps each library to the files in its `mam_lib` variable, if a `bind` line has set that variable.
/// The files cannot be recovered by splitting the variable's value into words, because a path may
/// contain blanks.
pub type Libraries = HashMap<Vec<u8>, Files>;

pub type Files = IndexSet<Vec<u8>>;

impl Interpreter<'_, '_> {
    /// Ignores `diagnostic`, prints it as a warning, or returns it as an error, as `tolerance` says.
    /// A diagnostic without a location gets the location of the current line.
    pub fn warn_or_refuse(&self, tolerance: Tolerance, mut diagnostic: Diagnostic) -> Result<()> {
        diagnostic.location.get_or_insert_with(|| self.location().clone());
        match tolerance {
            Tolerance::Accept => {}
            Tolerance::Warn => {
                if self.hooks.allows_warning(self.build.console) {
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
