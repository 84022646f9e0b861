//! Follows modification times up through the rules of a survey, as the implementation will.

use crate::extras::survey::protocol::{Action, Rule};
use crate::trees::stamp::{Stamp, Time};

/// The time of a target that is about to be made.
const FUTURE: Option<Time> = Some(Time::MAX);

/// The time that each rule passes on, for the rules so far.
#[derive(Default)]
pub struct Dates(Vec<Option<Time>>);

impl Dates {
    pub fn newest_prerequisite(&self, rule: &Rule) -> Option<Time> {
        rule.prerequisites.iter().filter_map(|&index| *self.0.get(index)?).max()
    }

    /// Whether the action of `rule` would run if its target had the time `modified`.
    pub fn is_due(&self, rule: &Rule, modified: Option<Time>) -> bool {
        matches!(rule.action, Action::Selected { .. })
            && (modified.is_none() || modified < self.newest_prerequisite(rule))
    }

    /// Adds the next rule, whose file has the time `modified`. Its action is taken to have run.
    pub fn add_as_it_is(&mut self, rule: &Rule, modified: Option<Time>) {
        let passed_on = modified.max(self.newest_prerequisite(rule));
        self.0.push(if rule.is_ignored { None } else { passed_on });
    }

    /// Adds the next rule, whose action is yet to run if it is due.
    pub fn add(&mut self, rule: &Rule, modified: Option<Time>) {
        let will_be_made = rule.target.is_some() && self.is_due(rule, modified);
        self.add_as_it_is(rule, if will_be_made { FUTURE } else { modified });
    }
}

/// The time of the rule's file as it is now. A target counts only under its own name.
pub fn modified_time(rule: &Rule) -> Option<Time> {
    let file = match rule.action {
        Action::None => rule.found.as_ref()?,
        _ => rule.target.as_ref()?,
    };
    Some(Stamp::of(&file.0.metadata().ok()?).modified)
}
