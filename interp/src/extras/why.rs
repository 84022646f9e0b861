//! `--why`: which prerequisites have made a target stale.

use std::collections::HashMap;

use crate::language::rules::{Due, RuleId, Rules};
use crate::system::files::{Age, is_older};

const MOST_NAMED: usize = 10;

/// For each rule, the age of its newest prerequisite, and the file below that this age comes from.
#[derive(Default)]
pub struct Origins(HashMap<RuleId, (Age, RuleId)>);

impl Origins {
    pub fn note(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId) {
        let age = rules[prerequisite].age;
        let is_newest = self.0.get(&rule).is_none_or(|(newest, _)| age > *newest);
        if is_newest && !rules[prerequisite].attributes.ignore {
            self.0.insert(rule, (age, self.of(rules, prerequisite)));
        }
    }

    /// The rule itself, unless it only passes on the age of a prerequisite.
    fn of(&self, rules: &Rules, id: RuleId) -> RuleId {
        let rule = &rules[id];
        let is_remade = rule.triggered && !rule.attributes.is_virtual;
        match self.0.get(&id) {
            Some(&(age, origin)) if age == rule.age && !is_remade => origin,
            _ => id,
        }
    }

    fn describe(&self, rules: &Rules, id: RuleId) -> Vec<u8> {
        match self.of(rules, id) {
            origin if origin == id => rules.name(id).to_vec(),
            origin => [rules.name(origin), b" (through ", rules.name(id), b")"].concat(),
        }
    }

    pub fn line(
        &self,
        rules: &Rules,
        due: &Due,
        prerequisites: impl Iterator<Item = RuleId>,
    ) -> Vec<u8> {
        let Due { rule, target_age, .. } = *due;
        let is_newer =
            |&id: &RuleId| !rules[id].attributes.ignore && is_older(target_age, rules[id].age);
        let mut newer: Vec<RuleId> = prerequisites.filter(is_newer).collect();
        let reason = match target_age {
            None if rules[rule].attributes.is_virtual => b"it is virtual".to_vec(),
            None => b"it does not exist".to_vec(),
            Some(_) if newer.is_empty() => b"-F forces it".to_vec(),
            Some(_) => {
                let more = newer.split_off(newer.len().min(MOST_NAMED)).len();
                let names = bstr::join(", ", newer.iter().map(|&id| self.describe(rules, id)));
                let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
                [b"it is older than ", &names[..], rest.as_bytes()].concat()
            }
        };
        [b"# why: ", &reason[..], b"\n"].concat()
    }
}
