//! A case: what to lay out, what to do, and what must come of it. See `docs/cases.md`.

mod expectation;
mod files;
mod parse;
mod steps;
pub mod template;

use std::time::Duration;

use crate::scope::{Edition, Level, Tier};
pub use expectation::{Expectation, ExpectedStatus};
pub use files::split;
pub use parse::parse;
use template::Template;

pub const EXTENSION: &str = "case";

#[derive(Debug)]
pub struct Case {
    pub id: String,
    /// The file's name, for messages.
    pub origin: String,
    pub source: Vec<u8>,
    pub clauses: Vec<String>,
    pub tier: Tier,
    pub editions: Vec<Edition>,
    pub levels: Vec<Level>,
    pub steps: Vec<Step>,
    pub files: Vec<File>,
}

impl Case {
    /// The edition at which it runs unless one is asked for.
    pub fn home_edition(&self) -> Edition {
        let newest = self.editions.last().copied();
        newest.filter(|_| !self.editions.contains(&Edition::default())).unwrap_or_default()
    }
}

#[derive(Debug)]
pub struct Step {
    pub line: usize,
    pub kind: StepKind,
}

#[derive(Debug)]
pub enum StepKind {
    Run(Run),
    SetVariable { name: Vec<u8>, value: Template },
    UnsetVariables(Vec<Vec<u8>>),
    ChangeFolder(Name),
    Touch(Vec<Name>),
    Remove(Vec<Name>),
    Write { file: Name, content: Template },
    Copy { from: Name, to: Name },
}

#[derive(Debug)]
pub struct Run {
    pub program: Program,
    pub interruption: Option<Interruption>,
    /// One of them must hold. There is at least one.
    pub outcomes: Vec<Expectation>,
}

#[derive(Debug)]
pub enum Program {
    /// The implementation, with these arguments.
    Implementation(Template),
    /// `/bin/sh`, with this code.
    Shell(Template),
}

#[derive(Debug)]
pub struct Interruption {
    pub signal: i32,
    pub whole_group: bool,
    /// The signal is sent as soon as this file exists.
    pub cue: Name,
}

#[derive(Debug)]
pub struct File {
    pub name: Name,
    pub mode: Option<u32>,
    pub age: Age,
    pub content: Template,
}

#[derive(Clone, Copy, Debug)]
pub enum Age {
    /// By how much it is older than a file that states no age.
    Older(Duration),
    Future,
}

/// A relative path that does not climb out of the case's folder. A folder's may end in `/`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(Vec<u8>);

impl Name {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_folder(&self) -> bool {
        self.0.ends_with(b"/")
    }
}
