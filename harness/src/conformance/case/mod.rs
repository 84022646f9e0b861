//! A conformance case: the files to create, the steps to run, and the expected results.
//! `docs/cases.md` describes the file format.

mod expectation;
mod files;
mod parse;
mod steps;
pub mod template;

use std::collections::BTreeSet;

pub use expectation::{Expectation, ExpectedStatus};
pub use files::{File, FileName, StatedMtime, split};
pub use steps::{Program, RunStep, Step, StepKind};

use super::needs::SystemNeed;
use crate::support::scope::{Edition, HIGHEST_LEVEL, Level, Tier};
use crate::support::text;

pub const EXTENSION: &str = "case";

#[derive(Debug)]
pub struct Case {
    pub id: String,
    /// The path of the case file, for error messages.
    pub origin: String,
    pub source: Vec<u8>,
    pub clauses: Vec<String>,
    pub tier: Tier,
    pub editions: Vec<Edition>,
    pub levels: Vec<Level>,
    /// Whether the case file contains `{{strict}}` or `{{level}}`. These placeholders are replaced
    /// according to the strict level at which the case runs.
    pub varies_with_level: bool,
    /// A strict level that the case uses to test how an unsupported level is handled. The case does not
    /// run on an implementation that supports this level.
    pub unknown_level: Option<Level>,
    pub needs: Vec<&'static SystemNeed>,
    pub steps: Vec<Step>,
    pub files: Vec<File>,
}

impl Case {
    /// Returns the strict levels at which to run this case, for an implementation that supports levels
    /// up to `claimed`. `claimed` may be above `HIGHEST_LEVEL`, the highest level in the specification.
    /// A case that runs at `HIGHEST_LEVEL` and has a placeholder for the level then runs at those
    /// higher levels too. The result is empty if the case needs a level to be unsupported, but the
    /// implementation supports it.
    pub fn levels_up_to(&self, claimed: Level) -> Vec<Level> {
        if self.unknown_level.is_some_and(|unknown| unknown <= claimed) {
            return Vec::new();
        }
        let mut levels = self.levels.clone();
        if self.varies_with_level && levels.last() == Some(&HIGHEST_LEVEL) {
            levels.extend(HIGHEST_LEVEL + 1..=claimed);
        }
        levels
    }

    /// Returns the lines of the case file that say what `step` does: its first line, and its `signal`
    /// line if it has one. The lines that give its expected results are left out.
    pub fn instructions(&self, step: &Step) -> Vec<&[u8]> {
        let lines = text::clean_lines(&self.source).unwrap_or_default();
        let mut lines = lines.into_iter().skip(step.line - 1);
        let first = lines.next();
        let below = lines.take_while(|line| matches!(line, [] | [b' ' | b'\t' | b'#', ..]));
        let signal = below.filter(|line| line.trim_ascii_start().starts_with(b"signal "));
        first.into_iter().chain(signal).collect()
    }

    /// Returns the `run` and `shell` steps.
    pub fn runs(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(|step| matches!(step.kind, StepKind::Run(_)))
    }

    /// Returns the fractional parts of the mtimes of the case's files, in nanoseconds. The case can
    /// only run on a file system that stores these fractions exactly.
    pub fn fractions(&self) -> BTreeSet<u32> {
        self.files.iter().map(|file| file.mtime.offset().1).filter(|&part| part != 0).collect()
    }

    /// Returns the edition at which the case runs unless the user chooses one. That is the default
    /// edition if the case applies to it. Otherwise it is the last edition of the case.
    pub fn home_edition(&self) -> Edition {
        if self.editions.contains(&Edition::default()) {
            return Edition::default();
        }
        self.editions.last().copied().unwrap_or_default()
    }
}
