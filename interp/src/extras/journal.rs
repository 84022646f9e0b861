//! Tells `mamtest` what is declared, and holds still at each end of an action, so that it can
//! tell whose each access to a file is. Not an interface.
//!
//! The variable names a folder with two FIFOs. A record is its length, and then fields between NUL bytes.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use crate::diagnostic::{Location, Result, system};
use crate::language::build::Build;
use crate::language::hooks::Ready;
use crate::language::rules::{Attributes, RuleId, Rules};
use crate::system::jobs::Launch;

pub const VARIABLE: &str = "MAMAKE_JOURNAL";
/// The reply to a start if the reader has restored the products itself.
pub const SKIP: u8 = b's';

pub struct Journal {
    records: File,
    replies: File,
    unsent: Vec<u8>,
    /// The first, which the end of the run reports.
    fault: io::Result<()>,
}

impl Journal {
    pub fn open(folder: &Path, build: &Build) -> Result<Journal> {
        let records = File::options().write(true).open(folder.join("records"));
        let records = records.map_err(system("cannot open the journal"))?;
        let replies =
            File::open(folder.join("replies")).map_err(system("cannot open the journal"))?;
        let mut journal = Journal { records, replies, unsent: Vec::new(), fault: Ok(()) };
        let found = build.viewpath.find(&build.options.mamfile).and_then(|found| found.elsewhere);
        let mamfile = found.as_deref().unwrap_or(&build.options.mamfile);
        let value = |name: &str| build.variables.non_empty(name).unwrap_or_default();
        let slots = build.slots.to_string();
        let mut fields =
            vec![b"run", value("PWD"), mamfile, value("INSTALLROOT"), value("PACKAGEROOT")];
        fields.push(flag(build.dialect.dates_actions_without_target()));
        fields.push(slots.as_bytes());
        fields.extend(build.viewpath.sources());
        journal.halt(&fields);
        Ok(journal)
    }

    pub fn rule(&mut self, rules: &Rules, id: RuleId, opened_at: &Location, done_at: &Location) {
        let Attributes { is_virtual, generated, ignore, dontcare, .. } = rules[id].attributes;
        let found = rules[id].found_elsewhere.as_deref().unwrap_or_default();
        let (first, last) = (opened_at.line.to_string(), done_at.line.to_string());
        let mut fields = vec![b"rule", rules.name(id), found];
        fields.extend([&opened_at.file, first.as_bytes(), &done_at.file, last.as_bytes()]);
        fields.extend([is_virtual, generated, ignore, dontcare].map(flag));
        self.note(&fields);
    }

    pub fn read(&mut self, rule: &[u8], file: &[u8], at: &Location) {
        self.note(&[b"read", rule, file, &at.file, at.line.to_string().as_bytes()]);
    }

    pub fn start_action(&mut self, rules: &Rules, action: &mut Ready) {
        let Ready { due, launch, code_length } = action;
        let script = script_of(launch);
        let (code_length, line) = (code_length.to_string(), due.first_line.to_string());
        let mut fields = vec![b"start", rules.name(due.rule), flag(due.may_overlap), &script];
        fields.extend([code_length.as_bytes(), &due.done_at.file, line.as_bytes()]);
        fields.push(flag(rules[due.rule].attributes.is_virtual));
        self.start(&fields, launch);
    }

    /// The probe is reported as an action that has no target and no prelude.
    pub fn start_probe(&mut self, at: &Location, launch: &mut Launch) {
        let script = script_of(launch);
        let (code_length, line) = (script.len().to_string(), at.line.to_string());
        let mut fields: Vec<&[u8]> = vec![b"start", b"", flag(false), &script];
        fields.extend([code_length.as_bytes(), &at.file, line.as_bytes(), flag(false)]);
        self.start(&fields, launch);
    }

    fn start(&mut self, fields: &[&[u8]], launch: &mut Launch) {
        if self.halt(fields) == SKIP {
            launch.command = Command::new("/bin/sh");
            launch.command.args(["-c", ":"]);
        }
    }

    /// The line `at` has waited for the action of `target`, or for all if that is empty.
    pub fn wait(&mut self, target: &[u8], at: &Location) {
        self.note(&[b"wait", target, &at.file, at.line.to_string().as_bytes()]);
    }

    pub fn end(&mut self, has_succeeded: bool) {
        self.halt(&[b"end", flag(has_succeeded)]);
    }

    pub fn note(&mut self, fields: &[&[u8]]) {
        let record = fields.join(&0);
        self.unsent.extend(record.len().to_ne_bytes().iter().chain(&record));
    }

    /// Goes on when the reader has caught up, and returns its reply.
    fn halt(&mut self, fields: &[&[u8]]) -> u8 {
        self.note(fields);
        let mut reply = [0];
        if self.fault.is_ok() {
            let sent = self.records.write_all(&self.unsent);
            self.fault = sent.and_then(|()| self.replies.read_exact(&mut reply));
        }
        self.unsent.clear();
        reply[0]
    }

    pub fn close(mut self) -> Result<()> {
        self.halt(&[b"over"]);
        self.fault.map_err(system("cannot write the journal"))
    }
}

/// The shell code that `launch` runs. Long code is in a file.
pub fn script_of(launch: &Launch) -> Vec<u8> {
    let long_code = launch.script_file.as_ref().and_then(|file| fs::read(file).ok());
    let argument = launch.command.get_args().nth(1).unwrap_or_default();
    long_code.unwrap_or_else(|| argument.as_bytes().to_vec())
}

fn flag(holds: bool) -> &'static [u8] {
    if holds { b"y" } else { b"" }
}
