//! Bounds the sum of all that a short Mamfile can make large. The other limits bound each item.

use super::blocks::Block;
use super::loops::Loop;
use super::{Interpreter, bind};
use crate::diagnostic::Result;
use crate::limits::Limit;

/// Adding up takes time, so it is done only when so much text has been read since the last time.
const CHECK_AFTER_BYTES: usize = 16 << 20;

impl Interpreter<'_, '_> {
    /// To be called with the length of each expanded line, and of each value that `bind` sets.
    pub(super) fn check_memory(&mut self, new_bytes: usize) -> Result<()> {
        self.unchecked_bytes += new_bytes;
        if self.unchecked_bytes < CHECK_AFTER_BYTES {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        let blocks: usize = self.outer_blocks.iter().chain([&self.block]).map(Block::memory).sum();
        let loops: usize = self.loops.iter().map(Loop::memory).sum();
        let lines: usize = self.outer_sources.iter().map(|source| source.expanded_length).sum();
        let libraries: usize = self.libraries.values().map(bind::memory_of).sum();
        let tables = self.build.variables.memory() + self.rules.memory() + libraries;
        Limit::Memory.check(tables + blocks + loops + lines)
    }
}
