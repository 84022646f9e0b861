//! Help for the person at the keyboard. None of it is part of the language.
//!
//! The interpreter tells an [`Adviser`] what it reads, and asks it a few questions. Unless an
//! option asks for advice, it notes nothing and every answer is `None`.

pub mod hints;
mod overview;
pub mod touch;
mod why;

use std::collections::HashMap;
use std::time::SystemTime;

use bstr::ByteSlice;
use indexmap::IndexSet;

use crate::diagnostic::{Cause, Diagnostic, Result};
use crate::rules::{Age, RuleId, Rules};
use crate::text;
use crate::viewpath::{Viewpath, same_file};
use why::Origins;

/// What a dry run does in place of printing actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Touch,
    List,
    Graph,
}

impl Mode {
    pub fn named(name: &[u8]) -> Option<Mode> {
        match name {
            b"touch" => Some(Mode::Touch),
            b"list" => Some(Mode::List),
            b"graph" => Some(Mode::Graph),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Wishes {
    pub why: bool,
    /// Absolute paths, one to a line.
    pub what_if: Vec<u8>,
    pub mode: Option<Mode>,
}

impl Wishes {
    /// Whether the run is a dry one for the sake of advice.
    pub fn is_rehearsal(&self) -> bool {
        self.mode.is_some() || !self.what_if.is_empty()
    }

    pub fn is_any(&self) -> bool {
        self.why || self.is_rehearsal()
    }

    pub fn is_overview(&self) -> bool {
        matches!(self.mode, Some(Mode::List | Mode::Graph))
    }
}

pub struct Adviser<'a> {
    wishes: &'a Wishes,
    /// The files of `--what-if`, where the viewpath has found them.
    changed: Vec<Box<[u8]>>,
    prerequisites: HashMap<RuleId, IndexSet<RuleId>>,
    origins: Origins,
}

impl<'a> Adviser<'a> {
    pub fn new(wishes: &'a Wishes, viewpath: &Viewpath) -> Result<Adviser<'a>> {
        let changed = wishes.what_if.lines().map(|file| {
            let found = viewpath.find(file).or_else(|| viewpath.find(&viewpath.respell(file)?));
            let found = found.ok_or_else(|| Cause::NotFound.about(file))?;
            Ok(found.elsewhere.unwrap_or_else(|| file.into()))
        });
        Ok(Adviser {
            wishes,
            changed: changed.collect::<Result<_>>()?,
            prerequisites: HashMap::new(),
            origins: Origins::default(),
        })
    }

    pub fn note_prerequisite(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId) {
        if self.wishes.why || self.wishes.is_overview() {
            self.prerequisites.entry(rule).or_default().insert(prerequisite);
        }
        if self.wishes.why {
            self.origins.note(rules, rule, prerequisite);
        }
    }

    fn prerequisites_of(&self, rule: RuleId) -> impl Iterator<Item = RuleId> {
        self.prerequisites.get(&rule).into_iter().flatten().copied()
    }

    /// `--what-if`: the present, for a file that is imagined to have changed.
    pub fn imagined_age(&self, file: &[u8]) -> Age {
        let is_it = |changed: &[u8]| same_file(text::path(changed), text::path(file));
        self.changed.iter().any(|changed| is_it(changed)).then(SystemTime::now)
    }

    /// `--why`: a line for the trace header.
    pub fn why(&self, rules: &Rules, rule: RuleId, target_age: Age) -> Option<Vec<u8>> {
        self.wishes.why.then(|| why::line(self, rules, rule, target_age))
    }

    /// In a dry run, does what a mode does with `code` that is due, and returns what to print.
    /// Without a mode that is `None`, and the action itself is printed.
    pub fn act_in_place_of(
        &self,
        rules: &Rules,
        rule: RuleId,
        code: &[u8],
    ) -> std::result::Result<Option<Vec<u8>>, Diagnostic> {
        match self.wishes.mode {
            None => Ok(None),
            Some(Mode::List | Mode::Graph) => Ok(Some(Vec::new())),
            Some(Mode::Touch) => touch::freshen(rules.name(rule), &rules[rule], code)
                .map(Some)
                .map_err(|error| Cause::System("cannot touch", error).about(rules.name(rule))),
        }
    }

    /// `--list` and `--graph`: what to print when the Mamfile has been read.
    pub fn overview(&self, rules: &Rules, folder: Option<&[u8]>) -> Option<Vec<u8>> {
        match self.wishes.mode? {
            Mode::Touch => None,
            Mode::List => Some(overview::list(self, rules)),
            Mode::Graph => Some(overview::graph(self, rules, folder)),
        }
    }
}
