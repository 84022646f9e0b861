//! `loop` reads the same lines once for each word: `loop.repeat`, `loop.restore`, `loop.nesting`,
//! `loop.unclosed`.

use super::state::{Interpreter, Loop};
use crate::diagnostic::{Cause, Result};
use crate::text;

impl Interpreter<'_, '_> {
    pub(super) fn start_loop(&mut self, variable: &[u8], words: &[u8]) -> Result<()> {
        self.check_room_for_block()?;
        let body = self.source.mark().ok_or_else(|| Cause::UnseekableLoop.about(b"loop"))?;
        let (first, others) = text::split_word(words);
        self.loops.push(Loop {
            variable: variable.to_vec(),
            opened_at: self.location().clone(),
            value_before: self.build.variables.set(variable, first),
            words: others.to_vec(),
            next_word_at: 0,
            body,
            block_depth: self.outer_blocks.len(),
            source_depth: self.outer_sources.len(),
        });
        Ok(())
    }

    /// Whether the next `done` belongs to a loop.
    pub(super) fn innermost_is_loop(&self) -> bool {
        self.loops.last().is_some_and(|open| open.block_depth == self.outer_blocks.len())
    }

    pub(super) fn end_of_loop(&mut self, argument: &[u8]) -> Result<()> {
        if !argument.is_empty() {
            return Err(Cause::SyntaxError.about(b"done").into());
        }
        let source_depth = self.outer_sources.len();
        let Some(mut open) = self.loops.pop_if(|open| open.source_depth == source_depth) else {
            return Err(Cause::LoopLeavesFile.alone().into());
        };
        let (word, rest) = text::split_word(&open.words[open.next_word_at..]);
        if word.is_empty() {
            self.build.variables.restore(&open.variable, open.value_before);
            return Ok(());
        }
        self.build.variables.set(&open.variable, word);
        open.next_word_at = open.words.len() - rest.len();
        self.source.go_back(open.body)?;
        self.loops.push(open);
        Ok(())
    }
}
