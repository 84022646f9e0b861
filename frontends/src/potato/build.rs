//! Potato Make's rules for the scheduler. Commands start here, and Guile is asked to run procedures.

use bstr::ByteSlice;
use mamake_common::mtime::{is_older, mtime_of};
use rustix::process::Pid;

use super::link::Link;
use super::message::{Answer, Part, Plan, PotatoRule, Recipe};
use crate::dates::CurrentDates;
use crate::fault::{Fault, Result, print, status_number, tell};
use crate::frontier::Frontier;
use crate::graph::{Graph, NodeId, PerNode};
use crate::scheduler::{self, Make, Turn};
use crate::script::Script;
use crate::session::Session;
use crate::source::variables_of;

struct PotatoBuild<'a> {
    session: &'a Session,
    link: &'a mut Link,
    plan: &'a Plan,
    graph: &'a Graph,
    dates: CurrentDates,
    /// Under `-n`, the targets that would have been made.
    would_be_new: PerNode<bool>,
    /// After a failure, the last of the targets that are skipped.
    skipped_through: Option<NodeId>,
}

pub struct PotatoJob<'a> {
    target: NodeId,
    rule: &'a PotatoRule,
    /// The indices of the prerequisites that outdate the target.
    newer: Vec<usize>,
    /// How many recipes have begun, and whether the last of them may fail.
    begun: usize,
    may_fail: bool,
}

/// Returns whether all has succeeded.
pub fn make(session: &Session, link: &mut Link, plan: &Plan) -> Result<bool> {
    let graph = &plan.graph();
    let (dates, would_be_new) = (CurrentDates::default(), graph.per_node(false));
    let mut build =
        PotatoBuild { session, link, plan, graph, dates, would_be_new, skipped_through: None };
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
        let (graph, rules) = (self.graph, &self.plan.targets[target]);
        let date = self.dates.of(graph, target);
        let mut outdates = |other: NodeId| {
            let other_date = self.dates.of(graph, other);
            date.is_none()
                || other_date.is_none()
                || self.would_be_new[other]
                || is_older(date, other_date)
        };
        let needs = graph.nodes[target].needs().enumerate();
        let mut newer: Vec<usize> =
            needs.filter(|&(_, other)| outdates(other)).map(|(index, _)| index).collect();
        let mut rule = rules.own.as_ref();
        if rule.is_none() && date.is_none() {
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
        let is_stale = date.is_none() || !newer.is_empty();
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
        self.dates = CurrentDates::default();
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
        let (origin, name) = (&job.rule.origin, self.graph.nodes[job.target].name.as_bstr());
        let message = format!("{origin}: a recipe for '{name}' has failed with status {status}");
        self.fail(job.target, &message, frontier);
        Ok(None)
    }
}

impl PotatoBuild<'_> {
    fn answer(&mut self, job: &PotatoJob, recipe: &Recipe, is_run: bool) -> Result<Answer> {
        if is_run && recipe.parts.contains(&Part::Procedure) {
            // Without an answer, the script has ended, and its status is to be ours.
            return self.link.ask(job.rule, job.begun, &job.newer)?.ok_or_else(Fault::reported);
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

    /// Under `-k`, that skips the later siblings of `target`, which lie between it and its parent.
    fn fail(&mut self, target: NodeId, message: &str, frontier: &Frontier) {
        tell(&format!("potato: {message}"));
        let parent = frontier.states[target].parents.first().filter(|_| self.plan.keeps_going);
        self.skipped_through =
            Some(parent.map_or(self.graph.nodes.last_idx(), |&(parent, _)| parent));
    }
}
