//! The rules of a mkfile, and the targets that a meta-rule matches.

use std::rc::Rc;

use bstr::ByteSlice;
use foldhash::HashMap;
use index_vec::{IndexVec, define_index_type};

use super::regexp::Regexp;
use super::syntax::SyntaxError;
use super::variables::Words;
use crate::fault::Origin;

define_index_type! { pub struct RuleId = usize; }

pub struct Rule {
    pub origin: Origin,
    pub targets: Words,
    pub prerequisites: Words,
    pub recipe: Vec<u8>,
    /// The letters between the colons, but for `P` and its program.
    pub attributes: Vec<u8>,
    pub comparer: Option<Vec<u8>>,
    pub shell: Rc<Words>,
}

/// What a meta-rule has matched: the stem, or for a regular expression the whole and each group.
pub type Stems = Words;

pub struct Pattern {
    pub rule: RuleId,
    text: Vec<u8>,
    regexp: Option<Regexp>,
}

#[derive(Default)]
pub struct Rules {
    pub all: IndexVec<RuleId, Rule>,
    /// The rules for each plain target, in the order of the mkfile.
    plain: HashMap<Vec<u8>, Vec<RuleId>>,
    pub patterns: Vec<Pattern>,
    /// The targets of the first rule that is no meta-rule.
    pub first_targets: Words,
}

impl Rule {
    pub fn has(&self, attribute: u8) -> bool {
        self.attributes.contains(&attribute)
    }

    /// mk passes over a rule with neither recipe nor prerequisite, attributes and all.
    pub fn has_effect(&self) -> bool {
        !self.recipe.is_empty() || !self.prerequisites.is_empty()
    }

    /// A target or a prerequisite of this rule, for one match.
    pub fn filled(&self, template: &[u8], stems: Option<&Stems>) -> Vec<u8> {
        let Some(stems) = stems else { return template.to_vec() };
        let stem = |group: u8| stems.get(usize::from(group)).map_or(&[][..], Vec::as_slice);
        let (mut name, mut rest) = (Vec::new(), template);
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
    /// It takes the place of an earlier rule with the same target and prerequisites.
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
                // Only recent ones are compared, or a target with very many rules would take very long.
                match rules.iter_mut().rev().take(1000).find(|old| is_overridden(**old)) {
                    Some(old) => *old = new,
                    None => rules.push(new),
                }
                continue;
            }
            let pattern = Pattern {
                rule: new,
                text: target.clone(),
                regexp: rule.has(b'R').then(|| Regexp::new(target)).transpose()?,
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

    /// As mk lists their prerequisites: the first, and then the others from the last back.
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
        (rest[0] == b'%' || stem.find_byteset("./").is_none()).then(|| vec![stem.to_vec()])
    }
}
