//! The events that `mamake --trace` writes and that `mamtest` reads, in the Chrome trace format.
//! This format is a stable interface, which `docs/mamake.md` describes.

use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// The event name for the time that the interpreter waits for the probe that examines the C compiler.
/// The event for any other wait is named after a target, but the probe has no target.
pub const PROBE: &str = "the compiler probe";

/// One line of the trace. Times are in microseconds since 1970.
///
/// The writer gives each kind of event its own type of details. A reader takes them all as
/// `Details`, in which the fields that an event lacks have their default values.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Event<D = Details> {
    #[serde(rename = "args")]
    pub details: D,
    #[serde(rename = "cat")]
    pub kind: EventKind,
    #[serde(rename = "dur")]
    pub duration: u64,
    /// The target of an action or a wait, or the folder of a run.
    pub name: String,
    #[serde(rename = "ph", default)]
    pub phase: Phase,
    pub pid: u32,
    /// The row of the timeline in which a trace viewer draws the event. Row 0 holds the event for the
    /// whole run, and the events for the times when the interpreter waited.
    #[serde(rename = "tid", default)]
    pub row: usize,
    #[serde(rename = "ts")]
    pub start: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Action,
    Wait,
    Run,
}

/// The Chrome trace format calls an event that has a start and a duration "complete".
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub enum Phase {
    #[default]
    #[serde(rename = "X")]
    Complete,
}

/// The details of an action.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Details {
    /// When the action became due. After that it may have waited because `-j` allowed no more jobs.
    pub due: u64,
    pub file: String,
    /// The line of the rule's `make`.
    pub first_line: usize,
    pub folder: String,
    /// The line of the rule's `done`.
    pub line: usize,
    pub may_overlap: bool,
    pub status: u8,
}

/// The details of a wait. They name the line of the Mamfile at which the interpreter waited.
#[derive(Serialize)]
pub struct WaitDetails {
    pub file: String,
    pub folder: String,
    pub line: usize,
}

/// The details of the event for a whole run, which are empty.
#[derive(Serialize)]
pub struct RunDetails {}

impl Event {
    pub fn end(&self) -> u64 {
        self.start + self.duration
    }

    /// Returns `FOLDER/TARGET`, which identifies an action in every build of the same tree.
    pub fn key(&self) -> String {
        format!("{}/{}", self.details.folder, self.name)
    }

    /// Returns `FILE:LINE` for the `make` line of an action.
    pub fn location(&self) -> String {
        format!("{}:{}", self.mamfile(), self.details.first_line)
    }

    pub fn mamfile(&self) -> String {
        Path::new(&self.details.folder).join(&self.details.file).display().to_string()
    }
}

/// Lays out time spans in rows, so that no two spans in one row overlap.
pub struct Rows<Time> {
    /// For each row, the end of its last span.
    free_from: Vec<Time>,
}

impl<Time> Default for Rows<Time> {
    fn default() -> Rows<Time> {
        Rows { free_from: Vec::new() }
    }
}

impl<Time: PartialOrd> Rows<Time> {
    /// Puts `span` in the first row that is free at its start, and returns the index of that row.
    pub fn assign(&mut self, span: Range<Time>) -> usize {
        let Some(row) = self.free_from.iter().position(|free| *free <= span.start) else {
            self.free_from.push(span.end);
            return self.free_from.len() - 1;
        };
        self.free_from[row] = span.end;
        row
    }
}
