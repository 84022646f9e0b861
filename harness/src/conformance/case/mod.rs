//! A case: what to lay out, what to do, and what must come of it. See `docs/cases.md`.

mod expectation;
mod files;
mod parse;
mod steps;
pub mod template;

use std::collections::BTreeSet;

pub use expectation::{Expectation, ExpectedStatus};
pub use files::{File, FileName, StatedAge, split};
pub use steps::{Program, RunStep, Step, StepKind};

use super::needs::SystemNeed;
use crate::support::scope::{Edition, HIGHEST_LEVEL, Level, Tier};
use crate::support::text;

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
    /// Whether its text holds `{{strict}}` or `{{level}}`.
    pub varies_with_level: bool,
    /// A level that the case takes to be unknown to the implementation.
    pub unknown_level: Option<Level>,
    pub needs: Vec<&'static SystemNeed>,
    pub steps: Vec<Step>,
    pub files: Vec<File>,
}

impl Case {
    /// The levels of this case for an implementation whose highest level is `claimed`. A new level inherits
    /// what holds at the specification's highest, unless the case names a later level itself.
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

    /// The line of `step` as it is written, and that of its `signal`, but no expectation.
    pub fn instructions(&self, step: &Step) -> Vec<&[u8]> {
        let lines = text::clean_lines(&self.source).unwrap_or_default();
        let mut lines = lines.into_iter().skip(step.line - 1);
        let first = lines.next();
        let below = lines.take_while(|line| matches!(line, [] | [b' ' | b'\t' | b'#', ..]));
        let signal = below.filter(|line| line.trim_ascii_start().starts_with(b"signal "));
        first.into_iter().chain(signal).collect()
    }

    /// The `run` and `shell` steps.
    pub fn runs(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(|step| matches!(step.kind, StepKind::Run(_)))
    }

    /// The nanoseconds in the dates of its files, which the file system must be able to keep.
    pub fn fractions(&self) -> BTreeSet<u32> {
        self.files.iter().map(|file| file.age.offset().1).filter(|&part| part != 0).collect()
    }

    /// The edition at which it runs unless one is asked for.
    pub fn home_edition(&self) -> Edition {
        let newest = self.editions.last().copied();
        newest.filter(|_| !self.editions.contains(&Edition::default())).unwrap_or_default()
    }
}
