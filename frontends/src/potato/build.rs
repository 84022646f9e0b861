//! Builds a Potato Make graph with the scheduler. This process starts the shell commands, and asks
//! the script's Guile process to run the recipes that are Scheme procedures.

use bstr::ByteSlice;
use mamake_common::mtime::{is_older, mtime_of};
use rustix::process::Pid;

use super::link::Link;
use super::message::{Answer, Part, Plan, PotatoRule, Recipe};
use crate::error::{Error, Result, print, print_to_stderr, status_number};
use crate::frontier::Frontier;
use crate::graph::{Graph, NodeId, PerNode};
use crate::mtimes::MtimeCache;
use crate::scheduler::{self, Make, Turn};
use crate::script::Script;
use crate::session::Session;
use crate::source::variables_of;

struct PotatoBuild<'a> {
    session: &'a Session,
    link: &'a mut Link,
    plan: &'a Plan,
    graph: &'a Graph,
    mtimes: MtimeCache,
    /// Under `-n`, the targets that would have been made.
    would_be_new: PerNode<bool>,
    /// After a failure, the last node to skip. Nodes are examined in the order of their IDs, so
    /// every node with an ID up to and including this one is skipped.
    skipped_through: Option<NodeId>,
}

pub struct PotatoJob<'a> {
    target: NodeId,
    rule: &'a PotatoRule,
    /// The indices of the prerequisites that make the target out of date.
    newer: Vec<usize>,
    /// The number of the rule's recipes that have been started.
    begun: usize,
    /// Whether a failure of the most recently started recipe is ignored.
    may_fail: bool,
}

/// Builds the goals of `plan`, and returns whether the build succeeded.
pub fn make(session: &Session, link: &mut Link, plan: &Plan) -> Result<bool> {
    let graph = &plan.graph();
    let mtimes = MtimeCache::default();
    let would_be_new = graph.per_node(false);
    let mut build =
        PotatoBuild { session, link, plan, graph, mtimes, would_be_new, skipped_through: None };
    scheduler::run(session, &mut build, graph, 1)?;
    Ok(build.skipped_through.is_none())
}

impl<'a> Make for PotatoBuild<'a> {
    type Job = PotatoJob<'a>;
    const LOOKS_AHEAD: bool = false;

    fn examine(
        &mut self,
        target: NodeId,
        frontier: &mut Frontier,
    ) -> Result<Option<PotatoJob<'a>>> {
        if Some(target) <= self.skipped_through {
            return Ok(None);
        }
        let graph = self.graph;
        let rules = &self.plan.targets[target];
        let mtime = self.mtimes.of(graph, target);
        let mut outdates = |other: NodeId| {
            let other_mtime = self.mtimes.of(graph, other);
            mtime.is_none()
                || other_mtime.is_none()
                || self.would_be_new[other]
                || is_older(mtime, other_mtime)
        };
        let needs = graph.nodes[target].needs().enumerate();
        let mut newer: Vec<usize> =
            needs.filter(|&(_, other)| outdates(other)).map(|(index, _)| index).collect();
        let mut rule = rules.own.as_ref();
        if rule.is_none() && mtime.is_none() {
            rule = rules
                .offers
                .iter()
                .find(|offer| mtime_of(&bstr::concat(&offer.prerequisites)).is_some());
            newer = vec![0];
            if rule.is_none() {
                self.fail(target, &self.plan.missing(target), frontier);
                return Ok(None);
            }
        }
        let is_stale = mtime.is_none() || !newer.is_empty();
        let Some(rule) = rule.filter(|rule| is_stale && !rule.recipes.is_empty()) else {
            frontier.finish(target);
            return Ok(None);
        };
        let name = &graph.nodes[target].name[..];
        match self.plan.verbosity {
            1 => print(&[name, b"\n"].concat())?,
            3 => print(&[b"# ", name, b" is missing or stale\n"].concat())?,
            _ => {}
        }
        Ok(Some(PotatoJob { target, rule, newer, begun: 0, may_fail: false }))
    }

    fn advance(&mut self, job: &mut PotatoJob<'a>, turn: Turn) -> Result<Option<Pid>> {
        let Turn { last, frontier, .. } = turn;
        self.mtimes = MtimeCache::default();
        let mut status = last.map_or(0, |status| status_number(status).into());
        while status == 0 || job.may_fail {
            let Some(recipe) = job.rule.recipes.get(job.begun) else {
                self.would_be_new[job.target] = self.plan.is_dry;
                frontier.finish(job.target);
                return Ok(None);
            };
            let is_run = !self.plan.is_dry || recipe.marks.is_always_run;
            let answer = self.answer(job, recipe, is_run)?;
            job.begun += 1;
            job.may_fail =
                self.plan.ignores_errors || recipe.marks.may_fail || answer.marks.may_fail;
            status = answer.status;
            if answer.command.is_empty() {
                continue;
            }
            let is_silent = answer.marks.is_silent || recipe.marks.is_silent && !self.plan.is_dry;
            if self.plan.verbosity == 3 || self.plan.verbosity == 2 && !is_silent {
                print(&[&answer.command[..], b"\n"].concat())?;
            }
            if is_run {
                let script =
                    Script::command_line(&answer.command, variables_of(&self.link.environment));
                return self.session.start_recipe(script, Vec::new()).map(Some);
            }
        }
        let origin = &job.rule.origin;
        let name = self.graph.nodes[job.target].name.as_bstr();
        let message = format!("{origin}: a recipe for '{name}' has failed with status {status}");
        self.fail(job.target, &message, frontier);
        Ok(None)
    }
}

impl PotatoBuild<'_> {
    /// Evaluates `recipe` to a shell command or an exit status. If the recipe contains a Scheme
    /// procedure, the Guile process evaluates it. That is skipped if `is_run` is false, which means
    /// that a dry run only prints the recipe.
    fn answer(&mut self, job: &PotatoJob, recipe: &Recipe, is_run: bool) -> Result<Answer> {
        if is_run && recipe.parts.contains(&Part::Procedure) {
            // No answer means that the Guile script has exited. The error needs no message, because
            // `run_script` will exit with the script's status.
            return self.link.ask(job.rule, job.begun, &job.newer)?.ok_or_else(Error::reported);
        }
        let text = |part: &Part| match part {
            Part::Text(text) | Part::Makevar { value: text, .. } => text.to_vec(),
            Part::Newer => {
                bstr::join(" ", job.newer.iter().map(|&index| &job.rule.prerequisites[index]))
            }
            Part::Procedure => b"#<procedure>".to_vec(),
        };
        let command =
            bstr::join(" ", recipe.parts.iter().map(text).filter(|text| !text.is_empty()));
        Ok(Answer { command: command.into(), ..Answer::default() })
    }

    /// Reports that `target` has failed, and skips the rest of the graph. Under `-k`, it skips only the
    /// rule that needs `target` (its parent) and that rule's remaining prerequisites. Those are the
    /// nodes whose IDs come after `target`, up to and including the parent's.
    fn fail(&mut self, target: NodeId, message: &str, frontier: &Frontier) {
        print_to_stderr(&format!("potato: {message}"));
        self.skipped_through = match frontier.states[target].parents.first() {
            Some(&(parent, _)) if self.plan.keeps_going => Some(parent),
            _ => Some(self.graph.nodes.last_idx()),
        };
    }
}
