//! Everything that can go wrong, as values, with the text of each message.

use std::rc::Rc;
use std::{fmt, io};

pub type Result<T> = std::result::Result<T, Stop>;

/// Why a run ends early.
#[derive(Debug)]
pub enum Stop {
    /// An error that is yet to be reported.
    Error(Box<Diagnostic>),
    /// A failure that has been reported.
    Failed,
    Signal(i32),
}

impl Stop {
    /// Gives an error its location, unless it has one.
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
    /// Counts from 1; 0 stands for no line.
    pub line: usize,
}

#[derive(Debug)]
pub struct Diagnostic {
    pub cause: Cause,
    /// The user's own text that the message is about.
    pub subject: Option<Vec<u8>>,
    pub location: Option<Location>,
}

impl Diagnostic {
    pub fn at(mut self, location: &Location) -> Diagnostic {
        self.location = Some(location.clone());
        self
    }

    /// The message without program name and location.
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
    // Starting up
    UnknownOption,
    OptionValueExpected,
    UnknownEdition,
    UnknownSchedule,
    CannotChangeDirectory,
    TopViewMissing,
    OutsideTopView,
    NoLeafMatches,
    // Reading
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
    // Expanding
    UndefinedVariable,
    SelfReference,
    ScriptFailed,
    // Blocks
    UnknownAttribute,
    DeprecatedAttribute,
    AttributesOnDone,
    AttributesOnPrev,
    /// With the line that has made it before.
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
    // Building
    MissingPrerequisite,
    TargetNotGenerated,
    TargetNotUpdated,
    BadLibraryName,
    CompilerNotFound,
    ProbeFailed,
    // The system's refusals
    CannotRunShell(io::Error),
    System(&'static str, io::Error),
}

impl Cause {
    pub fn alone(self) -> Diagnostic {
        Diagnostic { cause: self, subject: None, location: None }
    }

    pub fn about(self, subject: &[u8]) -> Diagnostic {
        Diagnostic { subject: Some(subject.to_vec()), ..self.alone() }
    }

    /// The original words these few messages the other way round.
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

/// For `map_err`: the system refused a `task` that concerns no text of the user's.
pub fn system<E: Into<io::Error>>(task: &'static str) -> impl Fn(E) -> Stop {
    move |error| Cause::System(task, error.into()).alone().into()
}
