//! Checks the limits that concern a run as a whole: the depth of blocks, and the memory in use.

use super::bind;
use super::state::{Block, Interpreter, Loop};
use crate::diagnostic::Result;
use crate::limits::Limit;

/// Adding up the memory in use is slow. So it is done only each time that the interpreter has expanded
/// this many more bytes of text.
const CHECK_AFTER_BYTES: usize = 16 << 20;

impl Interpreter<'_, '_> {
    /// `limits.blocks`: fails if one more block or loop would be nested too deeply.
    pub(super) fn check_room_for_block(&self) -> Result<()> {
        Limit::Blocks.check(self.outer_blocks.len() + self.loops.len() + 1)
    }

    /// `limits.counts`: the number of rules and variables is limited only by the memory that they
    /// use. Call this with the length of each expanded line, and of each value that `bind` sets.
    pub(super) fn check_memory(&mut self, new_bytes: usize) -> Result<()> {
        self.unchecked_bytes += new_bytes;
        if self.unchecked_bytes < CHECK_AFTER_BYTES {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        let blocks: usize =
            self.outer_blocks.iter().chain([&self.block]).map(memory_of_block).sum();
        let loops: usize = self.loops.iter().map(memory_of_loop).sum();
        let lines: usize = self.outer_sources.iter().map(|source| source.expanded_length).sum();
        let libraries: usize = self.libraries.values().map(bind::memory_of).sum();
        let tables = self.build.variables.memory() + self.rules.memory() + libraries;
        Limit::Memory.check(tables + blocks + loops + lines)
    }
}

fn memory_of_block(block: &Block) -> usize {
    block.action.capacity() + block.parent_variables.memory()
}

fn memory_of_loop(open: &Loop) -> usize {
    open.variable.len() + open.words.len() + open.value_before.as_ref().map_or(0, Vec::len)
}
