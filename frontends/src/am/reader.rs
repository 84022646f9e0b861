//! Reads am's makefile. Every macro is expanded where it stands.

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use mamake_common::text::words;

use crate::emit::phrase::Phrase;
use crate::emit::readings::Readings;
use crate::fault::{Fault, Origin, Result};
use crate::graph::{DEEPEST, Graph, Making, Node, NodeId, RecipeId};
use crate::source::{self, Environment, MAX_BYTES, World};

const CANNOT_OPEN: u8 = 3;
const OUT_OF_MEMORY: u8 = 4;
/// Of all that macros expand to.
const MAX_BYTES_IN_ALL: usize = 4 * MAX_BYTES;

#[derive(Default)]
pub struct Makefile {
    pub macros: Environment,
    pub for_emit: Readings,
    defined: HashSet<Vec<u8>>,
    rules: Vec<AmRule>,
    /// Each target, and the first rule for it.
    targets: indexmap::IndexMap<Vec<u8>, usize>,
    bytes_expanded: usize,
}

struct AmRule {
    origin: Origin,
    prerequisites: Vec<u8>,
    commands: Vec<Command>,
}

pub struct Command {
    pub text: Vec<u8>,
    pub is_silent: bool,
    pub may_fail: bool,
    pub origin: Origin,
    /// The same with its macros unexpanded, and their values at that line.
    pub phrase: Phrase,
    pub macros: Vec<(Vec<u8>, Vec<u8>)>,
}

#[derive(Default)]
struct Expanded {
    text: Vec<u8>,
    phrase: Phrase,
    macros: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Makefile {
    pub fn read(world: &dyn World, file: &[u8]) -> Result<Makefile> {
        let content =
            world.read(file).map_err(Fault::system(format!("cannot open {}", file.as_bstr())));
        let text = source::text(file, &content.map_err(|fault| fault.with_status(CANNOT_OPEN))?)?;
        let mut makefile = Makefile { macros: world.environment(), ..Makefile::default() };
        let (mut lines, mut takes_commands) = (text.lines().zip(1..), false);
        let mut origin = Origin::new(file, 0);
        while let Some((first, number)) = lines.next() {
            origin.line = number;
            let mut line = first.to_vec();
            while line.pop_if(|last| *last == b'\\').is_some() {
                line.push(b' ');
                line.extend(lines.next().map_or(&[][..], |(next, _)| next.trim_ascii_start()));
            }
            let uncommented =
                line.split_once_str("#").map_or(&line[..], |(code, _)| code).trim_ascii();
            match line.strip_prefix(b"\t") {
                // A `#` in a command is the shell's.
                Some(command) if takes_commands => {
                    makefile.add_command(command.trim_ascii_start(), &origin)?
                }
                _ if uncommented.is_empty() => {}
                Some(_) => return Err(origin.fault("a command needs a rule before it")),
                None => takes_commands = makefile.add_entry(uncommented, &origin)?,
            }
        }
        Ok(makefile)
    }

    /// Returns whether it is a rule.
    fn add_entry(&mut self, line: &[u8], origin: &Origin) -> Result<bool> {
        let separator = line.find_byteset(":=").ok_or_else(|| {
            origin.fault("this is neither a rule nor a macro; a command begins with a tab")
        })?;
        let (left, right) = (line[..separator].trim_ascii(), line[separator + 1..].trim_ascii());
        let is_rule = line[separator] == b':';
        let (left, right) =
            (self.expand(left, origin, is_rule)?.text, self.expand(right, origin, is_rule)?);
        if words(&left).next().is_none() {
            return Err(origin.fault(if is_rule {
                "a rule needs a target"
            } else {
                "a macro needs a name"
            }));
        }
        if is_rule {
            words(&left).for_each(|target| {
                _ = self.targets.entry(target.to_vec()).or_insert(self.rules.len())
            });
            self.rules.push(AmRule {
                origin: origin.clone(),
                prerequisites: right.text,
                commands: Vec::new(),
            });
        } else {
            self.for_emit.assignments.push((left.clone(), right.phrase));
            self.defined.insert(left.clone());
            self.macros.insert(left, right.text);
        }
        Ok(is_rule)
    }

    fn add_command(&mut self, line: &[u8], origin: &Origin) -> Result<()> {
        let is_prefix = |byte: &&u8| b"@-+ \t".contains(byte);
        let (written, rest) = line.split_at(line.iter().take_while(is_prefix).count());
        let Expanded { mut text, mut phrase, macros } = self.expand(rest, origin, false)?;
        // A macro may yield a prefix too.
        let yielded: Vec<u8> = text.drain(..text.iter().take_while(is_prefix).count()).collect();
        if !yielded.trim_ascii().is_empty() {
            phrase = Phrase::of(&text);
        }
        let has = |prefix: u8| written.contains(&prefix) || yielded.contains(&prefix);
        if let Some(rule) = self.rules.last_mut().filter(|_| !text.is_empty()) {
            let (is_silent, may_fail, origin) = (has(b'@'), has(b'-'), origin.clone());
            rule.commands.push(Command { text, is_silent, may_fail, origin, phrase, macros });
        }
        Ok(())
    }

    fn expand(&mut self, mut line: &[u8], origin: &Origin, names_files: bool) -> Result<Expanded> {
        let mut expanded = Expanded::default();
        while !line.is_empty() {
            let (text, name, rest) = match line {
                [b'$', b'$', rest @ ..] => (&line[..1], None, rest),
                [b'$', b'(', inside @ ..] => {
                    let (name, rest) = inside
                        .split_once_str(")")
                        .ok_or_else(|| origin.fault("a macro lacks its ')'"))?;
                    (self.macros.get(name).map_or(&[][..], Vec::as_slice), Some(name), rest)
                }
                _ => {
                    let (text, rest) =
                        line.split_at(line[1..].find_byte(b'$').map_or(line.len(), |at| at + 1));
                    (text, None, rest)
                }
            };
            self.bytes_expanded += text.len();
            if expanded.text.len() + text.len() > MAX_BYTES
                || self.bytes_expanded > MAX_BYTES_IN_ALL
            {
                return Err(origin
                    .fault(
                        "macros expand to too much: the limit is 64 MiB a line, and 256 MiB in all",
                    )
                    .with_status(OUT_OF_MEMORY));
            }
            expanded.text.extend(text);
            match name {
                Some(name) => expanded.phrase.push_variable(name, || text.to_vec()),
                None => expanded.phrase.push_text(text),
            }
            expanded.macros.extend(name.map(|name| (name.to_vec(), text.to_vec())));
            if let Some(name) = name {
                let is_inherited = !self.defined.contains(name) && !text.is_empty();
                let inherited = is_inherited.then(|| text.to_vec());
                self.for_emit.note_use(name, inherited, names_files.then_some(origin));
            }
            line = rest;
        }
        Ok(expanded)
    }

    /// Each target of a rule has its commands run on its own, so a recipe's number is its target's.
    pub fn commands(&self, recipe: RecipeId) -> &[Command] {
        &self.rules[self.targets[recipe.index()]].commands
    }

    /// With no goal, that of the first target.
    pub fn graph(&self, goals: &[Vec<u8>]) -> Result<Graph> {
        let first = self.targets.keys().take(usize::from(goals.is_empty()));
        let mut walk = GraphBuilder {
            makefile: self,
            graph: Graph::default(),
            nodes: HashMap::default(),
            depth: 0,
        };
        for goal in goals.iter().chain(first) {
            let goal = walk.visit(goal, None)?;
            walk.graph.add_goal(goal);
        }
        if walk.graph.goals.is_empty() {
            Err(Fault::new("the makefile has no target"))
        } else {
            Ok(walk.graph)
        }
    }
}

struct GraphBuilder<'a> {
    makefile: &'a Makefile,
    graph: Graph,
    /// None while its prerequisites are being visited.
    nodes: HashMap<&'a [u8], Option<NodeId>>,
    depth: usize,
}

impl<'a> GraphBuilder<'a> {
    fn visit(&mut self, name: &'a [u8], needed_at: Option<&Origin>) -> Result<NodeId> {
        let fault = |cause: String| {
            needed_at.map_or_else(|| Fault::new(&cause), |origin| origin.fault(&cause))
        };
        match self.nodes.get(name) {
            Some(Some(node)) => return Ok(*node),
            Some(None) => {
                return Err(fault(format!("a cycle: '{}' depends on itself", name.as_bstr())));
            }
            None if self.depth > DEEPEST => {
                return Err(fault(format!("prerequisites are nested more than {DEEPEST} deep")));
            }
            None => self.nodes.insert(name, None),
        };
        let mut node = Node::new(name, needed_at.cloned());
        if let Some((recipe, _, &rule)) = self.makefile.targets.get_full(name) {
            let AmRule { origin, prerequisites, commands } = &self.makefile.rules[rule];
            node.origin = Some(origin.clone());
            node.making =
                if commands.is_empty() { Making::Ignored } else { Making::Recipe(recipe.into()) };
            self.depth += 1;
            for prerequisite in words(prerequisites) {
                node.prerequisites.push(self.visit(prerequisite, Some(origin))?.into());
            }
            self.depth -= 1;
        }
        let node = self.graph.nodes.push(node);
        self.nodes.insert(name, Some(node));
        Ok(node)
    }
}
