//! The rules of a mkfile, and the matching of meta-rules. A meta-rule is a rule whose target is a
//! pattern, with `%` or `&`, or a regular expression.

use std::rc::Rc;

use bstr::ByteSlice;
use foldhash::HashMap;
use index_vec::{IndexVec, define_index_type};

use super::regexp::Regexp;
use super::syntax::SyntaxError;
use super::variables::Words;
use crate::error::Origin;

define_index_type! { pub struct RuleId = usize; }

pub struct Rule {
    pub origin: Origin,
    pub targets: Words,
    pub prerequisites: Words,
    pub recipe: Vec<u8>,
    /// The attribute letters between the rule's two colons, except for `P` and its program.
    pub attributes: Vec<u8>,
    /// The program of the attribute `P`, which compares the target with a prerequisite.
    pub comparer: Option<Vec<u8>>,
    pub shell: Rc<Words>,
}

/// The parts of a file name that a meta-rule's pattern has matched. For a pattern with `%` or `&`,
/// this is the text that the wildcard stands for, called the stem. For a regular expression it is the
/// whole match, followed by each group.
pub type Stems = Words;

pub struct Pattern {
    pub rule: RuleId,
    text: Vec<u8>,
    regexp: Option<Regexp>,
}

#[derive(Default)]
pub struct Rules {
    pub all: IndexVec<RuleId, Rule>,
    /// The rules for each target that is not a pattern, in the order of the mkfile.
    plain: HashMap<Vec<u8>, Vec<RuleId>>,
    pub patterns: Vec<Pattern>,
    /// The default goals, which are the targets of the first rule that is not a meta-rule.
    pub first_targets: Words,
}

impl Rule {
    pub fn has(&self, attribute: u8) -> bool {
        self.attributes.contains(&attribute)
    }

    /// Returns whether the rule has a recipe or a prerequisite. If it has neither, mk ignores the
    /// rule and its attributes.
    pub fn has_effect(&self) -> bool {
        !self.recipe.is_empty() || !self.prerequisites.is_empty()
    }

    /// Returns `template`, a target or prerequisite of this rule, with its `%`, `&` and group
    /// references such as `\1` replaced from `stems`. For example, `%.c` with the stem `main` gives
    /// `main.c`.
    pub fn filled(&self, template: &[u8], stems: Option<&Stems>) -> Vec<u8> {
        let Some(stems) = stems else { return template.to_vec() };
        let stem = |group: u8| stems.get(usize::from(group)).map_or(&[][..], Vec::as_slice);
        let mut name = Vec::new();
        let mut rest = template;
        while !rest.is_empty() {
            let (part, length) = match rest {
                [b'\\', digit @ b'0'..=b'9', ..] if self.has(b'R') => (stem(digit - b'0'), 2),
                [b'\\', _, ..] if self.has(b'R') => (&rest[1..2], 2),
                [b'%', ..] if !self.has(b'R') => (stem(0), 1),
                [b'&', ..] => (stem(0), 1),
                _ => (&rest[..1], 1),
            };
            name.extend(part);
            rest = &rest[length..];
        }
        name
    }
}

impl Rules {
    /// Adds `rule`. It replaces an earlier rule that has the same target and the same
    /// prerequisites.
    pub fn add(&mut self, rule: Rule) -> Result<(), SyntaxError> {
        let is_meta = |target: &Vec<u8>| rule.has(b'R') || target.find_byteset("%&").is_some();
        if self.first_targets.is_empty() && !rule.targets.iter().any(is_meta) {
            self.first_targets = rule.targets.clone();
        }
        let new = self.all.next_idx();
        let is_overridden =
            |old: RuleId| old == new || self.all[old].prerequisites == rule.prerequisites;
        for target in &rule.targets {
            if !is_meta(target) {
                let rules = self.plain.entry(target.clone()).or_default();
                // The new rule is compared only with the target's most recent rules, because
                // comparing it with all of them would take quadratic time.
                match rules.iter_mut().rev().take(1000).find(|old| is_overridden(**old)) {
                    Some(old) => *old = new,
                    None => rules.push(new),
                }
                continue;
            }
            let pattern = Pattern {
                rule: new,
                text: target.clone(),
                regexp: if rule.has(b'R') { Some(Regexp::new(target)?) } else { None },
            };
            match self
                .patterns
                .iter_mut()
                .find(|old| old.text == *target && is_overridden(old.rule))
            {
                Some(old) => *old = pattern,
                None => self.patterns.push(pattern),
            }
        }
        self.all.push(rule);
        Ok(())
    }

    /// Returns the rules that name `target` explicitly, in the order in which mk lists their
    /// prerequisites: the first rule, and then the others in reverse order.
    pub fn plain_for(&self, target: &[u8]) -> impl Iterator<Item = RuleId> + use<'_> {
        let rules = self.plain.get(target).map_or(&[][..], Vec::as_slice);
        let ordered = rules.iter().take(1).chain(rules.iter().skip(1).rev());
        ordered.copied().filter(|&rule| self.all[rule].has_effect())
    }
}

impl Pattern {
    pub fn matches(&self, name: &[u8]) -> Option<Stems> {
        if let Some(regexp) = &self.regexp {
            return regexp.groups(name);
        }
        let (before, rest) =
            self.text.split_at(self.text.iter().position(|byte| b"%&".contains(byte))?);
        let stem = name.strip_prefix(before)?.strip_suffix(&rest[1..])?;
        // Unlike `%`, `&` does not match a dot or a slash.
        if rest[0] == b'&' && stem.find_byteset("./").is_some() {
            return None;
        }
        Some(vec![stem.to_vec()])
    }
}
