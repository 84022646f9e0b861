//! Help for the person at the keyboard. None of it is part of the language.
//!
//! The interpreter tells an [`Adviser`] what it reads, and asks it a few questions. Unless an
//! option asks for advice, it notes nothing and every answer is `None`.

pub mod hints;
mod overview;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use bstr::ByteSlice;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use crate::diagnostic::{Cause, Result};
use crate::rules::{Age, RuleId, Rules};
use crate::text;
use crate::viewpath::{age_of, same_file};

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
    /// Whether the run is a dry one for the sake of advice. Unlike `-n`, it must be true to a real run.
    pub fn is_rehearsal(&self) -> bool {
        self.mode.is_some() || !self.what_if.is_empty()
    }

    pub fn is_overview(&self) -> bool {
        matches!(self.mode, Some(Mode::List | Mode::Graph))
    }
}

pub struct Adviser<'a> {
    wishes: &'a Wishes,
    prerequisites: HashMap<RuleId, Vec<RuleId>>,
}

impl<'a> Adviser<'a> {
    pub fn new(wishes: &'a Wishes) -> Result<Adviser<'a>> {
        if let Some(file) = wishes.what_if.lines().find(|file| age_of(file).is_none()) {
            return Err(Cause::NotFound.about(file).into());
        }
        Ok(Adviser { wishes, prerequisites: HashMap::new() })
    }

    pub fn note_prerequisite(&mut self, rule: RuleId, prerequisite: RuleId) {
        if self.wishes.why || self.wishes.mode.is_some() {
            self.prerequisites.entry(rule).or_default().push(prerequisite);
        }
    }

    /// `--what-if`: the present, for a file that is imagined to have changed.
    pub fn imagined_age(&self, file: &[u8]) -> Option<SystemTime> {
        let mut changed = self.wishes.what_if.lines();
        changed
            .any(|changed| same_file(text::path(changed), text::path(file)))
            .then(SystemTime::now)
    }

    /// `--why`: a line for the trace header.
    pub fn why(&self, rules: &Rules, rule: RuleId, target_age: Age) -> Option<Vec<u8>> {
        const MOST_NAMED: usize = 10;
        if !self.wishes.why {
            return None;
        }
        let mut newer = self.newer_than(rules, rule, target_age);
        let reason = match target_age {
            None if rules[rule].attributes.is_virtual => b"it is virtual".to_vec(),
            None => b"it does not exist".to_vec(),
            Some(_) if newer.is_empty() => b"-F forces it".to_vec(),
            Some(_) => {
                let more = newer.split_off(newer.len().min(MOST_NAMED)).len();
                let names = bstr::join(", ", newer.iter().map(|&id| self.origin_of_age(rules, id)));
                let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
                [b"it is older than ", &names[..], rest.as_bytes()].concat()
            }
        };
        Some([b"# why: ", &reason[..], b"\n"].concat())
    }

    fn newer_than(&self, rules: &Rules, rule: RuleId, age: Age) -> Vec<RuleId> {
        self.prerequisites_of(rule)
            .filter(|&id| !rules[id].attributes.ignore && rules[id].age > age)
            .collect()
    }

    /// The name of a rule, and that of the file far below it from which it has its age, if it does.
    fn origin_of_age(&self, rules: &Rules, rule: RuleId) -> Vec<u8> {
        let lender = |&heir: &RuleId| {
            let lends =
                |&id: &RuleId| !rules[id].attributes.ignore && rules[id].age == rules[heir].age;
            self.prerequisites_of(heir).find(lends).filter(|_| !rules[heir].triggered)
        };
        // Repeated rules can form a cycle.
        match std::iter::successors(lender(&rule), lender).take(self.prerequisites.len()).last() {
            Some(origin) => [rules.name(origin), b" (through ", rules.name(rule), b")"].concat(),
            None => rules.name(rule).to_vec(),
        }
    }

    /// Each once.
    fn prerequisites_of(&self, rule: RuleId) -> impl Iterator<Item = RuleId> {
        let all = self.prerequisites.get(&rule).into_iter().flatten().copied();
        all.collect::<indexmap::IndexSet<RuleId>>().into_iter()
    }

    /// In a dry run, does what a mode does for an action that is due, and returns what to print.
    /// Without a mode that is `None`, and the action itself is printed.
    pub fn act_in_place_of(&self, rules: &Rules, rule: RuleId) -> Result<Option<Vec<u8>>> {
        let (name, attributes) = (rules.name(rule), rules[rule].attributes);
        let exists = age_of(name).is_some();
        if self.wishes.mode != Some(Mode::Touch)
            || attributes.is_virtual
            || attributes.dontcare && !exists
        {
            return Ok(self.wishes.mode.map(|_| Vec::new()));
        }
        // The rule's age is that of its newest prerequisite, which may lie in the future.
        let fresh = rules[rule].age.map_or(SystemTime::now(), |age| age.max(SystemTime::now()));
        touch(name, exists, fresh)
            .map_err(|error| Cause::System("cannot touch", error).about(name))?;
        Ok(Some([b"touch ", &text::shell_word(name)[..], b"\n"].concat()))
    }

    /// `--list` and `--graph`: what to print when the Mamfile has been read.
    pub fn overview(&self, rules: &Rules) -> Option<Vec<u8>> {
        match self.wishes.mode? {
            Mode::Touch => None,
            Mode::List => Some(overview::list(self, rules)),
            Mode::Graph => Some(overview::graph(self, rules)),
        }
    }
}

/// By its path, since opening a FIFO would block.
fn touch(name: &[u8], exists: bool, age: SystemTime) -> io::Result<()> {
    if !exists {
        File::create(text::path(name))?;
    }
    let time = Timespec::try_from(age.duration_since(UNIX_EPOCH).unwrap_or_default())
        .map_err(io::Error::other)?;
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, text::path(name), &times, AtFlags::empty())?)
}
