//! A recipe as mk runs it: with its variables, echoed, and with mk's words if it fails.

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
use super::variables::{OF_RECIPES, Setter, Words};
use crate::fault::{Result, print};
use crate::graph::{Graph, NodeId, RecipeId, member_of};
use crate::script::Script;
use crate::session::Session;
use crate::source::variables_of;

/// One recipe, for some of its targets.
pub struct Task<'a> {
    pub rule: &'a Rule,
    /// The variables of `OF_RECIPES`.
    pub variables: IndexMap<&'static [u8], Cow<'a, [Vec<u8>]>>,
    mkfile: &'a Mkfile,
}

/// Makes the tasks of one graph.
pub struct Tasks<'a> {
    mkfile: &'a Mkfile,
    graph: &'a Graph,
    recipes: &'a Recipes,
    /// For each recipe. It is worked out once, since a rule may have thousands, and a run for each.
    targets: Vec<OnceCell<TargetsOfRule>>,
}

struct TargetsOfRule {
    names: Words,
    /// The first index of each name.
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

    /// `newer` are the prerequisites that have made it due.
    pub fn task(
        &self,
        id: RecipeId,
        targets: &[NodeId],
        newer: &[NodeId],
        slot: usize,
    ) -> Task<'_> {
        let (mkfile, graph, recipe) = (self.mkfile, self.graph, &self.recipes[id.index()]);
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
        let (nproc, pid) = (number(slot), number(process::id() as usize));
        let values = [due.into(), prerequisites.into(), stem.into(), all];
        let values = values.into_iter().chain([newer, members, nproc, pid].map(Cow::Owned));
        let groups =
            (0..10).map(|group| Cow::Borrowed(groups.get(group..=group).unwrap_or_default()));
        let variables = OF_RECIPES.map(str::as_bytes).into_iter().zip(values.chain(groups));
        Task { rule, variables: variables.collect(), mkfile }
    }
}

impl Task<'_> {
    pub fn syntax(&self) -> Syntax {
        Syntax::of(&self.rule.shell)
    }

    /// The recipe with mk's own variables expanded, outside quotes.
    pub fn text(&self) -> Vec<u8> {
        let (mut text, mut rest) = (Vec::new(), &self.rule.recipe[..]);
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

    /// Echoes the recipe, and starts its shell. `doomed` are the targets with the attribute D.
    pub fn start(&self, session: &Session, doomed: Words) -> Result<Pid> {
        if !self.rule.has(b'Q') {
            print(&self.text())?;
        }
        let (syntax, code) = (self.syntax(), &self.rule.recipe);
        let mut environment = self.mkfile.variables.environment(session, syntax, code)?;
        environment
            .extend(self.variables.iter().filter_map(|(name, words)| syntax.exported(name, words)));
        let mut shell = self.rule.shell.to_vec();
        shell.extend((!self.rule.has(b'E')).then(|| b"-e".to_vec()));
        session.start_recipe(Script { shell, code, variables: variables_of(&environment) }, doomed)
    }

    /// As mk quotes a recipe that has failed: at most five of its fields, each with a blank after it.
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

/// Each only once.
fn names(graph: &Graph, nodes: impl Iterator<Item = NodeId>) -> Words {
    let nodes: IndexSet<NodeId> = nodes.collect();
    nodes.into_iter().map(|node| graph.nodes[node].name.clone()).collect()
}
