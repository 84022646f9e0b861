//! Words a translation as nested plain rules.

use std::collections::HashSet;
use std::iter;

use bstr::ByteSlice;

use super::Translation;
use super::parts::{Parts, Pass};
use super::phrase::{LONGEST_NAME, Phrase};
use crate::graph::{Making, NodeId, PerNode};
use crate::script::is_name;

/// The goal that stands for any name that is none.
const OTHERS: &[u8] = b"...others";
/// The original reads lines of at most 4,094 bytes.
const LONGEST_VALUE: usize = 2000;

struct Writer<'a> {
    translation: &'a Translation,
    parts: &'a Parts,
    text: Vec<u8>,
    depth: usize,
    /// What each command begins with. With several goals, it switches a part off.
    switch: &'static str,
    taken_names: HashSet<Vec<u8>>,
    /// For each node that has been written, the rules to depend on.
    written: PerNode<Vec<Vec<u8>>>,
}

/// All but the first lines, which `file` adds.
pub fn text(translation: &Translation) -> Vec<u8> {
    let (graph, parts) = (&translation.graph, &Parts::of(&translation.graph));
    let mut writer = Writer {
        translation,
        parts,
        text: Vec::new(),
        depth: 0,
        switch: "",
        taken_names: HashSet::from([OTHERS.to_vec()]),
        written: graph.per_node(Vec::new()),
    };
    // Naming a target selects its block. So a goal's name goes to a block around all that it needs.
    let goals: Vec<Vec<u8>> = graph.goals.iter().map(|&goal| writer.new_name(goal, "")).collect();
    writer.line("note Its goals, of which the first is the default:", b"");
    goals.iter().for_each(|goal| writer.line("note \t", goal));
    writer.start();
    writer.line("\nnote To name any other target earns a warning.", b"");
    writer.long_variable(".offered", goals.iter().map(|goal| [b" ", &goal[..]].concat()).collect());
    writer.text.extend(include_bytes!("other_targets.mam"));
    if let [goal] = &goals[..] {
        writer.line("\nmake ", &[goal, &b" virtual"[..]].concat());
        parts.rules.iter().for_each(|rules| writer.block(rules));
        writer.line("done\n\ndone", b"");
    } else {
        writer.several_goals(&goals);
    }
    writer.text
}

impl Writer<'_> {
    fn line(&mut self, command: &str, operand: &[u8]) {
        let switch = if command.starts_with("note") { "" } else { self.switch };
        self.text.extend(iter::repeat_n(b'\t', self.depth).chain(switch.bytes()));
        self.text.extend([command.as_bytes(), operand, b"\n"].concat());
    }

    fn code(&mut self, command: &str, code: &[u8]) {
        escaped(code).lines().for_each(|line| self.line(command, line));
    }

    /// Defines a variable of any length. A piece may begin with a blank, but not end with one.
    fn long_variable(&mut self, name: &str, pieces: Vec<Vec<u8>>) {
        let mut values: Vec<Vec<u8>> = vec![Vec::new()];
        for piece in pieces {
            match values.last_mut().filter(|value| value.len() < LONGEST_VALUE) {
                Some(value) => value.extend(piece),
                None => values.push(piece),
            }
        }
        if let [value] = &values[..] {
            return self.line(&format!("setv {name} "), value.trim_ascii());
        }
        let references = values.iter().map(|value| {
            let piece = format!("{name}{}", self.text.len());
            self.line(&format!("setv {piece} "), value.trim_ascii());
            format!("{}%{{{piece}}}", if value.starts_with(b" ") { " " } else { "" }).into_bytes()
        });
        let references = references.collect();
        self.long_variable(name, references);
    }

    fn start(&mut self) {
        let Translation { readings, roots, prologue, actions, .. } = self.translation;
        self.text.extend(include_bytes!("start.mam"));
        if actions.iter().any(|action| action.code.contains_str("mamfrom_is_stale")) {
            self.text.extend(include_bytes!("is_stale.mam"));
        }
        for (name, value) in readings.assignments.iter().filter(|(name, _)| is_name(name)) {
            self.code(
                "shim - ",
                &[b"mamfrom_assign ", &name[..], b" ", &value.rooted(roots).word()].concat(),
            );
        }
        self.code("shim - ", prologue);
        if readings.frozen.is_empty() {
            return;
        }
        let assigned = readings.assigned();
        let names = readings.frozen.keys();
        let unset = names
            .clone()
            .filter(|name| !assigned.contains(name) && !readings.inherited.contains_key(*name));
        let if_set = unset.map(|name| [b" %{", &name[..], b"+", name, b"}"].concat());
        self.line("\nnote To set one of these variables earns a warning.", b"");
        self.long_variable(".frozen", names.map(|name| [b" ", &name[..]].concat()).collect());
        self.long_variable(".changed", iter::once(b"%{.given}".to_vec()).chain(if_set).collect());
        let warn =
            r#"echo "warning: $name is frozen in the names of files: regenerate the Mamfile" >&2"#;
        let script = format!(
            r#"for name in %{{.frozen}}; do case " $* " in *" $name "*) {warn} ;; esac; done"#
        );
        self.line(&format!("setv .warned %{{.changed@{script}}}"), b"");
    }

    fn several_goals(&mut self, goals: &[Vec<u8>]) {
        let every_part: Vec<Pass> = vec![iter::once(0..self.parts.rules.len()).collect()];
        let entries = goals.iter().map(Vec::as_slice).zip(&self.parts.passes);
        let mut pieces = Vec::new();
        for (goal, passes) in entries.chain([(OTHERS, &every_part)]) {
            pieces.push([b" ", goal].concat());
            for (index, pass) in passes.iter().enumerate() {
                let marks = iter::once(if index == 0 { ':' } else { ',' }).chain(iter::repeat('+'));
                let runs = marks
                    .zip(pass)
                    .map(|(mark, run)| format!("{mark}{}-{}", run.start + 1, run.end));
                pieces.extend(runs.map(String::into_bytes));
            }
        }
        self.line(
            "\nnote The parts below that each goal needs. A comma begins another pass over them.",
            b"",
        );
        self.long_variable(".goals", pieces);
        self.text.extend(include_bytes!("goals.mam"));
        for (number, rules) in (1..).zip(&self.parts.rules) {
            self.line(
                &format!("loop %{{.wanted{number}?*?%{{.read{number}?*?.off?.on?}}?.off?}} yes"),
                b"",
            );
            self.switch = "%{.off+note }";
            self.line(&format!("setv .read{number} yes"), b"");
            self.block(rules);
            self.switch = "";
            self.line("done\n", b"");
        }
        self.line("done\ndone\ndone\n\ndone", b"");
    }

    /// With `./` before its last part as often as it takes to make another rule of the same file.
    fn new_name(&mut self, node: NodeId, suffix: &str) -> Vec<u8> {
        let mut phrase = self.phrase(node);
        if !phrase.is_spellable() {
            phrase = Phrase::of(format!("target{}", node.index()).as_bytes());
        }
        let mut name = phrase.spelled(escaped, |variable| [b"%{", variable, b"}"].concat());
        let is_root = phrase.variables().next().is_some() || name.starts_with(b"/");
        name.extend(suffix.bytes());
        while !self.taken_names.insert(name.clone()) {
            match name.trim_end_with(|c| c == '/').rfind_byte(b'/') {
                Some(slash) => drop(name.splice(slash..slash, *b"/.")),
                None if is_root => name.extend(b"/."),
                None => drop(name.splice(..0, *b"./")),
            }
        }
        name
    }

    fn phrase(&self, node: NodeId) -> Phrase {
        Phrase::of(&self.translation.graph.nodes[node].name).rooted(&self.translation.roots)
    }

    fn block(&mut self, prerequisites: &[NodeId]) {
        self.depth += 1;
        prerequisites.iter().for_each(|&node| self.prerequisite(node));
        self.depth -= 1;
    }

    fn prerequisite(&mut self, id: NodeId) {
        let (node, is_first) = (&self.translation.graph.nodes[id], self.written[id].is_empty());
        let has_file = !node.is_virtual && self.phrase(id).is_spellable();
        if node.making == Making::Source {
            if is_first {
                self.written[id] = vec![self.new_name(id, "")];
            }
            return self.source(id, is_first, if has_file { b"" } else { b" virtual" });
        }
        if !is_first {
            return self.written[id].clone().iter().for_each(|name| self.line("prev ", name));
        }
        // Then one rule does the work, and another passes on the age of the file.
        let is_split = has_file && self.translation.actions[id].is_always_run;
        let name = self.new_name(id, if is_split { "...work" } else { "" });
        let attributes = match has_file {
            _ if node.prerequisites.iter().any(|edge| edge.comparison.is_some()) && is_split => {
                " virtual ignore"
            }
            // A recipe need not make its target.
            true if !is_split => " dontcare",
            _ => " virtual",
        };
        self.rule(id, &[&name[..], attributes.as_bytes()].concat());
        self.written[id].push(name);
        if is_split {
            let file = self.new_name(id, "");
            self.line("makp ", &[&file[..], b" dontcare"].concat());
            self.written[id].push(file);
        }
    }

    fn source(&mut self, id: NodeId, is_first: bool, attributes: &[u8]) {
        let name = self.written[id].concat();
        if self.parts.is_shared[id] && !self.switch.is_empty() {
            // Which part comes first depends on the goals.
            let (seen, attributes) = (format!(".seen{}", id.index()), attributes.as_bstr());
            let operand = [&name[..], format!("%{{{seen}?*??{attributes}?}}").as_bytes()].concat();
            self.line(&format!("%{{{seen}?*?prev?makp?}} "), &operand);
            self.line(&format!("setv {seen} yes"), b"");
        } else if is_first {
            self.line("makp ", &[&name[..], attributes].concat());
        } else {
            self.line("prev ", &name);
        }
    }

    fn rule(&mut self, id: NodeId, head: &[u8]) {
        let Translation { graph, roots, actions, .. } = self.translation;
        let (node, code) = (&graph.nodes[id], &actions[id].code);
        self.line("make ", &[head, if code.is_empty() { b"" } else { b" notrace" }].concat());
        self.depth += 1;
        if let Some(origin) = &node.origin {
            let file = Phrase::of(&origin.file).rooted(roots);
            let mut file = file.spelled(harmless, |variable| [b"$", variable].concat());
            file.truncate(LONGEST_NAME);
            self.line("note ", &[&file[..], format!(":{}", origin.line).as_bytes()].concat());
        }
        node.needs().for_each(|other| self.prerequisite(other));
        self.code("exec - ", code);
        self.depth -= 1;
        self.line("done", b"");
    }
}

fn escaped(text: &[u8]) -> Vec<u8> {
    text.replace("%{", "%{.percent}{")
}

fn harmless(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect()
}
