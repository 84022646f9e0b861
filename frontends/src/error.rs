//! The error type, locations in makefiles, and printing to standard output and standard error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::rc::Rc;

use bstr::BStr;
use mamake::Ending;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error that ends the run, with the message to print and the way in which the process exits.
#[derive(Debug)]
pub struct Error {
    /// The message, or `None` if it has already been printed or the error needs no message.
    message: Option<String>,
    ending: Ending,
}

/// A location in a makefile: the name of the file and a line number.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
pub struct Origin {
    pub file: Rc<BStr>,
    pub line: usize,
}

impl Error {
    pub fn new(message: impl Display) -> Error {
        Error { message: Some(message.to_string()), ending: Ending::Status(1) }
    }

    /// Returns an error that ends the run with status 1 and prints nothing. Use it when the cause
    /// has already been reported.
    pub fn reported() -> Error {
        Error::silent(Ending::Status(1))
    }

    pub fn silent(ending: Ending) -> Error {
        Error { message: None, ending }
    }

    /// Returns a closure for `map_err` that turns an I/O error into the message `task: error`.
    pub fn system(task: impl Display) -> impl FnOnce(io::Error) -> Error {
        move |error| Error::new(format!("{task}: {error}"))
    }

    pub fn with_status(self, status: u8) -> Error {
        Error { ending: Ending::Status(status), ..self }
    }

    /// Prints the message, if any, after the program name `label`, and returns how to exit.
    pub fn report(self, label: &str) -> Ending {
        if let Some(message) = self.message {
            print_to_stderr(&format!("{label}: {message}"));
        }
        self.ending
    }
}

impl Origin {
    pub fn new(file: &[u8], line: usize) -> Origin {
        Origin { file: Box::<BStr>::from(Box::<[u8]>::from(file)).into(), line }
    }

    /// Returns an error whose message begins with this file and line.
    pub fn error(&self, cause: impl Display) -> Error {
        Error::new(format!("{self}: {cause}"))
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// Writes `text` to standard output, and flushes it so that it appears before a recipe's output.
pub fn print(text: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        // A program such as `head` has closed the pipe, which needs no message.
        io::ErrorKind::BrokenPipe => Error::reported(),
        _ => Error::system("cannot write to standard output")(error),
    })
}

/// Prints a line on standard error. A write error is ignored, because it cannot be reported
/// anywhere.
pub fn print_to_stderr(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Returns the status as a shell reports it in `$?`: the exit code, or 128 plus the signal number.
pub fn status_number(status: ExitStatus) -> i32 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1)
}
