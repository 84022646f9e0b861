//! All writing to standard output and standard error goes through `Console`, which also keeps the
//! exit status of the run.

use std::cell::{Cell, OnceCell};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use mamake_common::signals::sigpipe_was_ignored;

use super::output_stream::{OutputStream, WriteTimeout};
use crate::diagnostic::{Diagnostic, Result, Stop, system};

const ERROR_STATUS: u8 = 1;
const USAGE_STATUS: u8 = 2;

pub struct Console {
    /// The prefix of every message.
    label: Vec<u8>,
    debug_level: usize,
    /// A function that returns advice for the user, which is printed after the message of an error.
    hint: fn(&Diagnostic) -> String,
    status: Cell<u8>,
    first_error: OnceCell<Vec<u8>>,
    pub write_timeout: WriteTimeout,
}

impl Console {
    pub fn new(label: Vec<u8>, debug_level: usize, hint: fn(&Diagnostic) -> String) -> Console {
        Console {
            label,
            debug_level,
            hint,
            status: Cell::new(0),
            first_error: OnceCell::new(),
            write_timeout: WriteTimeout::default(),
        }
    }

    /// Returns the location and the message of the first error that was reported.
    #[cfg_attr(not(feature = "internals"), allow(dead_code, reason = "only the survey calls this"))]
    pub fn first_error(&self) -> Option<&[u8]> {
        self.first_error.get().map(Vec::as_slice)
    }

    /// Returns the highest status of any failure so far.
    pub fn status(&self) -> u8 {
        self.status.get()
    }

    pub fn raise_status(&self, status: u8) {
        self.status.set(self.status().max(status));
    }

    /// Writes to standard output without buffering, so that the text stays in order with the output
    /// of actions. `failure.output`: a failed write is an error.
    pub fn print(&self, mut text: impl Read) -> Result<()> {
        match io::copy(&mut text, &mut self.output_stream(io::stdout().as_fd())) {
            // An interrupting signal has arrived, and writes may block for only a limited time after
            // that. This write ran out of time. It is not an error, because the signal will end the
            // run.
            Err(_) if self.write_timeout.has_expired() => Ok(()),
            // A reader such as `head` has closed the pipe. End the run without a message, as SIGPIPE
            // would. If our parent chose to ignore SIGPIPE, the next arm reports a write error instead.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe && !sigpipe_was_ignored() => {
                self.raise_status(ERROR_STATUS);
                Err(Stop::Failed)
            }
            copied => copied.map(drop).map_err(system("cannot write to standard output")),
        }
    }

    /// Writes `pieces` to standard error as one piece. A failure is ignored, since it cannot be reported.
    pub fn print_to_stderr(&self, pieces: &[&[u8]]) {
        let _ = self.output_stream(io::stderr().as_fd()).write_all(&pieces.concat());
    }

    pub fn warning(&self, diagnostic: &Diagnostic) {
        self.diagnose(diagnostic, b"warning: ");
    }

    pub fn error(&self, diagnostic: &Diagnostic) {
        self.first_error
            .get_or_init(|| [location_prefix(diagnostic), diagnostic.message()].concat());
        self.diagnose(diagnostic, b"");
        self.print_to_stderr(&[(self.hint)(diagnostic).as_bytes()]);
        self.raise_status(ERROR_STATUS);
    }

    /// Prints the error in `stop`, if it holds one that has not been printed yet, and returns `Ok`. If
    /// `stop` is a signal, it is returned as `Err`, so that the run ends.
    pub fn report(&self, stop: Stop) -> Result<()> {
        match stop {
            Stop::Error(diagnostic) => self.error(&diagnostic),
            Stop::Failed => {}
            Stop::Signal(_) => return Err(stop),
        }
        Ok(())
    }

    /// Reports a wrong command line.
    pub fn misuse(&self, problem: Option<Diagnostic>, usage: &[u8]) {
        if let Some(diagnostic) = problem {
            self.error(&diagnostic);
        }
        self.print_to_stderr(&[usage]);
        self.raise_status(USAGE_STATUS);
    }

    pub fn action_failed(&self, target: &[u8], status: u8, ignored: bool) {
        let failure = format!("*** exit code {status} making ");
        let end: &[u8] = if ignored { b" ignored\n" } else { b"\n" };
        self.print_to_stderr(&[&self.label, failure.as_bytes(), target, end]);
    }

    /// `options.debug`: describes a step of the interpreter, if `-D` has asked for `level` or more.
    pub fn debug(&self, level: usize, step: &str, subject: &[u8]) {
        if level <= self.debug_level {
            self.print_to_stderr(&[&self.label, b"debug: ", step.as_bytes(), b" ", subject, b"\n"]);
        }
    }

    fn output_stream<'a>(&'a self, stream: BorrowedFd<'a>) -> OutputStream<'a> {
        OutputStream { stream, timeout: &self.write_timeout }
    }

    /// `input.diagnostics`: writes the line `mamake: FILE: LINE: SUBJECT: CAUSE`.
    fn diagnose(&self, diagnostic: &Diagnostic, severity: &[u8]) {
        self.print_to_stderr(&[
            &self.label,
            &location_prefix(diagnostic),
            severity,
            &diagnostic.message(),
            b"\n",
        ]);
    }
}

fn location_prefix(diagnostic: &Diagnostic) -> Vec<u8> {
    match &diagnostic.location {
        Some(at) if at.line > 0 => [&at.file, format!(": {}: ", at.line).as_bytes()].concat(),
        _ => Vec::new(),
    }
}
