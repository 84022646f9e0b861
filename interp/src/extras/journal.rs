//! Tells `mamtest deps` what is declared, and holds still at each end of an action, so that it can
//! tell whose each access to a file is. Not an interface.
//!
//! The variable names a folder with two FIFOs. A record is its length, and then fields between NUL bytes.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::diagnostic::{Location, Result, system};
use crate::language::build::Build;
use crate::language::observer::Ready;
use crate::language::rules::{RuleId, Rules};

pub const VARIABLE: &str = "MAMAKE_JOURNAL";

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
        let mut fields =
            vec![b"run", value("PWD"), mamfile, value("INSTALLROOT"), value("PACKAGEROOT")];
        fields.push(flag(build.dialect.dates_actions_without_target()));
        fields.extend(build.viewpath.sources());
        journal.halt(&fields);
        Ok(journal)
    }

    pub fn rule(&mut self, rules: &Rules, id: RuleId, opened_at: &Location) {
        let (rule, line) = (&rules[id], opened_at.line.to_string());
        let found = rule.found_elsewhere.as_deref().unwrap_or_default();
        let [is_virtual, generated] =
            [rule.attributes.is_virtual, rule.attributes.generated].map(flag);
        let (name, file) = (rules.name(id), &opened_at.file);
        self.note(&[b"rule", name, found, file, line.as_bytes(), is_virtual, generated]);
    }

    pub fn start(&mut self, target: &[u8], (due, launch): &Ready) {
        let code = launch.command.get_args().nth(1).unwrap_or_default();
        self.halt(&[b"start", target, flag(due.may_overlap), code.as_bytes()]);
    }

    pub fn note(&mut self, fields: &[&[u8]]) {
        let record = fields.join(&0);
        self.unsent.extend(record.len().to_ne_bytes().iter().chain(&record));
    }

    /// Goes on when the reader has caught up.
    pub fn halt(&mut self, fields: &[&[u8]]) {
        self.note(fields);
        if self.fault.is_ok() {
            let sent = self.records.write_all(&self.unsent);
            self.fault = sent.and_then(|()| self.replies.read_exact(&mut [0]));
        }
        self.unsent.clear();
    }

    pub fn close(mut self) -> Result<()> {
        self.halt(&[b"over"]);
        self.fault.map_err(system("cannot write the journal"))
    }
}

fn flag(holds: bool) -> &'static [u8] {
    if holds { b"y" } else { b"" }
}
