//! The errors and warnings of the interpreter, as values, with the text of each message.

use std::rc::Rc;
use std::{fmt, io};

pub type Result<T> = std::result::Result<T, Stop>;

/// Why a run ends early.
#[derive(Debug)]
pub enum Stop {
    /// An error has occurred and has not been reported yet.
    Error(Box<Diagnostic>),
    /// A failure has occurred and has already been reported.
    Failed,
    Signal(i32),
}

impl Stop {
    /// Sets the location of an error, unless the error already has one.
    pub fn or_at(mut self, location: &Location) -> Stop {
        if let Stop::Error(diagnostic) = &mut self {
            diagnostic.location.get_or_insert_with(|| location.clone());
        }
        self
    }
}

impl From<Diagnostic> for Stop {
    fn from(diagnostic: Diagnostic) -> Stop {
        Stop::Error(Box::new(diagnostic))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Location {
    pub file: Rc<[u8]>,
    /// Lines count from 1. The value 0 means that no line has been read.
    pub line: usize,
}

#[derive(Debug)]
pub struct Diagnostic {
    pub cause: Cause,
    /// The name or other text from the user's input that the message is about.
    pub subject: Option<Vec<u8>>,
    pub location: Option<Location>,
}

impl Diagnostic {
    pub fn at(mut self, location: &Location) -> Diagnostic {
        self.location = Some(location.clone());
        self
    }

    /// Returns the message without the program name and the location.
    pub fn message(&self) -> Vec<u8> {
        let cause = self.cause.to_string().into_bytes();
        match &self.subject {
            None => cause,
            Some(subject) if self.cause.precedes_subject() => {
                [&cause, &b": "[..], subject].concat()
            }
            Some(subject) => [subject, &b": "[..], &cause].concat(),
        }
    }
}

#[derive(Debug)]
pub enum Cause {
    // Problems at startup
    UnknownOption,
    OptionValueExpected,
    UnknownEdition,
    UnknownSchedule,
    CannotChangeDirectory,
    TopViewMissing,
    OutsideTopView,
    NoLeafMatches,
    // Problems in reading a Mamfile
    NotFound,
    NotFoundWithoutPackageRoot,
    NulByte,
    Utf16,
    BareCarriageReturn,
    NotACommandName,
    UnknownCommand,
    SyntaxError,
    UnknownLevel {
        using: u8,
    },
    PastLimit(String),
    // Problems in expanding variable references
    UndefinedVariable,
    SelfReference,
    ScriptFailed,
    // Problems with rules, their attributes, and loops
    UnknownAttribute,
    DeprecatedAttribute,
    AttributesOnDone,
    AttributesOnPrev,
    /// The location is the line at which the rule was made before.
    AlreadyMade(Location),
    BeingMade,
    MakpAlreadyMade(Location),
    MakpBeingMade,
    NotMade,
    MismatchedDone,
    MissingDone,
    StrayDone,
    UnseekableLoop,
    LoopLeavesFile,
    FurtherWarnings,
    // Problems in building a target
    MissingPrerequisite,
    TargetNotGenerated,
    TargetNotUpdated,
    BadLibraryName,
    CompilerNotFound,
    ProbeFailed,
    // Errors from the operating system
    CannotRunShell(io::Error),
    System(&'static str, io::Error),
}

impl Cause {
    /// Returns a diagnostic whose message is only this cause, with no name or other text from the
    /// input.
    pub fn alone(self) -> Diagnostic {
        Diagnostic { cause: self, subject: None, location: None }
    }

    pub fn about(self, subject: &[u8]) -> Diagnostic {
        Diagnostic { subject: Some(subject.to_vec()), ..self.alone() }
    }

    /// Whether the message is `CAUSE: SUBJECT` instead of the usual `SUBJECT: CAUSE`. The subject is
    /// the name that the message is about. The original `mamake` uses this order for a few messages.
    fn precedes_subject(&self) -> bool {
        matches!(
            self,
            Cause::MakpAlreadyMade(_)
                | Cause::MakpBeingMade
                | Cause::NotMade
                | Cause::AttributesOnPrev
        )
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Cause::UnknownOption => "unknown option",
            Cause::OptionValueExpected => "option value expected",
            Cause::UnknownEdition => "unknown edition: choose 2024-07, 2024-12 or 2026-03",
            Cause::UnknownSchedule => {
                "unknown schedule: give 'late', a number, or a plan's absolute path"
            }
            Cause::CannotChangeDirectory => "cannot change working directory",
            Cause::TopViewMissing => "cannot stat top view",
            Cause::OutsideTopView => ". not under VPATH",
            Cause::NoLeafMatches => "no such directory",
            Cause::NotFound => "not found",
            Cause::NotFoundWithoutPackageRoot => "not found here, and PACKAGEROOT is not defined",
            Cause::NulByte => "NUL byte in text",
            Cause::Utf16 => "the file is in UTF-16: save it as UTF-8",
            Cause::BareCarriageReturn => {
                "a line ends in a carriage return (CR) alone: save the file with LF or CRLF"
            }
            Cause::FurtherWarnings => "further warnings about this Mamfile's syntax are left out",
            Cause::NotACommandName => "not a command name",
            Cause::UnknownCommand => "unknown command",
            Cause::SyntaxError => "syntax error",
            Cause::UnknownLevel { using } => {
                return write!(f, "unknown strict level, using level {using}");
            }
            Cause::PastLimit(which) => which,
            Cause::UndefinedVariable => "variable not defined",
            Cause::SelfReference => "variable refers to itself",
            Cause::ScriptFailed => "expansion script error",
            Cause::UnknownAttribute => "unknown attribute",
            Cause::DeprecatedAttribute => "deprecated",
            Cause::AttributesOnDone => "attributes obsolete, move to 'make'",
            Cause::AttributesOnPrev => "prev: attributes not allowed",
            Cause::AlreadyMade(_) | Cause::MakpAlreadyMade(_) => "rule already made",
            Cause::BeingMade | Cause::MakpBeingMade => "rule already being made",
            Cause::NotMade => "prev: rule not made",
            Cause::MismatchedDone => "mismatched done statement",
            Cause::MissingDone => "input ends before this block's 'done'",
            Cause::StrayDone => "'done' closes nothing",
            Cause::UnseekableLoop => "unseekable input",
            Cause::LoopLeavesFile => "a loop must end in the file where it begins",
            Cause::MissingPrerequisite => "missing prerequisite",
            Cause::TargetNotGenerated => "target not generated",
            Cause::TargetNotUpdated => "target not updated",
            Cause::BadLibraryName => "bad -lname",
            Cause::CompilerNotFound => "cc not found",
            Cause::ProbeFailed => "cannot generate probe info",
            Cause::CannotRunShell(error) => return write!(f, "cannot run the shell: {error}"),
            Cause::System(task, error) => return write!(f, "{task}: {error}"),
        })
    }
}

/// Returns a function for `map_err` that turns a system error into a diagnostic. `task` says what has
/// failed, such as "cannot make a pipe".
pub fn system<E: Into<io::Error>>(task: &'static str) -> impl Fn(E) -> Stop {
    move |error| Cause::System(task, error.into()).alone().into()
}
