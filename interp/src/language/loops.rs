//! The `loop` command, which reads the same lines once for each word.

use mamake_common::text;

use super::state::{Interpreter, Loop};
use crate::diagnostic::{Cause, Result};

impl Interpreter<'_, '_> {
    /// `loop.repeat`: sets the variable to the first word, and remembers where the body begins.
    pub(super) fn start_loop(&mut self, variable: &[u8], words: &[u8]) -> Result<()> {
        self.check_room_for_block()?;
        // `loop.seekable`: the input must be a file that can be read again.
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

    /// `loop.nesting`: whether the innermost open construct is a loop, so that the next `done` ends it.
    pub(super) fn innermost_is_loop(&self) -> bool {
        self.loops.last().is_some_and(|open| open.block_depth == self.outer_blocks.len())
    }

    /// Handles the `done` of a loop: starts the next iteration, or leaves the loop after the last word.
    pub(super) fn end_of_loop(&mut self, argument: &[u8]) -> Result<()> {
        if !argument.is_empty() {
            return Err(Cause::SyntaxError.about(b"done").into());
        }
        // `loop.unclosed`: a loop must end in the file in which it begins.
        let source_depth = self.outer_sources.len();
        let Some(mut open) = self.loops.pop_if(|open| open.source_depth == source_depth) else {
            return Err(Cause::LoopLeavesFile.alone().into());
        };
        let (word, rest) = text::split_word(&open.words[open.next_word_at..]);
        if word.is_empty() {
            // `loop.restore`: the variable gets its earlier value back.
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
