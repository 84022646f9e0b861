//! `--trace`: what ran when, in the Chrome trace format. `docs/mamake.md` lists the events.
//!
//! Each run of a recursive build appends its own events, one to a line. The run that was given
//! the option writes the brackets around them.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use bstr::ByteSlice;
use serde_json::{Value, json};

use crate::diagnostic::{Cause, Location, Result, system};
use crate::language::rules::Due;
use crate::system::jobs::Ended;
use crate::system::save::{FileKind, save};
use crate::text;

/// The name of the wait for the probe, which is no target.
pub const PROBE: &str = "the compiler probe";

/// A run that finds the file's name in its environment writes no opening bracket.
const TRACE: FileKind = FileKind {
    name: "a trace",
    matches: |head| head.trim_ascii_end() == b"[" || head.contains_str(r#""ph":"X""#),
};

pub struct Trace {
    file: File,
    owns_brackets: bool,
    folder: String,
    started: SystemTime,
    rows: Rows<SystemTime>,
}

/// When each row of a timeline becomes free. Viewers want no overlap within a row.
pub struct Rows<Time>(Vec<Time>);

impl<Time> Default for Rows<Time> {
    fn default() -> Rows<Time> {
        Rows(Vec::new())
    }
}

impl<Time: PartialOrd> Rows<Time> {
    /// Puts `span` in the first row that is free for it, and returns that row's number.
    pub fn assign(&mut self, span: Range<Time>) -> usize {
        let Some(row) = self.0.iter().position(|free| *free <= span.start) else {
            self.0.push(span.end);
            return self.0.len() - 1;
        };
        self.0[row] = span.end;
        row
    }
}

impl Trace {
    pub fn open(path: &[u8], owns_brackets: bool, folder: &[u8]) -> Result<Trace> {
        let open = || {
            if owns_brackets {
                save(text::path(path), b"[\n", TRACE)?;
            }
            OpenOptions::new().append(true).create(true).open(text::path(path))
        };
        let file =
            open().map_err(|error| Cause::System("cannot write the trace", error).about(path))?;
        let folder = folder.to_str_lossy().into_owned();
        Ok(Trace { file, owns_brackets, folder, started: SystemTime::now(), rows: Rows::default() })
    }

    pub fn action(&mut self, target: &[u8], due: &Due, ended: &Ended) -> Result<()> {
        let row = self.rows.assign(ended.ran.clone());
        let mut details = self.details(&due.done_at);
        details["first_line"] = due.first_line.into();
        details["due"] = microseconds(due.since).into();
        details["status"] = ended.status.into();
        details["may_overlap"] = due.may_overlap.into();
        self.write("action", target, row + 1, ended.ran.clone(), details, ",\n")
    }

    /// The line at `location` has needed the action of `target`, or all actions if that is empty.
    pub fn wait(&mut self, target: &[u8], location: &Location, since: SystemTime) -> Result<()> {
        self.write("wait", target, 0, since..SystemTime::now(), self.details(location), ",\n")
    }

    pub fn close(mut self) -> Result<()> {
        let end = if self.owns_brackets { "\n]\n" } else { ",\n" };
        let folder = self.folder.clone();
        self.write("run", folder.as_bytes(), 0, self.started..SystemTime::now(), json!({}), end)
    }

    fn details(&self, location: &Location) -> Value {
        json!({"folder": self.folder, "file": location.file.to_str_lossy(), "line": location.line})
    }

    fn write(
        &mut self,
        kind: &str,
        name: &[u8],
        row: usize,
        span: Range<SystemTime>,
        details: Value,
        end: &str,
    ) -> Result<()> {
        let start = microseconds(span.start);
        let event = json!({
            "cat": kind,
            "name": name.to_str_lossy(),
            "ph": "X",
            "pid": std::process::id(),
            "tid": row,
            "ts": start, "dur": microseconds(span.end).saturating_sub(start), "args": details,
        });
        // In one write, so that the lines of parallel runs do not mix.
        self.file
            .write_all(format!("{event}{end}").as_bytes())
            .map_err(system("cannot write the trace"))
    }
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}
