//! The one place that writes to standard output and standard error, and keeps the exit status.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use crate::advice::hints;
use crate::diagnostic::{Diagnostic, Result, Stop, system};
use crate::jobs::signals::sigpipe_was_ignored;
use crate::options::{Misuse, Options};
use crate::outlet::{Outlet, Patience};

const ERROR_STATUS: u8 = 1;
const USAGE_STATUS: u8 = 2;

pub struct Console {
    /// `mamake: `, or `mamake [DIR]: ` under `-C`.
    label: Vec<u8>,
    debug_level: usize,
    status: Cell<u8>,
    pub patience: Patience,
}

impl Console {
    pub fn new(options: &Options) -> Console {
        let label = match &options.directory {
            Some(directory) => [&options.program, &b" ["[..], directory, b"]: "].concat(),
            None => [&options.program, &b": "[..]].concat(),
        };
        Console {
            label,
            debug_level: options.debug_level,
            status: Cell::new(0),
            patience: Patience::default(),
        }
    }

    /// The highest status of any failure so far.
    pub fn status(&self) -> u8 {
        self.status.get()
    }

    pub fn raise_status(&self, status: u8) {
        self.status.set(self.status().max(status));
    }

    /// Writes to standard output, at once, so that it stays in order with the output of actions.
    pub fn print(&self, mut text: impl Read) -> Result<()> {
        match io::copy(&mut text, &mut self.outlet(io::stdout().as_fd())) {
            // The signal is reported instead.
            Err(_) if self.patience.has_run_out() => Ok(()),
            // A reader such as `head` has seen enough. Only who ignores SIGPIPE wants to be told.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe && !sigpipe_was_ignored() => {
                self.raise_status(ERROR_STATUS);
                Err(Stop::Failed)
            }
            copied => copied.map(drop).map_err(system("cannot write to standard output")),
        }
    }

    /// Writes to standard error in one piece. If that fails there is nowhere left to say so.
    pub fn trace(&self, pieces: &[&[u8]]) {
        let _ = self.outlet(io::stderr().as_fd()).write_all(&pieces.concat());
    }

    pub fn warning(&self, diagnostic: &Diagnostic) {
        self.diagnose(diagnostic, b"warning: ");
    }

    pub fn error(&self, diagnostic: &Diagnostic) {
        self.diagnose(diagnostic, b"");
        self.trace(&[hints::for_error(diagnostic).as_bytes()]);
        self.raise_status(ERROR_STATUS);
    }

    /// Reports `stop` if that is still due. Only a signal is handed back.
    pub fn absorb(&self, stop: Stop) -> Result<()> {
        match stop {
            Stop::Error(diagnostic) => self.error(&diagnostic),
            Stop::Failed => {}
            Stop::Signal(_) => return Err(stop),
        }
        Ok(())
    }

    pub fn misuse(&self, misuse: Misuse, usage: &[u8]) {
        if let Some(diagnostic) = misuse.0 {
            self.error(&diagnostic);
        }
        self.trace(&[usage]);
        self.raise_status(USAGE_STATUS);
    }

    pub fn action_failed(&self, target: &[u8], status: u8, ignored: bool) {
        let failure = format!("*** exit code {status} making ");
        let end: &[u8] = if ignored { b" ignored\n" } else { b"\n" };
        self.trace(&[&self.label, failure.as_bytes(), target, end]);
    }

    /// Describes a step if `-D` asks for `level` or more.
    pub fn debug(&self, level: usize, step: &str, subject: &[u8]) {
        if level <= self.debug_level {
            self.trace(&[&self.label, b"debug: ", step.as_bytes(), b" ", subject, b"\n"]);
        }
    }

    fn outlet<'a>(&'a self, stream: BorrowedFd<'a>) -> Outlet<'a> {
        Outlet { stream, patience: &self.patience }
    }

    fn diagnose(&self, diagnostic: &Diagnostic, severity: &[u8]) {
        let place = match &diagnostic.location {
            Some(at) if at.line > 0 => [&at.file, format!(": {}: ", at.line).as_bytes()].concat(),
            _ => Vec::new(),
        };
        self.trace(&[&self.label, &place, severity, &diagnostic.message(), b"\n"]);
    }
}
