//! Runs a recipe as mk does: sets the recipe's variables, prints its text, and formats mk's message
//! if it fails.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, ExitStatus};

use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};
use rustix::process::Pid;

use super::reader::Mkfile;
use super::resolve::{AppliedRule, Recipes};
use super::rules::Rule;
use super::syntax::{Syntax, name_length};
use super::variables::{RECIPE_VARIABLES, Setter, Words};
use crate::error::{Result, print};
use crate::graph::{Graph, NodeId, RecipeId, member_of};
use crate::script::Script;
use crate::session::Session;
use crate::source::variables_of;

/// One run of a recipe, for some or all of the targets of its rule.
pub struct Task<'a> {
    pub rule: &'a Rule,
    /// The values of the variables that mk sets for a recipe, such as `$target` and `$prereq`.
    pub variables: IndexMap<&'static [u8], Cow<'a, [Vec<u8>]>>,
    mkfile: &'a Mkfile,
}

/// A factory that creates a `Task` (one run of a recipe) for any recipe in `graph`.
pub struct Tasks<'a> {
    mkfile: &'a Mkfile,
    graph: &'a Graph,
    recipes: &'a Recipes,
    /// The target names of each recipe's rule. They are cached, because a rule may have thousands
    /// of targets and its recipe may run once for each of them.
    targets: Vec<OnceCell<TargetsOfRule>>,
}

struct TargetsOfRule {
    names: Words,
    /// The index in `names` of the first occurrence of each name.
    places: HashMap<Vec<u8>, usize>,
}

impl TargetsOfRule {
    fn of(rule: &Rule, recipe: &AppliedRule) -> TargetsOfRule {
        let names = rule.targets.iter().map(|name| rule.filled(name, recipe.stems.as_ref()));
        let names: Words = names.collect();
        let places = names.iter().cloned().enumerate().rev().map(|(place, name)| (name, place));
        TargetsOfRule { places: places.collect(), names }
    }
}

impl<'a> Tasks<'a> {
    pub fn new(mkfile: &'a Mkfile, graph: &'a Graph, recipes: &'a Recipes) -> Tasks<'a> {
        Tasks { mkfile, graph, recipes, targets: recipes.iter().map(|_| OnceCell::new()).collect() }
    }

    /// Returns the task that runs the recipe `id` for `targets`. `newer` lists the prerequisites that
    /// make those targets out of date. `slot` is the number of the parallel job slot in which the
    /// recipe runs. The recipe sees that number as `$nproc`.
    pub fn task(
        &self,
        id: RecipeId,
        targets: &[NodeId],
        newer: &[NodeId],
        slot: usize,
    ) -> Task<'_> {
        let mkfile = self.mkfile;
        let graph = self.graph;
        let recipe = &self.recipes[id.index()];
        let rule = &mkfile.rules.all[recipe.rule];
        let mut due = names(graph, targets.iter().copied());
        let all: Cow<[Vec<u8>]> = if rule.has(b'R') {
            Cow::Owned(due.clone())
        } else {
            let all = self.targets[id.index()].get_or_init(|| TargetsOfRule::of(rule, recipe));
            due.sort_by_cached_key(|name| all.places.get(name));
            Cow::Borrowed(&all.names)
        };
        let prerequisites = names(graph, targets.iter().flat_map(|&id| graph.nodes[id].needs()));
        let newer = names(graph, newer.iter().copied());
        let members: Words =
            newer.iter().filter_map(|name| Some(member_of(name)?.1.to_vec())).collect();
        let stems = recipe.stems.as_deref().unwrap_or_default();
        let (stem, groups) = if rule.has(b'R') { (&[][..], stems) } else { (stems, &[][..]) };
        let number = |number: usize| vec![number.to_string().into_bytes()];
        let nproc = number(slot);
        let pid = number(process::id() as usize);
        // The values must be in the same order as the names in `RECIPE_VARIABLES`.
        let values = [due.into(), prerequisites.into(), stem.into(), all];
        let values = values.into_iter().chain([newer, members, nproc, pid].map(Cow::Owned));
        let groups =
            (0..10).map(|group| Cow::Borrowed(groups.get(group..=group).unwrap_or_default()));
        let variables = RECIPE_VARIABLES.map(str::as_bytes).into_iter().zip(values.chain(groups));
        Task { rule, variables: variables.collect(), mkfile }
    }
}

impl Task<'_> {
    pub fn syntax(&self) -> Syntax {
        Syntax::of(&self.rule.shell)
    }

    /// Returns the recipe as mk prints it, with some variables expanded. Those are the variables
    /// that mk sets for the recipe, and the ones from the mkfile or the command line. A reference
    /// inside quotes is not expanded.
    pub fn text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        let mut rest = &self.rule.recipe[..];
        while let Some(&first) = rest.first() {
            let until = |mark: u8| rest[1..].find_byte(mark).map_or(rest.len(), |at| at + 2);
            let (length, name) = match (first, self.syntax()) {
                (b'$', _) if rest.starts_with(b"${") => (until(b'}'), rest.get(2..until(b'}') - 1)),
                (b'$', _) => {
                    (1 + name_length(&rest[1..]), Some(&rest[1..=name_length(&rest[1..])]))
                }
                (b'\'', _) | (b'"' | b'`', Syntax::Sh) => (until(first), None),
                (b'`', Syntax::Rc) => (until(b'}'), None),
                _ => (rest[1..].find_byteset("$'\"`").map_or(rest.len(), |at| at + 1), None),
            };
            match name.and_then(|name| self.value(name)) {
                Some(words) => text.extend(words.join(&b' ')),
                None => text.extend(&rest[..length]),
            }
            rest = &rest[length..];
        }
        text
    }

    fn value(&self, name: &[u8]) -> Option<&[Vec<u8>]> {
        let set = self.mkfile.variables.all.get(name).filter(|variable| {
            variable.is_exported && matches!(variable.setter, Setter::Mkfile | Setter::CommandLine)
        });
        let own = self.variables.get(name).map(|words| &words[..]);
        own.or(set.map(|variable| &variable.words[..]))
    }

    /// Starts the recipe's shell. The recipe is printed first, unless its rule has the attribute Q
    /// (quiet). `delete_on_failure` lists the targets with the attribute D. Their files are removed
    /// if the run is interrupted.
    pub fn start(&self, session: &Session, delete_on_failure: Words) -> Result<Pid> {
        if !self.rule.has(b'Q') {
            print(&self.text())?;
        }
        let syntax = self.syntax();
        let code = &self.rule.recipe;
        let mut environment = self.mkfile.variables.environment(session, syntax, code)?;
        environment
            .extend(self.variables.iter().filter_map(|(name, words)| syntax.exported(name, words)));
        let mut shell = self.rule.shell.to_vec();
        if !self.rule.has(b'E') {
            shell.push(b"-e".to_vec());
        }
        session.start_recipe(
            Script { shell, code, variables: variables_of(&environment) },
            delete_on_failure,
        )
    }

    /// Returns mk's message for a failed recipe. The message quotes at most five
    /// whitespace-separated fields of the recipe, and shortens a longer recipe with `...`.
    pub fn failure(&self, status: ExitStatus, deleted: &[Vec<u8>]) -> String {
        let text = self.text();
        let mut fields: Vec<&[u8]> = text.split(|byte| b" \t\n".contains(byte)).collect();
        if fields.len() > 5 {
            fields.splice(3..fields.len() - 1, [&b"..."[..]]);
        }
        let status = match status.signal() {
            Some(signal) if status.core_dumped() => format!("signal {signal}, core dumped"),
            Some(signal) => format!("signal {signal}"),
            None => format!("exit({})", status.code().unwrap_or(1)),
        };
        let deleting = if deleted.is_empty() { "" } else { ", deleting" };
        let names: String = deleted.iter().map(|name| format!(" '{}'", name.as_bstr())).collect();
        format!("{} : exit status={status}{deleting}{names}", fields.join(&b' ').as_bstr())
    }
}

/// Returns the names of `nodes` in order, without duplicates.
fn names(graph: &Graph, nodes: impl Iterator<Item = NodeId>) -> Words {
    let nodes: IndexSet<NodeId> = nodes.collect();
    nodes.into_iter().map(|node| graph.nodes[node].name.clone()).collect()
}
