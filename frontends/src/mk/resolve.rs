//! Builds the dependency graph by applying the mkfile's rules to the goals.
//!
//! The first step, `try_rules`, recursively tries every rule that matches. It drops a meta-rule (a
//! pattern rule) if none of the rule's prerequisites exists or can be made. The second step,
//! `choose`, picks one recipe for each target and adds the target to the graph.

use std::fmt::Write;

use bstr::ByteSlice;
use index_vec::{IndexVec, define_index_type};
use indexmap::IndexSet;
use mamake_common::mtime::Mtime;
use mamake_common::text::quoted;

use super::reader::Mkfile;
use super::rules::{Rule, RuleId, Rules, Stems};
use crate::error::{Error, Origin, Result};
use crate::graph::{Edge, Graph, MAX_DEPTH, Making, Node, NodeId, RecipeId, member_of};
use crate::script::{is_rc, quoted_for_rc};
use crate::source::World;

/// Meta-rules (pattern rules) form a chain when one makes the prerequisite of another. The number of
/// possible chains grows exponentially with their length, but real mkfiles use only short ones. So at
/// most `MAX_UNUSUAL_TRIES` names may be tried through chains longer than this.
const USUAL_CHAIN: usize = 4;
const MAX_CHAIN: usize = 100;
const MAX_UNUSUAL_TRIES: usize = 100_000;
const MAX_TARGETS: usize = 5_000_000;
const MAX_NAME_BYTES: usize = 4096;

/// The mtimes that override those in the file system, by file name. They come from `-w` and from
/// the goals that were made earlier in the run.
pub type AssumedMtimes = foldhash::HashMap<Vec<u8>, Mtime>;
/// The recipes of a graph, indexed by `RecipeId`.
pub type Recipes = IndexSet<AppliedRule>;

#[derive(PartialEq, Eq, Hash)]
pub struct AppliedRule {
    pub rule: RuleId,
    /// For a meta-rule (pattern rule), the text that its pattern has matched, such as `a` for `%.o`
    /// and `a.o`.
    pub stems: Option<Stems>,
    /// The one target that this recipe makes, if the rule's pattern is a regular expression. The
    /// rule's other targets cannot be derived from such a match, so each target gets a recipe of its
    /// own.
    only_for: Option<CandidateId>,
}

define_index_type! { struct CandidateId = usize; }

/// A file name that may be needed as a target or a prerequisite. It enters the dependency graph only
/// if it is a goal, or if a rule that is finally chosen needs it.
#[derive(Default)]
struct Candidate {
    mtime: Mtime,
    uses: Vec<Use>,
    /// Whether the file exists or can be made. The value is `None` while its rules are being tried.
    is_possible: Option<bool>,
    node: Option<NodeId>,
}

/// A rule that matches the name of a possible target, with the prerequisites that result from the
/// match.
struct Use {
    rule: RuleId,
    stems: Option<Stems>,
    prerequisites: Vec<CandidateId>,
}

struct Resolver<'a> {
    world: &'a dyn World,
    rules: &'a Rules,
    assumed: &'a AssumedMtimes,
    /// The name of each candidate, indexed by `CandidateId`.
    names: IndexSet<Vec<u8>, foldhash::fast::RandomState>,
    candidates: IndexVec<CandidateId, Candidate>,
    /// The stack of targets from the goal down to the current name, each with the rule being tried.
    path: Vec<(CandidateId, RuleId)>,
    /// For each pattern of a meta-rule, how many targets on the stack `path` are being tried with it.
    pattern_uses: Vec<usize>,
    /// The limit for each entry of `pattern_uses`. The mk variable `NREP` sets this limit.
    max_uses: usize,
    /// The number of meta-rules (pattern rules) on the stack `path`.
    chain: usize,
    unusual_tries: usize,
    graph: Graph,
    recipes: Recipes,
}

pub fn graph(
    world: &dyn World,
    mkfile: &Mkfile,
    goals: &[Vec<u8>],
    assumed: &AssumedMtimes,
) -> Result<(Graph, Recipes)> {
    let mut resolver = Resolver {
        world,
        rules: &mkfile.rules,
        assumed,
        names: IndexSet::default(),
        candidates: IndexVec::new(),
        path: Vec::new(),
        pattern_uses: vec![0; mkfile.rules.patterns.len()],
        max_uses: mkfile.variables.number("NREP").unwrap_or(1).max(1),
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
        let mtime =
            self.assumed.get(name).map_or_else(|| self.world.mtime(name), |&mtime| Ok(mtime))?;
        let rules = self.rules;
        let this = self.candidates.push(Candidate::default());
        self.names.insert(name.to_vec());
        let mut uses: Vec<Use> = rules
            .plain_for(name)
            .map(|rule| self.apply(this, rule, None))
            .collect::<Result<_>>()?;
        for (index, pattern) in rules.patterns.iter().enumerate() {
            let rule = &rules.all[pattern.rule];
            let is_barred = self.pattern_uses[index] >= self.max_uses
                || rule.has(b'n') && uses.iter().any(|other| rules.all[other.rule].has(b'V'));
            if is_barred || !rule.has_effect() {
                continue;
            }
            let Some(stems) = pattern.matches(name) else { continue };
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
        let is_possible = Some(mtime.is_some() || !uses.is_empty());
        self.candidates[this] = Candidate { mtime, uses, is_possible, node: None };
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
        if self.chain > USUAL_CHAIN {
            self.unusual_tries += 1;
        }
        let Some(&(_, rule)) = self.path.last() else { return Ok(()) };
        let cause = if self.chain > MAX_CHAIN
            || self.unusual_tries > MAX_UNUSUAL_TRIES
            || self.chain > 0 && name.len() > MAX_NAME_BYTES
        {
            format!(
                "meta-rules chain without end, from '{}'",
                self.name(self.path[self.path.len() - self.chain].0).as_bstr()
            )
        } else if self.path.len() > MAX_DEPTH {
            format!("prerequisites are nested more than {MAX_DEPTH} deep")
        } else if self.candidates.len() > MAX_TARGETS {
            format!("more than {MAX_TARGETS} targets")
        } else {
            return Ok(());
        };
        Err(self.rules.all[rule].origin.error(cause))
    }

    fn cycle(&self, start: CandidateId) -> Error {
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
        Error::new(format!("{message}{name}"))
    }

    /// Chooses the recipe for the target `this` from the rules that match it. Adds the target's
    /// prerequisites to the graph, and then the target itself.
    fn choose(
        &mut self,
        this: CandidateId,
        needed_at: Option<&Origin>,
        depth: usize,
    ) -> Result<NodeId> {
        if let Some(node) = self.candidates[this].node {
            return Ok(node);
        }
        if depth > MAX_DEPTH
            && let Some(origin) = needed_at
        {
            return Err(
                origin.error(format!("prerequisites are nested more than {MAX_DEPTH} deep"))
            );
        }
        let rules = &self.rules.all;
        let mut uses = std::mem::take(&mut self.candidates[this].uses);
        let has_recipe = |one: &Use| !rules[one.rule].recipe.is_empty();
        // The recipe of an explicit rule takes precedence over the recipes of meta-rules.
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
        node.is_virtual = has(b'V');
        node.counts_as_updated = has(b'U');
        node.is_deleted_on_failure = has(b'D');
        let asks_program =
            |one: &Use| rules[one.rule].comparer.is_some() && !one.prerequisites.is_empty();
        node.is_compared_only_by_programs = !uses.is_empty() && uses.iter().all(asks_program);
        node.mtime = if node.is_virtual { None } else { self.candidates[this].mtime };
        let has_own_file = node.mtime.is_some() && member_of(&node.name).is_none();
        node.making = match chosen {
            Some(Use { rule, stems, .. }) => {
                let only_for = if rules[*rule].has(b'R') { Some(this) } else { None };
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
        let id = self.graph.nodes.push(node);
        self.candidates[this].node = Some(id);
        Ok(id)
    }

    fn ambiguity<'u>(&self, target: CandidateId, uses: impl Iterator<Item = &'u Use>) -> Error {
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
        Error::new(message)
    }
}

/// If `rule` has the attribute P, which names a comparison program, returns the command that
/// compares `target` with `prerequisite`.
fn comparison(rule: &Rule, target: &[u8], prerequisite: &[u8]) -> Option<Box<[Vec<u8>]>> {
    let program = rule.comparer.clone()?;
    let quote = if is_rc(&rule.shell) { quoted_for_rc } else { quoted };
    let code = [program, quote(target), quote(prerequisite)].join(&b' ');
    Some(rule.shell.iter().cloned().chain([code]).collect())
}

/// Returns mk's message for a missing source, followed by the location of the rule that needs it.
pub fn missing_source_message(source: &Node) -> String {
    let name = source.name.as_bstr();
    let here = std::env::current_dir().unwrap_or_default();
    let need =
        source.origin.as_ref().map(|origin| format!("\n\t{origin} needs it")).unwrap_or_default();
    format!("don't know how to make '{name}' in {}{need}", here.display())
}
