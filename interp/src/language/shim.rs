//! The code that `shim` puts before every action: `shim.define`, `shim.expansion`, `shim.replace`,
//! `shim.timing`, `shim.trace`.

use std::mem;

use super::shell::append_line;
use crate::diagnostic::Result;

#[derive(Debug, Default)]
pub struct Shim {
    in_use: Vec<u8>,
    draft: Vec<u8>,
}

impl Shim {
    pub fn add_line(&mut self, code: &[u8]) -> Result<()> {
        self.in_use.clear();
        append_line(&mut self.draft, code)
    }

    /// The next `exec` ends a shim's definition, and puts it to use.
    pub fn complete(&mut self) {
        if !self.draft.is_empty() {
            self.in_use = mem::take(&mut self.draft);
        }
    }

    pub fn code(&self) -> &[u8] {
        if self.in_use == b"\n" { b"" } else { &self.in_use }
    }
}
