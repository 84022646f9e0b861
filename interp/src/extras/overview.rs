//! The options `--list` and `--graph`, which print the rules of a Mamfile.

use std::collections::{HashMap, HashSet};

use bstr::ByteSlice;
use indexmap::IndexSet;

use crate::language::rules::{RuleId, Rules};

/// The prerequisites of each rule. They are collected here because the interpreter does not keep them.
#[derive(Default)]
pub struct Prerequisites(HashMap<RuleId, IndexSet<RuleId>>);

impl Prerequisites {
    pub fn add(&mut self, rule: RuleId, prerequisite: RuleId) {
        self.0.entry(rule).or_default().insert(prerequisite);
    }

    pub fn of(&self, rule: RuleId) -> impl Iterator<Item = RuleId> {
        self.0.get(&rule).into_iter().flatten().copied()
    }

    /// Returns a line for each rule. The line has the rule's name, its kind, a colon, and its
    /// prerequisites.
    pub fn list(&self, rules: &Rules) -> Vec<u8> {
        let mut text = Vec::new();
        for rule in rules.named() {
            text.extend([rules.name(rule), b" (", kind(rules, rule).as_bytes(), b"):"].concat());
            for prerequisite in self.of(rule) {
                text.extend([b" ", rules.name(prerequisite)].concat());
            }
            text.push(b'\n');
        }
        text
    }

    /// Returns `roots` and their prerequisites at any depth.
    fn reachable_from(&self, mut roots: Vec<RuleId>) -> HashSet<RuleId> {
        let mut found = HashSet::new();
        while let Some(rule) = roots.pop() {
            if found.insert(rule) {
                roots.extend(self.of(rule));
            }
        }
        found
    }

    /// Returns a Graphviz graph of all rules, or only of `roots` and what they depend on. An arrow
    /// leads from a rule to its prerequisite. `folder` is the value of `-C`. It becomes the label of
    /// the graph, so that a reader can tell the graphs of a recursive run apart.
    pub fn graph(
        &self,
        rules: &Rules,
        roots: Option<Vec<RuleId>>,
        folder: Option<&[u8]>,
    ) -> Vec<u8> {
        let part = roots.map(|roots| self.reachable_from(roots));
        if part.as_ref().is_some_and(HashSet::is_empty) {
            return Vec::new();
        }
        let node = |rule: RuleId| quoted(rules.name(rule));
        let mut text = b"digraph Mamfile {\n\trankdir=LR;\n".to_vec();
        if let Some(folder) = folder {
            text.extend([b"\tlabel=", &label(folder)[..], b";\n"].concat());
        }
        for rule in
            rules.named().filter(|rule| part.as_ref().is_none_or(|part| part.contains(rule)))
        {
            let shape = match kind(rules, rule) {
                "virtual" => "ellipse",
                "generated" => "box",
                _ => "plaintext",
            };
            text.extend([b"\t", &node(rule)[..], b" [shape=", shape.as_bytes()].concat());
            // Graphviz treats a name that begins with `%` as an internal name, and would show a
            // number instead.
            let name = rules.name(rule);
            if name.starts_with(b"%") || label(name) != node(rule) {
                text.extend([b", label=", &label(name)[..]].concat());
            }
            text.extend(b"];\n");
            for prerequisite in self.of(rule) {
                text.extend(
                    [b"\t", &node(rule)[..], b" -> ", &node(prerequisite), b";\n"].concat(),
                );
            }
        }
        text.extend(b"}\n");
        text
    }
}

/// Quotes a label. `&` is escaped because Graphviz decodes entities such as `&lt;` in labels.
fn label(name: &[u8]) -> Vec<u8> {
    quoted(&name.replace("&", "&amp;"))
}

fn quoted(name: &[u8]) -> Vec<u8> {
    [b"\"", &name.replace("\\", "\\\\").replace("\"", "\\\"")[..], b"\""].concat()
}

fn kind(rules: &Rules, rule: RuleId) -> &'static str {
    match rules[rule].attributes {
        attributes if attributes.is_virtual => "virtual",
        attributes if attributes.generated => "generated",
        _ => "source",
    }
}
