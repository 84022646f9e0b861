//! Writes a Mamfile to keep and to read: nested plain rules, which go by MAM's own ages.

use std::collections::HashMap;
use std::path::Path;
use std::{fs, iter};

use bstr::ByteSlice;
use indexmap::IndexSet;
use mamake::internals::text::is_blank;

use crate::fault::{Fault, Result, print, tell};
use crate::graph::{Making, Node, member_of};
use crate::kept::Kept;
use crate::plan;
use crate::shell::{Phrase, is_name};

const SIGNATURE: &str = "note Written by mamfrom.";
/// Well within MAM's limit, and the stack of any implementation.
const DEEPEST_NESTING: usize = 100;
const LONGEST_NAME: usize = 1000;

/// The operands reach the shell through `MAMAKEARGS`, which keeps any text intact.
const SHIM: &str = r#"set +f; PATH=${PATH#.:}; given=' '
for word in %{MAMAKEARGS} -; do case $word in -*) ;; *=*) export "$word"; given="$given${word%%=*} " ;; esac; done
assign() { case $given in *" $1 "*) ;; *) export "$1=$2" ;; esac; }"#;

const LATER_GOALS: &str = r#"note The goals below are made only if they are named. Each spells the files in its own way, with ./
note so that it has rules of its own for all that it needs.
setv goal.named %{MAMAKEARGS@for word; do case $word in \'*=*) ;; \'*) echo yes; break ;; esac; done}
setv goal.exec %{goal.named?yes?exec?note?}"#;

/// Writes to `file`, or to standard output for `-`, and gives the warnings.
pub fn save(kept: &Kept, file: &Path) -> Result<()> {
    let text = mamfile(kept)?;
    let warnings = kept.warnings.iter();
    let warnings: IndexSet<String> = warnings
        .map(|(origin, warning)| format!("mamfrom: {origin}: warning: {warning}"))
        .collect();
    warnings.iter().for_each(|warning| tell(warning));
    if file == Path::new("-") {
        return print(&text);
    }
    let is_foreign = |old: Vec<u8>| !old.is_empty() && !old.starts_with(SIGNATURE.as_bytes());
    if file.is_file() && fs::read(file).is_ok_and(is_foreign) {
        return Err(Fault::new(format!(
            "{} is not one that mamfrom wrote: remove it first",
            file.display()
        )));
    }
    fs::write(file, text).map_err(Fault::system(format!("cannot write {}", file.display())))
}

pub fn mamfile(kept: &Kept) -> Result<Vec<u8>> {
    let mut writer = Writer {
        kept,
        text: Vec::new(),
        depth: 0,
        goal: 0,
        written: Vec::new(),
        makers: HashMap::new(),
    };
    let goals = &kept.graph.goals;
    let names: Vec<Vec<u8>> = goals.iter().map(|&goal| harmless(&writer.name(goal, 0))).collect();
    writer.lines(
        "",
        &[SIGNATURE.as_bytes(), b" The first of its goals is the default: ", &names.join(&b' ')]
            .concat(),
    );
    writer.lines(
        "note ",
        b"NAME=VALUE overrides a variable in the recipes, but not in the names of files.",
    );
    writer.lines("", b"setv MAMAKE_STRICT 5\nsetv a.percent %\n");
    writer.lines("shim - ", SHIM.as_bytes());
    for (name, value) in kept.assignments.iter().filter(|(name, _)| is_name(name)) {
        writer.code(
            "shim - ",
            &[b"assign ", &name[..], b" ", &value.rooted(&kept.roots).word()].concat(),
        );
    }
    writer.code("shim - ", &kept.prologue);
    writer.lines(
        "",
        b"\nnote The recipes need this shell, whichever the user has.\nloop SHELL /bin/sh",
    );
    for (place, &goal) in goals.iter().enumerate() {
        writer.lines("", b"\n");
        if place == 1 {
            writer.lines("", LATER_GOALS.as_bytes());
        }
        writer.tree(place, goal);
        if writer.text.len() > 1 << 30 {
            return Err(Fault::new("the Mamfile would be longer than 1 GiB: name fewer goals"));
        }
    }
    writer.lines("", b"\ndone");
    Ok(writer.text)
}

struct Writer<'a> {
    kept: &'a Kept,
    text: Vec<u8>,
    depth: usize,
    /// The place of the goal whose rules are being written, and which of them have been.
    goal: usize,
    written: Vec<bool>,
    /// For each recipe, the first of its targets.
    makers: HashMap<usize, usize>,
}

impl<'a> Writer<'a> {
    fn lines(&mut self, command: &str, lines: &[u8]) {
        for line in lines.lines() {
            let indentation = if command.is_empty() && line.is_empty() { 0 } else { self.depth };
            self.text.extend(iter::repeat_n(b'\t', indentation).chain(command.bytes()));
            self.text.extend(line.iter().chain(b"\n"));
        }
    }

    fn code(&mut self, command: &str, code: &[u8]) {
        self.lines(command, &escaped(code));
    }

    fn node(&self, node: usize) -> &'a Node {
        &self.kept.graph.nodes[node]
    }

    /// A block that bears the goal's name holds all, since naming a target selects only its block.
    fn tree(&mut self, place: usize, goal: usize) {
        (self.goal, self.written, self.makers) =
            (place, vec![false; self.kept.graph.nodes.len()], HashMap::new());
        let mut heights = Vec::new();
        for node in &self.kept.graph.nodes {
            heights.push(
                node.prerequisites.iter().map(|edge| heights[edge.node] + 1).max().unwrap_or(0),
            );
        }
        let is_bare = self.node(goal).is_virtual
            && heights[goal] < DEEPEST_NESTING
            && self.is_spellable(goal);
        if is_bare {
            return self.rule(goal, &self.name(goal, 0));
        }
        self.lines("", &[b"make ", &self.name(goal, 0)[..], b" virtual"].concat());
        self.depth += 1;
        let mut is_needed = vec![false; heights.len()];
        is_needed[goal] = true;
        for node in (0..=goal).rev() {
            let edges = self.node(node).prerequisites.iter().filter(|_| is_needed[node]);
            let needed: Vec<usize> = edges.map(|edge| edge.node).collect();
            needed.into_iter().for_each(|other| is_needed[other] = true);
        }
        // A tall graph is written from the bottom, in storeys.
        let is_storey = |&node: &usize| {
            is_needed[node] && heights[node] % (DEEPEST_NESTING / 2) == DEEPEST_NESTING / 2 - 1
        };
        let storeys: Vec<usize> =
            (0..goal).filter(is_storey).filter(|_| heights[goal] >= DEEPEST_NESTING).collect();
        storeys.into_iter().chain([goal]).for_each(|node| self.prerequisite(node));
        self.depth -= 1;
        self.lines("", b"done");
    }

    /// With `./` so many times before its last part, which makes another rule of the same file.
    fn name(&self, node: usize, dots: usize) -> Vec<u8> {
        if !self.is_spellable(node) {
            return [&b"./".repeat(dots)[..], format!("target{node}").as_bytes()].concat();
        }
        let phrase = Phrase::of(&self.node(node).name).rooted(&self.kept.roots);
        let mut name = phrase.spelled(escaped, |variable| [b"%{", variable, b"}"].concat());
        let last = name.trim_end_with(|c| c == '/').rfind_byte(b'/').map_or(0, |slash| slash + 1);
        if last == 0
            && (name.starts_with(b"%{") && !name.starts_with(b"%{a.") || name.starts_with(b"/"))
        {
            return [name, b"/.".repeat(dots)].concat();
        }
        name.splice(last..last, b"./".repeat(dots));
        name
    }

    fn own_name(&self, node: usize) -> Vec<u8> {
        let goals = &self.kept.graph.goals;
        // A makefile may itself name one file in two ways.
        let has_dot =
            self.node(node).name.starts_with(b"./") || self.node(node).name.contains_str("/./");
        self.name(node, self.goal + if goals.contains(&node) || has_dot { goals.len() } else { 0 })
    }

    fn is_spellable(&self, node: usize) -> bool {
        let name = Phrase::of(&self.node(node).name)
            .rooted(&self.kept.roots)
            .spelled(<[u8]>::to_vec, |_| b"x".to_vec());
        !name.is_empty() && name.len() < LONGEST_NAME && !name.iter().any(|&byte| is_blank(byte))
    }

    /// Whether MAM's ages cannot tell if it is stale, so that the shell must.
    fn needs_guard(&self, node: usize) -> bool {
        let (mut edges, mut seen): (Vec<_>, _) =
            (self.node(node).prerequisites.iter().collect(), std::collections::HashSet::new());
        while let Some(edge) = edges.pop() {
            let other = self.node(edge.node);
            if edge.comparison.is_some() || !other.is_virtual && !self.is_spellable(edge.node) {
                return true;
            }
            if (other.is_virtual || other.making == Making::Gathered) && seen.insert(edge.node) {
                edges.extend(&other.prerequisites);
            }
        }
        !self.is_spellable(node)
    }

    fn prerequisite(&mut self, node: usize) {
        let Node { name, making, prerequisites, is_virtual, .. } = self.node(node);
        if member_of(name).is_some() && !matches!(making, Making::Recipe(_)) {
            return prerequisites.iter().for_each(|edge| self.prerequisite(edge.node));
        }
        let (name, is_known) = (self.own_name(node), self.written[node]);
        let is_made = matches!(making, Making::Recipe(_)) && !is_virtual;
        // Then one rule does the work, and another passes on the age of the file.
        let is_split = *making == Making::Ignored && !prerequisites.is_empty()
            || is_made && self.needs_guard(node);
        let work = if is_split { [&name[..], b"...work"].concat() } else { name.clone() };
        if is_known {
            self.lines("", &[b"prev ", &work[..]].concat());
        } else if *making == Making::Source && self.is_spellable(node) {
            self.written[node] = true;
            self.lines("", &[b"makp ", &name[..]].concat());
        } else {
            self.rule(node, &work);
        }
        if is_split && self.is_spellable(node) {
            let line = if is_known {
                [b"prev ", &name[..]].concat()
            } else {
                [b"makp ", &name[..], b" dontcare"].concat()
            };
            self.lines("", &line);
        }
    }

    fn rule(&mut self, id: usize, name: &[u8]) {
        let (node, code) = (self.node(id), &self.kept.recipes[id]);
        self.written[id] = true;
        let is_split = name.ends_with(b"...work") && name != self.own_name(id);
        let has_no_file =
            node.is_virtual || member_of(&node.name).is_some() || !self.is_spellable(id);
        let attributes = match (is_split, has_no_file) {
            (true, _) => " virtual ignore",
            (_, true) => " virtual",
            // A recipe need not make its target.
            _ => " dontcare",
        };
        let quiet = if code.is_empty() { "" } else { " notrace" };
        self.lines("", &[b"make ", name, attributes.as_bytes(), quiet.as_bytes()].concat());
        self.depth += 1;
        if let Some(origin) = node.origin.as_ref().filter(|_| node.making != Making::Source) {
            let file = Phrase::of(&origin.file).rooted(&self.kept.roots);
            let file = file.spelled(harmless, |variable| [b"$", variable].concat());
            self.lines(
                "note ",
                &[&file[..file.len().min(LONGEST_NAME)], format!(":{}", origin.line).as_bytes()]
                    .concat(),
            );
        }
        node.prerequisites.iter().for_each(|edge| self.prerequisite(edge.node));
        let maker = match node.making {
            Making::Recipe(recipe) => *self.makers.entry(recipe).or_insert(id),
            _ => id,
        };
        if maker != id {
            self.prerequisite(maker);
        }
        let exec = if self.goal == 0 { "exec - " } else { "%{goal.exec} - " };
        if !code.is_empty() && !node.is_virtual && (is_split || maker != id) {
            let word = |text: &[u8]| Phrase::of(text).rooted(&self.kept.roots).word();
            self.code(
                exec,
                &[&plan::is_stale(&self.kept.graph, node, word)[..], b" || exit 0"].concat(),
            );
        }
        // The recipe has run for all its virtual targets at once.
        if maker == id || !node.is_virtual {
            self.code(exec, code);
        }
        self.depth -= 1;
        self.lines("", b"done");
    }
}

fn escaped(text: &[u8]) -> Vec<u8> {
    text.replace("%{", "%{a.percent}{")
}

fn harmless(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect()
}
