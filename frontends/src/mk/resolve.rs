//! Applies the rules to the goals, which yields the graph.
//!
//! First every rule that matches is tried, as deep as it leads. Then what cannot be made is left
//! out, and one recipe is chosen for each target.

use std::fmt::Write;

use bstr::ByteSlice;
use index_vec::{IndexVec, define_index_type};
use indexmap::IndexSet;
use mamake_common::mtime::Mtime;
use mamake_common::text::quoted;

use super::reader::Mkfile;
use super::rules::{Rule, RuleId, Rules, Stems};
use crate::fault::{Fault, Origin, Result};
use crate::graph::{DEEPEST, Edge, Graph, Making, Node, NodeId, RecipeId, member_of};
use crate::script::{is_rc, quoted_for_rc};
use crate::source::World;

/// Real chains of meta-rules are short, and their number grows as a power of their length.
const USUAL_CHAIN: usize = 4;
const LONGEST_CHAIN: usize = 100;
const MAX_UNUSUAL_TRIES: usize = 100_000;
const MAX_TARGETS: usize = 5_000_000;
const LONGEST_NAME: usize = 4096;

/// The dates that count instead of those of files.
pub type AssumedDates = foldhash::HashMap<Vec<u8>, Mtime>;
/// By their `RecipeId`.
pub type Recipes = IndexSet<AppliedRule>;

#[derive(PartialEq, Eq, Hash)]
pub struct AppliedRule {
    pub rule: RuleId,
    /// What it has matched, if it is a meta-rule.
    pub stems: Option<Stems>,
    /// For a regular expression, which cannot name the other targets of its rule.
    only_for: Option<CandidateId>,
}

define_index_type! { struct CandidateId = usize; }

#[derive(Default)]
struct Candidate {
    date: Mtime,
    uses: Vec<Use>,
    /// Whether it exists or can be made. None while its rules are being tried.
    is_possible: Option<bool>,
    node: Option<NodeId>,
}

struct Use {
    rule: RuleId,
    stems: Option<Stems>,
    prerequisites: Vec<CandidateId>,
}

struct Resolver<'a> {
    world: &'a dyn World,
    rules: &'a Rules,
    assumed: &'a AssumedDates,
    /// Of each candidate.
    names: IndexSet<Vec<u8>, foldhash::fast::RandomState>,
    candidates: IndexVec<CandidateId, Candidate>,
    /// The targets that lead to the present one, each with the rule that is being tried.
    path: Vec<(CandidateId, RuleId)>,
    /// How often each pattern is in use on that path, and how often it may be.
    pattern_uses: Vec<usize>,
    most_uses: usize,
    chain: usize,
    unusual_tries: usize,
    graph: Graph,
    recipes: Recipes,
}

pub fn graph(
    world: &dyn World,
    mkfile: &Mkfile,
    goals: &[Vec<u8>],
    assumed: &AssumedDates,
) -> Result<(Graph, Recipes)> {
    let mut resolver = Resolver {
        world,
        rules: &mkfile.rules,
        assumed,
        names: IndexSet::default(),
        candidates: IndexVec::new(),
        path: Vec::new(),
        pattern_uses: vec![0; mkfile.rules.patterns.len()],
        most_uses: mkfile.variables.number("NREP").unwrap_or(1).max(1),
        chain: 0,
        unusual_tries: 0,
        graph: Graph::default(),
        recipes: Recipes::new(),
    };
    for goal in goals {
        let candidate = resolver.try_rules(goal)?;
        let node = resolver.choose(candidate, None, 0)?;
        resolver.graph.add_goal(node);
    }
    Ok((resolver.graph, resolver.recipes))
}

impl Resolver<'_> {
    fn name(&self, candidate: CandidateId) -> &[u8] {
        &self.names[candidate.index()]
    }

    fn try_rules(&mut self, name: &[u8]) -> Result<CandidateId> {
        if let Some(known) = self.names.get_index_of(name).map(CandidateId::new) {
            let is_open = self.candidates[known].is_possible.is_none();
            return if is_open { Err(self.cycle(known)) } else { Ok(known) };
        }
        self.check_limits(name)?;
        let date =
            self.assumed.get(name).map_or_else(|| self.world.date(name), |&date| Ok(date))?;
        let (rules, this) = (self.rules, self.candidates.push(Candidate::default()));
        self.names.insert(name.to_vec());
        let mut uses: Vec<Use> = rules
            .plain_for(name)
            .map(|rule| self.apply(this, rule, None))
            .collect::<Result<_>>()?;
        for (index, pattern) in rules.patterns.iter().enumerate() {
            let rule = &rules.all[pattern.rule];
            let is_barred = self.pattern_uses[index] >= self.most_uses
                || rule.has(b'n') && uses.iter().any(|other| rules.all[other.rule].has(b'V'));
            let Some(stems) =
                (rule.has_effect() && !is_barred).then(|| pattern.matches(name)).flatten()
            else {
                continue;
            };
            self.pattern_uses[index] += 1;
            self.chain += 1;
            let tried = self.apply(this, pattern.rule, Some(stems))?;
            self.pattern_uses[index] -= 1;
            self.chain -= 1;
            let is_possible =
                |&other: &CandidateId| self.candidates[other].is_possible == Some(true);
            if tried.prerequisites.is_empty() || tried.prerequisites.iter().any(is_possible) {
                uses.push(tried);
            }
        }
        let is_possible = Some(date.is_some() || !uses.is_empty());
        self.candidates[this] = Candidate { date, uses, is_possible, node: None };
        Ok(this)
    }

    fn apply(&mut self, target: CandidateId, rule: RuleId, stems: Option<Stems>) -> Result<Use> {
        let text = &self.rules.all[rule];
        self.path.push((target, rule));
        let prerequisites = text
            .prerequisites
            .iter()
            .map(|name| self.try_rules(&text.filled(name, stems.as_ref())));
        let prerequisites = prerequisites.collect::<Result<_>>()?;
        self.path.pop();
        Ok(Use { rule, stems, prerequisites })
    }

    fn check_limits(&mut self, name: &[u8]) -> Result<()> {
        self.unusual_tries += usize::from(self.chain > USUAL_CHAIN);
        let Some(&(_, rule)) = self.path.last() else { return Ok(()) };
        let cause = if self.chain > LONGEST_CHAIN
            || self.unusual_tries > MAX_UNUSUAL_TRIES
            || self.chain > 0 && name.len() > LONGEST_NAME
        {
            format!(
                "meta-rules chain without end, from '{}'",
                self.name(self.path[self.path.len() - self.chain].0).as_bstr()
            )
        } else if self.path.len() > DEEPEST {
            format!("prerequisites are nested more than {DEEPEST} deep")
        } else if self.candidates.len() > MAX_TARGETS {
            format!("more than {MAX_TARGETS} targets")
        } else {
            return Ok(());
        };
        Err(self.rules.all[rule].origin.fault(cause))
    }

    fn cycle(&self, start: CandidateId) -> Fault {
        let name = self.name(start).as_bstr();
        let mut message = format!("cycle in graph detected at target {name}\n\t");
        for &(target, rule) in self.path.iter().skip_while(|(target, _)| *target != start).take(20)
        {
            let _ = write!(
                message,
                "{} <-({})- ",
                self.name(target).as_bstr(),
                self.rules.all[rule].origin
            );
        }
        Fault::new(format!("{message}{name}"))
    }

    /// Puts the candidate in the graph, after its prerequisites.
    fn choose(
        &mut self,
        this: CandidateId,
        needed_at: Option<&Origin>,
        depth: usize,
    ) -> Result<NodeId> {
        if let Some(node) = self.candidates[this].node {
            return Ok(node);
        }
        if let Some(origin) = needed_at.filter(|_| depth > DEEPEST) {
            return Err(origin.fault(format!("prerequisites are nested more than {DEEPEST} deep")));
        }
        let (rules, mut uses) = (&self.rules.all, std::mem::take(&mut self.candidates[this].uses));
        let has_recipe = |one: &Use| !rules[one.rule].recipe.is_empty();
        if uses.iter().any(|one| has_recipe(one) && one.stems.is_none()) {
            uses.retain(|one| !has_recipe(one) || one.stems.is_none());
        }
        let chosen = uses.iter().find(|one| has_recipe(one));
        if chosen.is_some_and(|first| {
            uses.iter().any(|other| has_recipe(other) && other.rule != first.rule)
        }) {
            return Err(self.ambiguity(this, uses.iter().filter(|one| has_recipe(one))));
        }
        let has = |attribute: u8| uses.iter().any(|one| rules[one.rule].has(attribute));
        let origin = chosen.or(uses.first()).map(|one| &rules[one.rule].origin).or(needed_at);
        let mut node = Node::new(self.name(this), origin.cloned());
        (node.is_virtual, node.counts_as_updated, node.is_deleted_on_failure) =
            (has(b'V'), has(b'U'), has(b'D'));
        let asks_program =
            |one: &Use| rules[one.rule].comparer.is_some() && !one.prerequisites.is_empty();
        node.goes_only_by_programs = !uses.is_empty() && uses.iter().all(asks_program);
        node.date = self.candidates[this].date.filter(|_| !node.is_virtual);
        let has_own_file = node.date.is_some() && member_of(&node.name).is_none();
        node.making = match chosen {
            Some(Use { rule, stems, .. }) => {
                let only_for = rules[*rule].has(b'R').then_some(this);
                let (index, _) = self.recipes.insert_full(AppliedRule {
                    rule: *rule,
                    stems: stems.clone(),
                    only_for,
                });
                Making::Recipe(RecipeId::new(index))
            }
            None if uses.is_empty() => Making::Source,
            None if has(b'N') && has_own_file => Making::Touched,
            None if has(b'N') || node.is_virtual => Making::Gathered,
            None => Making::Refused,
        };
        for Use { rule, prerequisites, .. } in &uses {
            for &prerequisite in prerequisites {
                let comparison = comparison(&rules[*rule], &node.name, self.name(prerequisite));
                let other = self.choose(prerequisite, Some(&rules[*rule].origin), depth + 1)?;
                node.prerequisites.push(Edge { node: other, comparison });
            }
        }
        Ok(*self.candidates[this].node.insert(self.graph.nodes.push(node)))
    }

    fn ambiguity<'u>(&self, target: CandidateId, uses: impl Iterator<Item = &'u Use>) -> Fault {
        let name = self.name(target).as_bstr();
        let mut message = format!("ambiguous recipes for {name}:");
        for one in uses {
            let first = one.prerequisites.first().map_or(&b""[..], |&first| self.name(first));
            let _ = write!(
                message,
                "\n\t{name} <-({})- {}",
                self.rules.all[one.rule].origin,
                first.as_bstr()
            );
        }
        Fault::new(message)
    }
}

/// The attribute P.
fn comparison(rule: &Rule, target: &[u8], prerequisite: &[u8]) -> Option<Box<[Vec<u8>]>> {
    let program = rule.comparer.clone()?;
    let quote = if is_rc(&rule.shell) { quoted_for_rc } else { quoted };
    let code = [program, quote(target), quote(prerequisite)].join(&b' ');
    Some(rule.shell.iter().cloned().chain([code]).collect())
}

/// mk's words for a source that is missing, and then the line that needs it.
pub fn unknown(source: &Node) -> String {
    let (name, here) = (source.name.as_bstr(), std::env::current_dir().unwrap_or_default());
    let need =
        source.origin.as_ref().map(|origin| format!("\n\t{origin} needs it")).unwrap_or_default();
    format!("don't know how to make '{name}' in {}{need}", here.display())
}
