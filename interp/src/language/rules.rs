//! The table of rules, with all that a run remembers about each target.
//!
//! The table holds no dependency graph. Each prerequisite passes its mtime and any failure to its
//! parent while the parent's block is being read. After that, nothing needs to know the dependency.

use std::ops::{Index, IndexMut};
use std::time::SystemTime;

use mamake_common::mtime::Mtime;

use crate::diagnostic::Location;
use crate::names::{self, Name, NameMap};

#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub dontcare: bool,
    pub ignore: bool,
    pub notrace: bool,
    pub is_virtual: bool,
    /// Whether the rule's file is generated. An `exec` line sets this, and so does the attribute
    /// `generated` in the oldest Mamfiles.
    pub generated: bool,
}

/// The life of a rule within one run.
///
/// ```text
///            make          done                                  a line waits
/// Mentioned ------> Open --------+--> NotDue                     for the action
///                                +--> ActionUnawaited ---------------------------+
///                                +--> ActionFinished <---------------------------+
/// ```
///
/// Below strict level 3, a second `make` takes a rule from `NotDue` or `ActionFinished` to
/// `Reopened`. The second `done` has the same transitions as a `done` from `Open`, except that the
/// action runs at most once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RuleState {
    /// The name is known, but no block has begun. A rule stays in this state if only `bind`, or a
    /// `prev` at strict level 0, mentions it.
    #[default]
    Mentioned,
    /// The rule's first block is being read.
    Open,
    /// The block has been read and no action was due: the rule has no action, is up to date, or lies
    /// outside the targets on the command line.
    NotDue,
    /// The action was due and may be running in the background. No line has waited for it yet, so
    /// the rule's mtime and `failed` may still change.
    ActionUnawaited,
    /// The action was due, and there is nothing left to wait for. The action has run, or a dry run
    /// has printed it, or it was skipped because a prerequisite has failed.
    ActionFinished,
    /// A repeated block of the rule is being read.
    Reopened { action_was_due: bool },
}

impl RuleState {
    /// Whether a block of the rule is being read.
    pub fn is_open(self) -> bool {
        matches!(self, RuleState::Open | RuleState::Reopened { .. })
    }

    /// Whether a block of the rule has been read to its end.
    pub fn is_made(self) -> bool {
        !matches!(self, RuleState::Mentioned | RuleState::Open)
    }

    /// Whether the rule's action has been due in this run, whether or not it could run.
    pub fn action_was_due(self) -> bool {
        match self {
            RuleState::Mentioned | RuleState::Open | RuleState::NotDue => false,
            RuleState::ActionUnawaited | RuleState::ActionFinished => true,
            RuleState::Reopened { action_was_due } => action_was_due,
        }
    }

    /// Returns the state after a `make` line.
    pub fn opened(self) -> RuleState {
        if self.is_made() {
            RuleState::Reopened { action_was_due: self.action_was_due() }
        } else {
            RuleState::Open
        }
    }

    /// Returns the state that a `done` line gives the rule at first. If the interpreter then finds that
    /// the action is due, it changes the state again.
    pub fn closed(self) -> RuleState {
        if self.action_was_due() { RuleState::ActionFinished } else { RuleState::NotDue }
    }
}

#[derive(Debug, Default)]
pub struct Rule {
    pub state: RuleState,
    pub attributes: Attributes,
    /// The line of the rule's latest `make` or `makp`.
    pub opened_at: Location,
    /// Whether the rule has had a block between `make` and `done`, and not only a `makp` line.
    pub had_block: bool,
    /// Whether the rule or one of its prerequisites could not be made. This is separate from `state`
    /// because under `-k` a failed rule still goes through the same states.
    pub failed: bool,
    /// The rule's effective mtime: the newest of its own file's mtime and those of its prerequisites.
    pub mtime: Mtime,
    /// The path at which the rule's file was found, if that is not the rule's name.
    pub found_elsewhere: Option<Box<[u8]>>,
}

impl Rule {
    /// `rules.repeated`: a rule keeps the attributes that it already has.
    pub fn add_attributes(&mut self, more: Attributes) {
        let attributes = &mut self.attributes;
        attributes.dontcare |= more.dontcare;
        attributes.ignore |= more.ignore;
        attributes.notrace |= more.notrace;
        attributes.generated |= more.generated;
        // A second block for the same rule cannot make the rule virtual. Mamfiles that nmake has
        // generated declare a folder's rule a second time with the attribute `virtual`. They do not
        // intend the folder's action to run again.
        attributes.is_virtual |= more.is_virtual && !self.state.is_made();
    }
}

/// The index of a rule in `Rules`. The default is the first rule, which stands for the Mamfile itself.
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

    /// Returns all rules except the one for the Mamfile itself, in the order of their first mention.
    pub fn named(&self) -> impl Iterator<Item = RuleId> {
        (0..self.by_name.len()).map(RuleId).filter(|&id| !self.name(id).is_empty())
    }

    pub fn name(&self, id: RuleId) -> &[u8] {
        self.by_name.get_index(id.0).map_or(b"", |(name, _)| name)
    }

    pub fn memory(&self) -> usize {
        names::memory_of(&self.by_name)
    }

    /// If `name` is a source file that was found under another path, returns that path for use in
    /// actions.
    /// `viewpath.any-source`: this applies to every source that is known so far, and not only to the
    /// prerequisites of the current rule.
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

/// An action that has to run, with the facts about its block that are needed until the action has
/// ended. The block itself is discarded at its `done` line.
pub struct DueAction {
    pub rule: RuleId,
    /// When the action became due.
    pub since: SystemTime,
    /// The number of the block's `make` line.
    pub first_line: usize,
    pub done_at: Location,
    /// The mtime of the target before the action.
    pub target_mtime: Mtime,
    pub newest_prerequisite: Mtime,
    /// Whether the language allows the action to run in the background, while the interpreter goes on
    /// reading the Mamfile.
    pub may_overlap: bool,
}
