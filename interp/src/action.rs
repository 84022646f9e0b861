//! Turns a rule's `exec` lines into the script that the shell gets.

use std::mem;

use crate::diagnostic::Result;
use crate::dialect::Dialect;
use crate::limits::Limit;

/// nmake wrote these two words before commands. An alias lets `silent` precede an assignment.
const COMMAND_PREFIXES: &str = "\
alias silent=''
ignore() { env \"$@\" || true; }
";

const WORKING_DIRECTORY_FIRST: &str = "\
case $PATH in
    :*|.:*) ;;
    *) PATH=\".:$PATH\" ;;
esac
";

/// The shell code that precedes every action and its shim.
pub fn prelude(dialect: Dialect, xtrace: bool) -> Vec<u8> {
    let parts = [
        (dialect.has_silent_and_ignore_prefixes(), COMMAND_PREFIXES),
        (true, WORKING_DIRECTORY_FIRST),
        (dialect.disables_globbing(), "set -f\n"),
        (xtrace, "set -x\n"),
    ];
    bstr::concat(parts.into_iter().filter_map(|(wanted, code)| wanted.then_some(code)))
}

/// Adds one line to an action or a shim.
pub fn append_line(script: &mut Vec<u8>, code: &[u8]) -> Result<()> {
    Limit::Action.check(script.len() + code.len())?;
    script.extend_from_slice(code);
    script.push(b'\n');
    Ok(())
}

/// Whether `action` starts a recursive run, which `-n` does not hold back.
pub fn starts_recursion(action: &[u8], own_name: &[u8]) -> bool {
    [b"mamake", own_name]
        .into_iter()
        .filter_map(|name| action.strip_prefix(name))
        .any(|rest| rest.starts_with(b" -r "))
}

/// The code that `shim` puts before every action.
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
