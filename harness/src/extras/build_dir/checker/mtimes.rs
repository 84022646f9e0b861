//! Predicts which actions will be due. It propagates mtimes from prerequisites to targets through the
//! rules of a survey (a dry run of the reference), as the implementation will do.

use crate::extras::survey::protocol::{Action, Rule};
use crate::trees::stamp::{Stamp, Time};

/// The mtime that is assumed for a target which is about to be made. It is newer than any file.
const FUTURE: Option<Time> = Some(Time::MAX);

/// For each rule added so far, its effective mtime: the newest of its file's mtime and the effective
/// mtimes of its prerequisites. Rules must be added in the order of `survey.rules`, because a
/// prerequisite is looked up by its index there.
#[derive(Default)]
pub struct Mtimes(Vec<Option<Time>>);

impl Mtimes {
    pub fn newest_prerequisite(&self, rule: &Rule) -> Option<Time> {
        rule.prerequisites.iter().filter_map(|&index| *self.0.get(index)?).max()
    }

    /// Whether the action of `rule` would run if its target had the mtime `modified`. `None` stands
    /// for a missing target.
    pub fn is_due(&self, rule: &Rule, modified: Option<Time>) -> bool {
        matches!(rule.action, Action::Selected { .. })
            && (modified.is_none() || modified < self.newest_prerequisite(rule))
    }

    /// Adds the next rule with the real mtime of its file, `modified`. Use this after a run, when the
    /// due actions have already run.
    pub fn add_as_it_is(&mut self, rule: &Rule, modified: Option<Time>) {
        let passed_on = modified.max(self.newest_prerequisite(rule));
        self.0.push(if rule.is_ignored { None } else { passed_on });
    }

    /// Adds the next rule, whose file has the mtime `modified`. Use this before `mamake` has run. If
    /// the rule's action is due, its target is about to be made, and so counts as newer than any
    /// file.
    pub fn add(&mut self, rule: &Rule, modified: Option<Time>) {
        let will_be_made = rule.target.is_some() && self.is_due(rule, modified);
        self.add_as_it_is(rule, if will_be_made { FUTURE } else { modified });
    }
}

/// Returns the current mtime of the rule's file. For a source, that is the file that was found, which
/// may be in another folder of the viewpath. For a rule with an action, only the target's own path is
/// checked.
pub fn modified_time(rule: &Rule) -> Option<Time> {
    let file = match rule.action {
        Action::None => rule.found.as_ref()?,
        _ => rule.target.as_ref()?,
    };
    Some(Stamp::of(&file.0.metadata().ok()?).modified)
}
