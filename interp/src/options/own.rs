//! The long options that the original lacks.
//!
//! Each sets a variable of the environment, and so reaches every run below this one.
//! `MAMAKEARGS` could not carry them: it may reach the original, which would refuse them.

use std::env;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use lexopt::Parser;

use super::{Execution, Misuse, Options, value_of};
use crate::advice::{Mode, Wishes};
use crate::diagnostic::Cause;
use crate::dialect::Edition;
use crate::text;

const EDITION_VARIABLE: &str = "MAMAKE_EDITION";
const MODE_VARIABLE: &str = "MAMAKE_MODE";
pub const SCHEDULE_VARIABLE: &str = "MAMAKE_SCHEDULE";
const TRACE_VARIABLE: &str = "MAMAKE_TRACE";
const WHAT_IF_VARIABLE: &str = "MAMAKE_WHAT_IF";
const WHY_VARIABLE: &str = "MAMAKE_WHY";

/// As they stand on the command line.
#[derive(Debug, Default)]
pub struct OwnOptions {
    edition: Option<Vec<u8>>,
    schedule: Option<Vec<u8>>,
    trace: Option<Vec<u8>>,
    what_if: Vec<Vec<u8>>,
    why: bool,
    mode: Option<Vec<u8>>,
}

impl OwnOptions {
    /// Returns whether `name` is one of them.
    pub fn take(&mut self, name: &str, parser: &mut Parser) -> Result<bool, Misuse> {
        match name {
            "edition" => self.edition = Some(value_of(name, parser)?),
            "schedule" => self.schedule = Some(value_of(name, parser)?),
            "trace" => self.trace = Some(value_of(name, parser)?),
            "what-if" => self.what_if.push(value_of(name, parser)?),
            "why" => self.why = true,
            "touch" | "list" | "graph" => self.mode = Some(name.into()),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

impl Options {
    /// To be called after all options.
    pub(super) fn apply_own(&mut self, own: OwnOptions) -> Result<(), Misuse> {
        self.setting(SCHEDULE_VARIABLE, own.schedule);
        let begins_trace = own.trace.is_some();
        let trace = own.trace.unwrap_or_else(|| self.setting(TRACE_VARIABLE, None));
        if begins_trace || !trace.is_empty() {
            let file = self.setting(TRACE_VARIABLE, Some(self.absolute(&trace)));
            self.trace = Some((file, begins_trace));
        }
        let edition = self.setting(EDITION_VARIABLE, own.edition);
        if !edition.is_empty() {
            let unknown = || Misuse(Some(Cause::UnknownEdition.about(&edition)));
            self.edition = Edition::named(&edition).ok_or_else(unknown)?;
        }

        let why = !self.setting(WHY_VARIABLE, own.why.then(|| b"1".to_vec())).is_empty();
        let files = bstr::join("\n", own.what_if.iter().map(|file| self.absolute(file)));
        let what_if = self.setting(WHAT_IF_VARIABLE, (!files.is_empty()).then_some(files));
        // `--touch -n` touches nothing. An inherited mode stands, as its `-n` is the one added below.
        let is_only_asking = self.execution != Execution::Everything || !what_if.is_empty();
        let mode = own.mode.filter(|mode| !(is_only_asking && mode == b"touch"));
        let mode = Mode::named(&self.setting(MODE_VARIABLE, mode));
        self.advice = Wishes { why, what_if, mode };

        if self.advice.is_rehearsal() && self.execution == Execution::Everything {
            // Handed down too, so that even the original would run no action.
            self.execution = Execution::OnlyRecursion;
            self.handed_down.insert(0, b"-n".to_vec());
        }
        // A missing source is no reason to cut an overview short.
        self.keep_going |= self.advice.is_overview();
        Ok(())
    }

    /// As seen from the folder of `-C`. Other runs work in other folders.
    fn absolute(&self, file: &[u8]) -> Vec<u8> {
        let folder = text::path(self.directory.as_deref().unwrap_or(b"."));
        let path = folder.canonicalize().unwrap_or_default().join(text::path(file));
        path.components().collect::<PathBuf>().into_os_string().into_vec()
    }

    /// The `given` value, which it exports, or else the environment's.
    fn setting(&mut self, variable: &'static str, given: Option<Vec<u8>>) -> Vec<u8> {
        self.exports.extend(given.clone().map(|value| (variable, value)));
        given.or_else(|| env::var_os(variable).map(OsStringExt::into_vec)).unwrap_or_default()
    }
}
