//! Bounds the sum of all that a Mamfile makes us keep. The other limits bound only each item.

use super::Interpreter;
use super::blocks::Block;
use super::loops::Loop;
use crate::diagnostic::Result;
use crate::limits::Limit;

/// Adding up takes time, so it is done only when so much text has been read since the last time.
const CHECK_AFTER_BYTES: usize = 16 << 20;

impl Interpreter<'_, '_> {
    /// To be called for each line, with its length once expanded.
    pub(super) fn check_memory(&mut self, line_length: usize) -> Result<()> {
        self.unchecked_bytes += line_length;
        if self.unchecked_bytes < CHECK_AFTER_BYTES {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        let blocks: usize = self.outer_blocks.iter().chain([&self.block]).map(Block::memory).sum();
        let loops: usize = self.loops.iter().map(Loop::memory).sum();
        Limit::Memory.check(self.build.variables.memory() + self.rules.memory() + blocks + loops)
    }
}
