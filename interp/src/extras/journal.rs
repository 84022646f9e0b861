//! Writes the journal, which reports each rule and action of a run to `mamtest`. `mamtest` reads it
//! for `mamtest deps`, and when it records a build for replay. `mamake_common::journal` defines the
//! records and the protocol.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use mamake_common::journal::{
    ActionStart, Line, MadeRule, RECORDS_FIFO, REPLIES_FIFO, Record, Reply, RunStart,
};
use mamake_common::text;

use crate::diagnostic::{Location, Result, system};
use crate::language::build::Build;
use crate::language::hooks::{Event, ReadyAction};
use crate::language::rules::Rules;
use crate::system::jobs::Launch;

pub struct Journal {
    records: File,
    replies: File,
    /// Records are buffered here until one of them needs a reply.
    unsent: Vec<u8>,
    /// The first I/O error, if any. Nothing is sent after it, and `close` reports it.
    io_result: io::Result<()>,
}

impl Journal {
    pub fn open(folder: &Path, build: &Build) -> Result<Journal> {
        let cannot_open = system("cannot open the journal");
        let records = File::options().write(true).open(folder.join(RECORDS_FIFO));
        let records = records.map_err(&cannot_open)?;
        let replies = File::open(folder.join(REPLIES_FIFO)).map_err(&cannot_open)?;
        let mut journal = Journal { records, replies, unsent: Vec::new(), io_result: Ok(()) };
        let found = build.viewpath.find(&build.options.mamfile).and_then(|found| found.elsewhere);
        let value = |name: &str| build.variables.non_empty(name).unwrap_or_default();
        journal.write(&Record::RunStarted(RunStart {
            folder: value("PWD"),
            mamfile: found.as_deref().unwrap_or(&build.options.mamfile),
            install_root: value("INSTALLROOT"),
            package_root: value("PACKAGEROOT"),
            allows_missing_targets: build.dialect.allows_missing_targets(),
            slots: build.slots,
            source_folders: build.viewpath.sources().collect(),
        }));
        Ok(journal)
    }

    pub fn note(&mut self, rules: &Rules, event: Event) {
        if let Some(record) = record_of(rules, event) {
            self.write(&record);
        }
    }

    pub fn start_action(&mut self, rules: &Rules, action: &mut ReadyAction) {
        let ReadyAction { due, launch, code_length } = action;
        let script = script_of(launch);
        let start = ActionStart {
            target: rules.name(due.rule),
            may_overlap: due.may_overlap,
            script: &script,
            code: &script[script.len().saturating_sub(*code_length)..],
            at: Line { file: &due.done_at.file, number: due.first_line },
            is_virtual: rules[due.rule].attributes.is_virtual,
        };
        self.start(start, launch);
    }

    pub fn start_probe(&mut self, at: &Location, launch: &mut Launch) {
        let script = script_of(launch);
        let start = ActionStart {
            target: b"",
            may_overlap: false,
            script: &script,
            code: &script,
            at: line_of(at),
            is_virtual: false,
        };
        self.start(start, launch);
    }

    /// Reports the start of an action. If the journal's reader replies that the action must be
    /// skipped, `launch` becomes an empty script.
    fn start(&mut self, start: ActionStart, launch: &mut Launch) {
        if self.write(&Record::ActionStarted(start)) == Reply::Skip {
            launch.command = Command::new("/bin/sh");
            launch.command.args(["-c", ":"]);
        }
    }

    /// Adds a record. If it needs a reply, sends all buffered records and waits for the reply.
    fn write(&mut self, record: &Record) -> Reply {
        record.encode(&mut self.unsent);
        if !record.needs_reply() {
            return Reply::Continue;
        }
        let mut reply = [0];
        if self.io_result.is_ok() {
            let sent = self.records.write_all(&self.unsent);
            self.io_result = sent.and_then(|()| self.replies.read_exact(&mut reply));
        }
        self.unsent.clear();
        if reply == [Reply::Skip as u8] { Reply::Skip } else { Reply::Continue }
    }

    pub fn close(mut self) -> Result<()> {
        self.write(&Record::RunEnded);
        self.io_result.map_err(system("cannot write the journal"))
    }
}

/// Returns the record for `event`, or `None` if the journal does not report it.
fn record_of<'a>(rules: &'a Rules, event: Event<'a>) -> Option<Record<'a>> {
    Some(match event {
        Event::Trimming { operand } if text::trim(operand) != operand => {
            Record::Trimmed { operand }
        }
        Event::RuleOpened { rule } => Record::RuleOpened { rule: rules.name(rule) },
        Event::Dependency { rule, prerequisite } => {
            Record::Dependency { rule: rules.name(rule), prerequisite: rules.name(prerequisite) }
        }
        Event::FileRead { rule, file, at } => {
            Record::FileRead { rule: rules.name(rule), file, at: line_of(at) }
        }
        Event::RuleMade { rule, opened_at, done_at } => {
            let attributes = rules[rule].attributes;
            Record::RuleMade(MadeRule {
                name: rules.name(rule),
                found_elsewhere: rules[rule].found_elsewhere.as_deref(),
                opened_at: line_of(opened_at),
                done_at: line_of(done_at),
                is_virtual: attributes.is_virtual,
                is_generated: attributes.generated,
                is_ignored: attributes.ignore,
                is_optional: attributes.dontcare,
            })
        }
        Event::ActionEnded { ended, .. } => {
            Record::ActionEnded { has_succeeded: ended.status == 0 }
        }
        Event::ProbeSucceeded { .. } => Record::ActionEnded { has_succeeded: true },
        Event::Waited { target, at, .. } => Record::Waited { target, at: line_of(at) },
        Event::Trimming { .. } | Event::Expanding { .. } | Event::UpToDate { .. } => return None,
    })
}

fn line_of(location: &Location) -> Line<'_> {
    Line { file: &location.file, number: location.line }
}

/// Returns the shell code that `launch` runs. Code that is too long for an argument is read from its
/// temporary file.
pub fn script_of(launch: &Launch) -> Vec<u8> {
    let long_code = launch.script_file.as_ref().and_then(|file| fs::read(file).ok());
    let argument = launch.command.get_args().nth(1).unwrap_or_default();
    long_code.unwrap_or_else(|| argument.as_bytes().to_vec())
}
