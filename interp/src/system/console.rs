//! The one place that writes to standard output and standard error, and keeps the exit status:
//! `input.diagnostics`, `failure.output` and `options.debug`.

use std::cell::{Cell, OnceCell};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use super::outlet::{Outlet, Patience};
use super::signals::sigpipe_was_ignored;
use crate::diagnostic::{Diagnostic, Result, Stop, system};

const ERROR_STATUS: u8 = 1;
const USAGE_STATUS: u8 = 2;

pub struct Console {
    /// What each message begins with.
    label: Vec<u8>,
    debug_level: usize,
    /// What to print after an error.
    epilogue: fn(&Diagnostic) -> String,
    status: Cell<u8>,
    first_error: OnceCell<Vec<u8>>,
    pub patience: Patience,
}

impl Console {
    pub fn new(label: Vec<u8>, debug_level: usize, epilogue: fn(&Diagnostic) -> String) -> Console {
        let (status, first_error, patience) = (Cell::new(0), OnceCell::new(), Patience::default());
        Console { label, debug_level, epilogue, status, first_error, patience }
    }

    /// The place and the message of the first error that was reported.
    pub fn first_error(&self) -> Option<&[u8]> {
        self.first_error.get().map(Vec::as_slice)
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
    pub fn tell(&self, pieces: &[&[u8]]) {
        let _ = self.outlet(io::stderr().as_fd()).write_all(&pieces.concat());
    }

    pub fn warning(&self, diagnostic: &Diagnostic) {
        self.diagnose(diagnostic, b"warning: ");
    }

    pub fn error(&self, diagnostic: &Diagnostic) {
        self.first_error.get_or_init(|| [place_of(diagnostic), diagnostic.message()].concat());
        self.diagnose(diagnostic, b"");
        self.tell(&[(self.epilogue)(diagnostic).as_bytes()]);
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

    pub fn misuse(&self, fault: Option<Diagnostic>, usage: &[u8]) {
        if let Some(diagnostic) = fault {
            self.error(&diagnostic);
        }
        self.tell(&[usage]);
        self.raise_status(USAGE_STATUS);
    }

    pub fn action_failed(&self, target: &[u8], status: u8, ignored: bool) {
        let failure = format!("*** exit code {status} making ");
        let end: &[u8] = if ignored { b" ignored\n" } else { b"\n" };
        self.tell(&[&self.label, failure.as_bytes(), target, end]);
    }

    /// Describes a step if the user has asked for `level` or more.
    pub fn debug(&self, level: usize, step: &str, subject: &[u8]) {
        if level <= self.debug_level {
            self.tell(&[&self.label, b"debug: ", step.as_bytes(), b" ", subject, b"\n"]);
        }
    }

    fn outlet<'a>(&'a self, stream: BorrowedFd<'a>) -> Outlet<'a> {
        Outlet { stream, patience: &self.patience }
    }

    fn diagnose(&self, diagnostic: &Diagnostic, severity: &[u8]) {
        self.tell(&[&self.label, &place_of(diagnostic), severity, &diagnostic.message(), b"\n"]);
    }
}

fn place_of(diagnostic: &Diagnostic) -> Vec<u8> {
    match &diagnostic.location {
        Some(at) if at.line > 0 => [&at.file, format!(": {}: ", at.line).as_bytes()].concat(),
        _ => Vec::new(),
    }
}
