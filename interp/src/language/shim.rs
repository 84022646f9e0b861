//! The shim: shell code that the `shim` command puts before every later action.

use std::mem;

use super::shell::append_line;
use crate::diagnostic::Result;

#[derive(Debug, Default)]
pub struct Shim {
    /// The last completed shim, which is the shell code that is put before each action. It is empty
    /// while a new shim is being read.
    in_use: Vec<u8>,
    /// The `shim` lines that have been read since the last `exec` line.
    draft: Vec<u8>,
}

impl Shim {
    /// `shim.define`: adds a line to the shim.
    pub fn add_line(&mut self, code: &[u8]) -> Result<()> {
        // `shim.timing`: the old shim is dropped at once. Until an `exec` line completes the new one,
        // actions run without a shim.
        self.in_use.clear();
        append_line(&mut self.draft, code)
    }

    /// `shim.replace`: the next `exec` line completes a new shim, which replaces the old one.
    pub fn complete(&mut self) {
        if !self.draft.is_empty() {
            self.in_use = mem::take(&mut self.draft);
        }
    }

    /// Returns the code to put before an action. A shim of one empty line counts as no shim.
    pub fn code(&self) -> &[u8] {
        if self.in_use == b"\n" { b"" } else { &self.in_use }
    }
}
