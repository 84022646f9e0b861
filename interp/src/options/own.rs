//! The long options that the original lacks.
//!
//! Each sets a variable of the environment, and so reaches every run below this one.
//! `MAMAKEARGS` could not carry them: it may reach the original, which would refuse them.

use std::env;
use std::os::unix::ffi::OsStringExt;

use lexopt::Parser;

use super::{Execution, Misuse, Options, value_of};
use crate::advice::{Mode, Wishes};
use crate::diagnostic::Cause;
use crate::dialect::Edition;
use crate::text;

const EDITION_VARIABLE: &str = "MAMAKE_EDITION";
const MODE_VARIABLE: &str = "MAMAKE_MODE";
pub const SCHEDULE_VARIABLE: &str = "MAMAKE_SCHEDULE";
pub const TRACE_VARIABLE: &str = "MAMAKE_TRACE";
const WHAT_IF_VARIABLE: &str = "MAMAKE_WHAT_IF";
const WHY_VARIABLE: &str = "MAMAKE_WHY";

impl Options {
    pub(super) fn own_option(&mut self, name: &str, parser: &mut Parser) -> Result<(), Misuse> {
        let setting = match name {
            "edition" => (EDITION_VARIABLE, value_of(name, parser)?),
            "schedule" => (SCHEDULE_VARIABLE, value_of(name, parser)?),
            "trace" => (TRACE_VARIABLE, self.absolute(value_of(name, parser)?)),
            "what-if" => (
                WHAT_IF_VARIABLE,
                [
                    self.setting(WHAT_IF_VARIABLE),
                    self.absolute(value_of(name, parser)?),
                    vec![b'\n'],
                ]
                .concat(),
            ),
            "why" => (WHY_VARIABLE, b"1".to_vec()),
            mode => (MODE_VARIABLE, mode.into()),
        };
        self.exports.push(setting);
        Ok(())
    }

    /// To be called after all options.
    pub(super) fn read_own_settings(&mut self) -> Result<(), Misuse> {
        let edition = self.setting(EDITION_VARIABLE);
        if !edition.is_empty() {
            self.edition = Some(
                Edition::named(&edition)
                    .ok_or_else(|| Misuse(Some(Cause::UnknownEdition.about(&edition))))?,
            );
        }
        let what_if = self.setting(WHAT_IF_VARIABLE);
        let is_only_asking = self.execution != Execution::Everything || !what_if.is_empty();
        if is_only_asking && self.exports.contains(&(MODE_VARIABLE, b"touch".to_vec())) {
            // `--touch -n` touches nothing, here or below. An inherited mode comes with our own `-n`.
            self.exports.push((MODE_VARIABLE, Vec::new()));
        }
        let (why, mode) =
            (!self.setting(WHY_VARIABLE).is_empty(), Mode::named(&self.setting(MODE_VARIABLE)));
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

    /// As seen from the folder of an earlier `-C`. Other runs work in other folders.
    fn absolute(&self, file: Vec<u8>) -> Vec<u8> {
        let path =
            text::path(self.directory.as_deref().unwrap_or_default()).join(text::path(&file));
        std::path::absolute(path).map_or(file, |path| path.into_os_string().into_vec())
    }

    /// The last option's value, or else the environment's.
    fn setting(&self, variable: &str) -> Vec<u8> {
        let given = self
            .exports
            .iter()
            .rfind(|(name, _)| *name == variable)
            .map(|(_, value)| value.clone());
        given.or_else(|| env::var_os(variable).map(OsStringExt::into_vec)).unwrap_or_default()
    }
}
