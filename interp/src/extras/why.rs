//! The option `--why`, which names the prerequisites that have made a target out of date.

use std::collections::HashMap;

use mamake_common::mtime::{Mtime, is_older};

use crate::language::rules::{DueAction, RuleId, Rules};

const MAX_NAMED: usize = 10;

/// Holds two things for each rule: the mtime of its newest prerequisite, and the origin of that
/// mtime. The origin is the rule whose file has the mtime. It may be an indirect prerequisite, at any
/// depth.
#[derive(Default)]
pub struct Origins(HashMap<RuleId, (Mtime, RuleId)>);

impl Origins {
    pub fn note(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId) {
        let mtime = rules[prerequisite].mtime;
        let is_newest = self.0.get(&rule).is_none_or(|(newest, _)| mtime > *newest);
        if is_newest && !rules[prerequisite].attributes.ignore {
            self.0.insert(rule, (mtime, self.origin_of(rules, prerequisite)));
        }
    }

    /// Returns the rule whose file has given the rule `id` its mtime. That is `id` itself, unless
    /// `id` only passes on the mtime of a prerequisite.
    fn origin_of(&self, rules: &Rules, id: RuleId) -> RuleId {
        let rule = &rules[id];
        let is_remade = rule.state.action_was_due() && !rule.attributes.is_virtual;
        match self.0.get(&id) {
            Some(&(mtime, origin)) if mtime == rule.mtime && !is_remade => origin,
            _ => id,
        }
    }

    fn describe(&self, rules: &Rules, id: RuleId) -> Vec<u8> {
        match self.origin_of(rules, id) {
            origin if origin == id => rules.name(id).to_vec(),
            origin => [rules.name(origin), b" (through ", rules.name(id), b")"].concat(),
        }
    }

    /// Returns the `# why:` line for an action.
    pub fn line(
        &self,
        rules: &Rules,
        due: &DueAction,
        prerequisites: impl Iterator<Item = RuleId>,
    ) -> Vec<u8> {
        let DueAction { rule, target_mtime, .. } = *due;
        let is_newer =
            |&id: &RuleId| !rules[id].attributes.ignore && is_older(target_mtime, rules[id].mtime);
        let mut newer: Vec<RuleId> = prerequisites.filter(is_newer).collect();
        let reason = match target_mtime {
            None if rules[rule].attributes.is_virtual => b"it is virtual".to_vec(),
            None => b"it does not exist".to_vec(),
            Some(_) if newer.is_empty() => b"-F forces it".to_vec(),
            Some(_) => {
                let more = newer.len().saturating_sub(MAX_NAMED);
                newer.truncate(MAX_NAMED);
                let names = bstr::join(", ", newer.iter().map(|&id| self.describe(rules, id)));
                let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
                [b"it is older than ", &names[..], rest.as_bytes()].concat()
            }
        };
        [b"# why: ", &reason[..], b"\n"].concat()
    }
}
