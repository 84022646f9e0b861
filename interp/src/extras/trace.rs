//! The option `--trace`, which writes what ran when. `mamake_common::trace` defines the events.
//!
//! Each run of a recursive build appends its own events to the same file, one to a line. The run
//! that was given the option also writes the brackets of the JSON array around them.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use bstr::ByteSlice;
use mamake_common::save::{FileKind, save};
use mamake_common::text;
use mamake_common::trace::{self, Details, EventKind, Phase, Rows, RunDetails, WaitDetails};
use serde::Serialize;

use crate::diagnostic::{Cause, Location, Result, system};
use crate::language::hooks::Event;
use crate::language::rules::{DueAction, Rules};
use crate::system::jobs::Ended;

/// Recognises an existing file as a trace, so that it may be overwritten. The file must start with a
/// lone `[`, or contain a trace event. The second test is needed because a trace that was requested
/// with `MAMAKE_TRACE`, and not with `--trace`, has no opening bracket.
const TRACE: FileKind = FileKind {
    name: "a trace",
    matches: |head| head.trim_ascii_end() == b"[" || head.contains_str(r#""ph":"X""#),
};

pub struct TraceFile {
    pub path: Vec<u8>,
    /// Whether this run writes the `[` and `]` around the JSON array of events. Only the run that was
    /// given `--trace` does. The recursive runs that it starts only append events.
    pub owns_brackets: bool,
}

pub struct Trace {
    file: File,
    owns_brackets: bool,
    folder: String,
    started: SystemTime,
    rows: Rows<SystemTime>,
}

impl Trace {
    /// Opens the trace file for appending. `folder` is the working directory of the run.
    pub fn open(trace_file: &TraceFile, folder: &[u8]) -> Result<Trace> {
        let TraceFile { path, owns_brackets } = trace_file;
        let open = || {
            if *owns_brackets {
                save(text::path(path), b"[\n", TRACE)?;
            }
            OpenOptions::new().append(true).create(true).open(text::path(path))
        };
        Ok(Trace {
            file: open()
                .map_err(|error| Cause::System("cannot write the trace", error).about(path))?,
            owns_brackets: *owns_brackets,
            folder: folder.to_str_lossy().into_owned(),
            started: SystemTime::now(),
            rows: Rows::default(),
        })
    }

    pub fn note(&mut self, rules: &Rules, event: Event) -> Result<()> {
        match event {
            Event::ActionEnded { due, ended } => self.action(rules.name(due.rule), due, ended),
            Event::Waited { target, at, since } => self.wait(target, at, since),
            Event::ProbeSucceeded { at, since } => self.wait(trace::PROBE.as_bytes(), at, since),
            _ => Ok(()),
        }
    }

    fn action(&mut self, target: &[u8], due: &DueAction, ended: &Ended) -> Result<()> {
        let details = Details {
            due: microseconds(due.since),
            file: due.done_at.file.to_str_lossy().into_owned(),
            first_line: due.first_line,
            folder: self.folder.clone(),
            line: due.done_at.line,
            may_overlap: due.may_overlap,
            status: ended.status,
        };
        let mut event = new_event(EventKind::Action, target, &ended.ran, details);
        event.row = 1 + self.rows.assign(ended.ran.clone());
        self.write(&event, ",\n")
    }

    fn wait(&mut self, target: &[u8], at: &Location, since: SystemTime) -> Result<()> {
        let file = at.file.to_str_lossy().into_owned();
        let details = WaitDetails { file, folder: self.folder.clone(), line: at.line };
        let span = since..SystemTime::now();
        self.write(&new_event(EventKind::Wait, target, &span, details), ",\n")
    }

    pub fn close(mut self) -> Result<()> {
        let span = self.started..SystemTime::now();
        let event = new_event(EventKind::Run, self.folder.as_bytes(), &span, RunDetails {});
        self.write(&event, if self.owns_brackets { "\n]\n" } else { ",\n" })
    }

    /// Writes the event and the text `end` with one system call, so that the lines of runs that work
    /// in parallel do not mix.
    fn write(&mut self, event: &impl Serialize, end: &str) -> Result<()> {
        let mut write = || -> io::Result<()> {
            let line = serde_json::to_string(event)? + end;
            self.file.write_all(line.as_bytes())
        };
        write().map_err(system("cannot write the trace"))
    }
}

fn new_event<D>(
    kind: EventKind,
    name: &[u8],
    span: &Range<SystemTime>,
    details: D,
) -> trace::Event<D> {
    let start = microseconds(span.start);
    trace::Event {
        details,
        kind,
        duration: microseconds(span.end).saturating_sub(start),
        name: name.to_str_lossy().into_owned(),
        phase: Phase::Complete,
        pid: std::process::id(),
        row: 0,
        start,
    }
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}
