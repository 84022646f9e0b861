//! What goes wrong, and the two output streams.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::rc::Rc;

use bstr::BStr;
use mamake::Ending;

pub type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Fault {
    /// None if it has been reported, or needs no words.
    message: Option<String>,
    ending: Ending,
}

/// A line of a makefile.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
pub struct Origin {
    pub file: Rc<BStr>,
    pub line: usize,
}

impl Fault {
    pub fn new(message: impl Display) -> Fault {
        Fault { message: Some(message.to_string()), ending: Ending::Status(1) }
    }

    /// Ends the run with status 1. The cause has been reported.
    pub fn reported() -> Fault {
        Fault::silent(Ending::Status(1))
    }

    pub fn silent(ending: Ending) -> Fault {
        Fault { message: None, ending }
    }

    /// For `map_err`.
    pub fn system(task: impl Display) -> impl FnOnce(io::Error) -> Fault {
        move |error| Fault::new(format!("{task}: {error}"))
    }

    pub fn with_status(self, status: u8) -> Fault {
        Fault { ending: Ending::Status(status), ..self }
    }

    pub fn report(self, label: &str) -> Ending {
        self.message.inspect(|message| tell(&format!("{label}: {message}")));
        self.ending
    }
}

impl Origin {
    pub fn new(file: &[u8], line: usize) -> Origin {
        Origin { file: Box::<BStr>::from(Box::<[u8]>::from(file)).into(), line }
    }

    pub fn fault(&self, cause: impl Display) -> Fault {
        Fault::new(format!("{self}: {cause}"))
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

pub fn print(text: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        // A reader such as `head` has seen enough.
        io::ErrorKind::BrokenPipe => Fault::reported(),
        _ => Fault::system("cannot write to standard output")(error),
    })
}

/// A line on standard error. If that fails there is nowhere left to say so.
pub fn tell(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// As a shell tells it.
pub fn status_number(status: ExitStatus) -> i32 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1)
}
