//! What is known of each target, and `rules.repeated` as far as attributes go. A rule's prerequisites
//! are not kept: their ages and failures are folded into it while its block is read.

use std::ops::{Index, IndexMut};
use std::time::SystemTime;

use crate::diagnostic::Location;
use crate::names::{self, Name, NameMap};
use crate::system::files::Age;

#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub dontcare: bool,
    pub ignore: bool,
    pub notrace: bool,
    pub is_virtual: bool,
    /// Given by `exec`, and in the oldest Mamfiles by name.
    pub generated: bool,
}

#[derive(Debug, Default)]
pub struct Rule {
    pub attributes: Attributes,
    /// The line of its latest `make` or `makp`.
    pub opened_at: Location,
    /// Its block is being read.
    pub open: bool,
    /// Its block has been read. `bind` and the oldest `prev` mention rules that have none.
    pub made: bool,
    /// It was made by `make` and `done`, and not by `makp` alone.
    pub had_block: bool,
    /// Its action was due in this run, whether or not it could run.
    pub triggered: bool,
    /// Its action may overlap with the reading, and no line has waited for it yet.
    pub unawaited: bool,
    /// It or one of its prerequisites could not be made.
    pub failed: bool,
    /// The newest of its own file's age and its prerequisites' ages.
    pub age: Age,
    /// Where its file was found, if not under its own name.
    pub found_elsewhere: Option<Box<[u8]>>,
}

impl Rule {
    pub fn add_attributes(&mut self, more: Attributes) {
        let attributes = &mut self.attributes;
        attributes.dontcare |= more.dontcare;
        attributes.ignore |= more.ignore;
        attributes.notrace |= more.notrace;
        attributes.generated |= more.generated;
        // nmake repeats the rule of a folder with `virtual`, and does not mean it to run again.
        attributes.is_virtual |= more.is_virtual && !self.made;
    }
}

/// The default is that of the Mamfile itself, which is the first rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RuleId(usize);

#[derive(Debug, Default)]
pub struct Rules {
    by_name: NameMap<Rule>,
}

impl Rules {
    pub fn find(&self, name: &[u8]) -> Option<RuleId> {
        self.by_name.get_index_of(name).map(RuleId)
    }

    pub fn find_or_add(&mut self, name: &[u8]) -> RuleId {
        let entry = self.by_name.entry(Name::from_slice(name));
        let id = RuleId(entry.index());
        entry.or_default();
        id
    }

    /// All but the Mamfile's own, in the order of their first mention.
    pub fn named(&self) -> impl Iterator<Item = RuleId> {
        (0..self.by_name.len()).map(RuleId).filter(|&id| !self.name(id).is_empty())
    }

    pub fn name(&self, id: RuleId) -> &[u8] {
        self.by_name.get_index(id.0).map_or(b"", |(name, _)| name)
    }

    pub fn memory(&self) -> usize {
        names::memory_of(&self.by_name)
    }

    /// The path that stands for `name` in actions, if it is a source file found elsewhere.
    pub fn source_path(&self, name: &[u8]) -> Option<&[u8]> {
        let rule = self.by_name.get(name).filter(|rule| !rule.attributes.generated)?;
        rule.found_elsewhere.as_deref()
    }
}

impl Index<RuleId> for Rules {
    type Output = Rule;

    fn index(&self, id: RuleId) -> &Rule {
        &self.by_name[id.0]
    }
}

impl IndexMut<RuleId> for Rules {
    fn index_mut(&mut self, id: RuleId) -> &mut Rule {
        &mut self.by_name[id.0]
    }
}

/// What must be remembered of a block until its action has ended.
pub struct Due {
    pub rule: RuleId,
    pub since: SystemTime,
    pub first_line: usize,
    pub done_at: Location,
    pub target_age: Age,
    pub newest_prerequisite: Age,
    /// Whether the language lets reading go on while the action runs.
    pub may_overlap: bool,
}
