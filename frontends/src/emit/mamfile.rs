//! Generates the text of a Mamfile from a `Translation`, as nested `make` ... `done` blocks.

use std::collections::HashSet;
use std::iter;

use bstr::ByteSlice;

use super::Translation;
use super::parts::{Parts, Pass};
use super::phrase::{MAX_NAME_BYTES, Phrase};
use crate::graph::{Making, NodeId, PerNode};
use crate::script::is_name;

/// The name of a catch-all goal, which is used when the command line names a target that is not one
/// of the Mamfile's goals.
const OTHERS: &[u8] = b"...others";
/// The length at which a variable's value is split over several `setv` lines. The original mamake
/// reads lines of at most 4,094 bytes.
const MAX_VALUE_BYTES: usize = 2000;

struct Writer<'a> {
    translation: &'a Translation,
    parts: &'a Parts,
    text: Vec<u8>,
    depth: usize,
    /// A prefix for every MAM command, which can switch the command off. A Mamfile with several goals
    /// is divided into groups of rules. Inside a group that the requested goal does not need, the
    /// prefix expands to `note `, which turns the command into a comment.
    switch: &'static str,
    taken_names: HashSet<Vec<u8>>,
    /// For each node that is already in the Mamfile, the names of its MAM rules. A rule that depends on
    /// the node must refer to all of them.
    written: PerNode<Vec<Vec<u8>>>,
}

/// Returns the text of the Mamfile, except for the header lines that `file::save` adds.
pub fn text(translation: &Translation) -> Vec<u8> {
    let graph = &translation.graph;
    let parts = &Parts::of(graph);
    let mut writer = Writer {
        translation,
        parts,
        text: Vec::new(),
        depth: 0,
        switch: "",
        taken_names: HashSet::from([OTHERS.to_vec()]),
        written: graph.per_node(Vec::new()),
    };
    // When the command line names a target, MAM updates only the rules inside that target's block.
    // So each goal's name is reserved for an outer block that encloses everything the goal needs.
    let goals: Vec<Vec<u8>> = graph.goals.iter().map(|&goal| writer.new_name(goal, "")).collect();
    writer.line("note Its goals, of which the first is the default:", b"");
    for goal in &goals {
        writer.line("note \t", goal);
    }
    writer.start();
    writer.line("\nnote To name any other target earns a warning.", b"");
    writer.long_variable(".offered", goals.iter().map(|goal| [b" ", &goal[..]].concat()).collect());
    writer.text.extend(include_bytes!("other_targets.mam"));
    if let [goal] = &goals[..] {
        writer.line("\nmake ", &[goal, &b" virtual"[..]].concat());
        for rules in &parts.rules {
            writer.block(rules);
        }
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

    /// Writes each line of the shell code `code` as the operand of the MAM command `command`.
    fn code(&mut self, command: &str, code: &[u8]) {
        for line in escaped(code).lines() {
            self.line(command, line);
        }
    }

    /// Sets the MAM variable `name` to the concatenation of `pieces`, using helper variables if the
    /// value is too long for one line. A piece may begin with a space, but must not end with one.
    fn long_variable(&mut self, name: &str, pieces: Vec<Vec<u8>>) {
        let mut values: Vec<Vec<u8>> = vec![Vec::new()];
        for piece in pieces {
            match values.last_mut().filter(|value| value.len() < MAX_VALUE_BYTES) {
                Some(value) => value.extend(piece),
                None => values.push(piece),
            }
        }
        if let [value] = &values[..] {
            return self.line(&format!("setv {name} "), value.trim_ascii());
        }
        let mut references = Vec::new();
        for value in &values {
            let piece = format!("{name}{}", self.text.len());
            self.line(&format!("setv {piece} "), value.trim_ascii());
            let space = if value.starts_with(b" ") { " " } else { "" };
            references.push(format!("{space}%{{{piece}}}").into_bytes());
        }
        self.long_variable(name, references);
    }

    /// Writes the shell code that every action shares. Also writes a check for *frozen* variables,
    /// whose values were expanded during the translation and are now fixed text in the Mamfile. The
    /// check warns a user who tries to override one.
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

    /// Writes the rules of a Mamfile with several goals. The rules are divided into groups called
    /// parts. First comes a table of the parts that each goal needs, and then a loop that contains
    /// the parts. The module `parts` explains the method.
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

    /// Returns an unused rule name for the file of `node`, with `suffix` appended. If the name is
    /// already taken, `./` is inserted before its last component until it is unique. The result is
    /// a different rule for MAM, but still refers to the same file.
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
        for &node in prerequisites {
            self.prerequisite(node);
        }
        self.depth -= 1;
    }

    /// Writes the rule for `id` on its first use, and a `prev` reference to it on later uses.
    fn prerequisite(&mut self, id: NodeId) {
        let node = &self.translation.graph.nodes[id];
        let is_first = self.written[id].is_empty();
        let has_file = !node.is_virtual && self.phrase(id).is_spellable();
        if node.making == Making::Source {
            if is_first {
                self.written[id] = vec![self.new_name(id, "")];
            }
            return self.source(id, is_first, if has_file { b"" } else { b" virtual" });
        }
        if !is_first {
            for name in self.written[id].clone() {
                self.line("prev ", &name);
            }
            return;
        }
        // If a file's action must always run, the file gets two rules. A virtual rule runs the action.
        // A second rule names the file itself, so that its dependents are remade only if its mtime is
        // newer than theirs.
        let is_split = has_file && self.translation.actions[id].is_always_run;
        let name = self.new_name(id, if is_split { "...work" } else { "" });
        let has_comparison = node.prerequisites.iter().any(|edge| edge.comparison.is_some());
        let attributes = if is_split && has_comparison {
            " virtual ignore"
        } else if has_file && !is_split {
            // A recipe is not required to create its target, so MAM must accept a missing file.
            " dontcare"
        } else {
            " virtual"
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
            // Several groups of rules use this source file, and the goals on the command line decide
            // which group `mamake` reads first. The first use must be a `makp` and each later use a
            // `prev`. So the Mamfile picks the command at run time, with a variable that records
            // whether the file has been declared.
            let seen = format!(".seen{}", id.index());
            let attributes = attributes.as_bstr();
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
        let node = &graph.nodes[id];
        let code = &actions[id].code;
        self.line("make ", &[head, if code.is_empty() { b"" } else { b" notrace" }].concat());
        self.depth += 1;
        if let Some(origin) = &node.origin {
            let file = Phrase::of(&origin.file).rooted(roots);
            let mut file =
                file.spelled(without_control_characters, |variable| [b"$", variable].concat());
            file.truncate(MAX_NAME_BYTES);
            self.line("note ", &[&file[..], format!(":{}", origin.line).as_bytes()].concat());
        }
        for other in node.needs() {
            self.prerequisite(other);
        }
        self.code("exec - ", code);
        self.depth -= 1;
        self.line("done", b"");
    }
}

/// Escapes `%{`, so that MAM does not expand it as a variable.
fn escaped(text: &[u8]) -> Vec<u8> {
    text.replace("%{", "%{.percent}{")
}

/// Replaces control characters with spaces, so that `text` stays within one `note` line.
fn without_control_characters(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect()
}
