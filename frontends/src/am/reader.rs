//! Reads a makefile for am, a very small make. Each macro is expanded as soon as the line that uses
//! it is read.

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use mamake_common::text::words;

use crate::emit::phrase::Phrase;
use crate::emit::readings::Readings;
use crate::error::{Error, Origin, Result};
use crate::graph::{Graph, MAX_DEPTH, Making, Node, NodeId, RecipeId};
use crate::source::{self, Environment, MAX_BYTES, World};

/// The exit status when the makefile cannot be opened.
const CANNOT_OPEN: u8 = 3;
/// The exit status when macros expand to more than the limit.
const OUT_OF_MEMORY: u8 = 4;
/// The limit on the total size of all expanded text in one makefile.
const MAX_TOTAL_BYTES: usize = 4 * MAX_BYTES;

#[derive(Default)]
pub struct Makefile {
    pub macros: Environment,
    pub for_emit: Readings,
    /// The macros that the makefile has assigned, as opposed to those from the environment.
    defined: HashSet<Vec<u8>>,
    rules: Vec<AmRule>,
    /// Maps each target to the index in `rules` of its first rule.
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
    /// The command with its macros left as references to variables, for `--emit`.
    pub phrase: Phrase,
    /// The macros that the command uses, with the values that they had at its line.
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
            world.read(file).map_err(Error::system(format!("cannot open {}", file.as_bstr())));
        let text = source::text(file, &content.map_err(|error| error.with_status(CANNOT_OPEN))?)?;
        let mut makefile = Makefile { macros: world.environment(), ..Makefile::default() };
        let mut lines = text.lines().zip(1..);
        let mut takes_commands = false;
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
                // A `#` in a command is passed to the shell, and does not begin a comment of the
                // makefile.
                Some(command) if takes_commands => {
                    makefile.add_command(command.trim_ascii_start(), &origin)?
                }
                _ if uncommented.is_empty() => {}
                Some(_) => return Err(origin.error("a command needs a rule before it")),
                None => takes_commands = makefile.add_entry(uncommented, &origin)?,
            }
        }
        Ok(makefile)
    }

    /// Adds the rule or the macro definition in `line`. Returns true if the line is a rule.
    fn add_entry(&mut self, line: &[u8], origin: &Origin) -> Result<bool> {
        let separator = line.find_byteset(":=").ok_or_else(|| {
            origin.error("this is neither a rule nor a macro; a command begins with a tab")
        })?;
        let is_rule = line[separator] == b':';
        let left = self.expand(line[..separator].trim_ascii(), origin, is_rule)?.text;
        let right = self.expand(line[separator + 1..].trim_ascii(), origin, is_rule)?;
        if words(&left).next().is_none() {
            return Err(origin.error(if is_rule {
                "a rule needs a target"
            } else {
                "a macro needs a name"
            }));
        }
        if is_rule {
            for target in words(&left) {
                self.targets.entry(target.to_vec()).or_insert(self.rules.len());
            }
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
        // A prefix such as `@` or `-` may also come from the expansion of a macro.
        let yielded: Vec<u8> = text.drain(..text.iter().take_while(is_prefix).count()).collect();
        if !yielded.trim_ascii().is_empty() {
            phrase = Phrase::of(&text);
        }
        let has = |prefix: u8| written.contains(&prefix) || yielded.contains(&prefix);
        if !text.is_empty()
            && let Some(rule) = self.rules.last_mut()
        {
            let is_silent = has(b'@');
            let may_fail = has(b'-');
            let origin = origin.clone();
            rule.commands.push(Command { text, is_silent, may_fail, origin, phrase, macros });
        }
        Ok(())
    }

    /// Expands the macros in `line`. `names_files` is true if the result is a list of targets or
    /// prerequisites. `--emit` needs to know that: the Mamfile that it writes contains such names
    /// already expanded, so a later change of the macro does not affect them.
    fn expand(&mut self, mut line: &[u8], origin: &Origin, names_files: bool) -> Result<Expanded> {
        let mut expanded = Expanded::default();
        while !line.is_empty() {
            let (text, name, rest) = match line {
                [b'$', b'$', rest @ ..] => (&line[..1], None, rest),
                [b'$', b'(', inside @ ..] => {
                    let (name, rest) = inside
                        .split_once_str(")")
                        .ok_or_else(|| origin.error("a macro lacks its ')'"))?;
                    (self.macros.get(name).map_or(&[][..], Vec::as_slice), Some(name), rest)
                }
                _ => {
                    let (text, rest) =
                        line.split_at(line[1..].find_byte(b'$').map_or(line.len(), |at| at + 1));
                    (text, None, rest)
                }
            };
            self.bytes_expanded += text.len();
            if expanded.text.len() + text.len() > MAX_BYTES || self.bytes_expanded > MAX_TOTAL_BYTES
            {
                return Err(origin
                    .error(
                        "macros expand to too much: the limit is 64 MiB a line, and 256 MiB in all",
                    )
                    .with_status(OUT_OF_MEMORY));
            }
            expanded.text.extend(text);
            match name {
                Some(name) => expanded.phrase.push_variable(name, || text.to_vec()),
                None => expanded.phrase.push_text(text),
            }
            if let Some(name) = name {
                expanded.macros.push((name.to_vec(), text.to_vec()));
                let is_inherited = !self.defined.contains(name) && !text.is_empty();
                let inherited = if is_inherited { Some(text.to_vec()) } else { None };
                let frozen_at = if names_files { Some(origin) } else { None };
                self.for_emit.record_use(name, inherited, frozen_at);
            }
            line = rest;
        }
        Ok(expanded)
    }

    /// Returns the commands of `recipe`. Each target has a recipe of its own, because a rule's commands
    /// run separately for each of its targets. So `recipe` is an index into `targets`, not `rules`.
    pub fn commands(&self, recipe: RecipeId) -> &[Command] {
        &self.rules[self.targets[recipe.index()]].commands
    }

    /// Builds the graph for `goals`, or for the makefile's first target if `goals` is empty.
    pub fn graph(&self, goals: &[Vec<u8>]) -> Result<Graph> {
        let default_goal = if goals.is_empty() { self.targets.keys().next() } else { None };
        let mut walk = GraphBuilder {
            makefile: self,
            graph: Graph::default(),
            nodes: HashMap::default(),
            depth: 0,
        };
        for goal in goals.iter().chain(default_goal) {
            let goal = walk.visit(goal, None)?;
            walk.graph.add_goal(goal);
        }
        if walk.graph.goals.is_empty() {
            Err(Error::new("the makefile has no target"))
        } else {
            Ok(walk.graph)
        }
    }
}

struct GraphBuilder<'a> {
    makefile: &'a Makefile,
    graph: Graph,
    /// The node for each name seen so far. The value is `None` while the name's prerequisites are
    /// being visited. Reaching a name whose value is `None` therefore means that there is a cycle.
    nodes: HashMap<&'a [u8], Option<NodeId>>,
    depth: usize,
}

impl<'a> GraphBuilder<'a> {
    fn visit(&mut self, name: &'a [u8], needed_at: Option<&Origin>) -> Result<NodeId> {
        let error = |cause: String| {
            needed_at.map_or_else(|| Error::new(&cause), |origin| origin.error(&cause))
        };
        match self.nodes.get(name) {
            Some(Some(node)) => return Ok(*node),
            Some(None) => {
                return Err(error(format!("a cycle: '{}' depends on itself", name.as_bstr())));
            }
            None if self.depth > MAX_DEPTH => {
                return Err(error(format!("prerequisites are nested more than {MAX_DEPTH} deep")));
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
