//! mk's rules for the scheduler: it makes some goals, or prints or touches what that would take.

use std::collections::HashSet;
use std::fs;

use bstr::ByteSlice;
use indexmap::IndexSet;
use mamake_common::mtime::mtime_of;
use mamake_common::text::path;
use rustix::process::Pid;

use super::debug;
use super::options::Options;
use super::reader::Mkfile;
use super::recipes::Tasks;
use super::resolve::{self, AssumedDates};
use super::siblings::Siblings;
use super::staleness::Staleness;
use crate::fault::{Fault, Result, print, tell};
use crate::frontier::{Frontier, Stage};
use crate::graph::{Edge, Graph, Making, Node, NodeId, PerNode, RecipeId};
use crate::scheduler::{self, Make, Turn};
use crate::session::Session;

struct MkBuild<'a> {
    session: &'a Session,
    options: &'a Options,
    graph: &'a Graph,
    tasks: &'a Tasks<'a>,
    siblings: Siblings,
    staleness: Staleness<'a>,
    assumed: &'a mut AssumedDates,
    /// A target is spared only once.
    was_spared: PerNode<bool>,
    has_run_any: bool,
}

/// One run of a recipe.
pub struct MkJob {
    recipe: RecipeId,
    targets: Vec<NodeId>,
    /// The prerequisites that outdate them.
    newer: Vec<NodeId>,
}

/// Adds to `assumed` the dates that later goals cannot learn from files.
pub fn make(
    session: &Session,
    mkfile: &Mkfile,
    options: &Options,
    goals: &[Vec<u8>],
    assumed: &mut AssumedDates,
) -> Result<()> {
    let (mut graph, recipes) = resolve::graph(session, mkfile, goals, assumed)?;
    if options.debug.contains(&b'g') {
        debug::describe_graph(&graph)?;
    }
    if goals.len() > 1 {
        let prerequisites = graph.goals.drain(..).map(Edge::from).collect();
        let all = Node::new(b"command line arguments", None);
        let all = Node { prerequisites, is_virtual: true, making: Making::Gathered, ..all };
        graph.goals.push(graph.nodes.push(all));
    }
    let graph = &graph;
    let tasks = Tasks::new(mkfile, graph, &recipes);
    let mut build = MkBuild {
        session,
        options,
        graph,
        tasks: &tasks,
        siblings: Siblings::default(),
        staleness: Staleness::new(session, mkfile, options, graph),
        assumed,
        was_spared: graph.per_node(false),
        has_run_any: false,
    };
    for (id, node) in graph.nodes.iter_enumerated() {
        if let Making::Recipe(recipe) = node.making
            && mkfile.rules.all[recipes[recipe.index()].rule].targets.len() > 1
        {
            build.siblings.add(recipe, id);
        }
    }
    let slots = mkfile.variables.number("NPROC").unwrap_or(1).max(1);
    scheduler::run(session, &mut build, graph, slots)?;
    if build.has_run_any {
        return Ok(());
    }
    print(&[b"mk: '", &graph.nodes[graph.goals[0]].name[..], b"' is up to date\n"].concat())
}

impl Make for MkBuild<'_> {
    type Job = MkJob;
    const LOOKS_AHEAD: bool = true;

    fn examine(&mut self, id: NodeId, frontier: &mut Frontier) -> Result<Option<MkJob>> {
        let node = &self.graph.nodes[id];
        if node.making == Making::Source && node.date.is_none() {
            return self.fail(&resolve::unknown(node)).map(|()| None);
        }
        let Some(newer) = self.staleness.newer(id)? else {
            frontier.finish(id);
            return Ok(None);
        };
        if self.spares(id, frontier)? || self.revives_prerequisites(id, &newer, frontier)? {
            return Ok(None);
        }
        match node.making {
            Making::Recipe(recipe) => {
                let job = MkJob { recipe, targets: vec![id], newer };
                self.with_other_targets(job, frontier).map(Some)
            }
            Making::Refused => {
                let rule = node.origin.iter().map(|origin| format!("\n\t{origin} has its rule"));
                let (name, rule) = (node.name.as_bstr(), String::from_iter(rule));
                tell(&format!("mk: no recipe to make '{name}'{rule}"));
                Err(Fault::reported())
            }
            _ => self.make_without_recipe(id, frontier).map(|()| None),
        }
    }

    fn advance(&mut self, job: &mut MkJob, turn: Turn) -> Result<Option<Pid>> {
        let Turn { slot, last, frontier } = turn;
        self.has_run_any = true;
        let tasks = self.tasks;
        let task = || tasks.task(job.recipe, &job.targets, &job.newer, slot);
        let nodes = job.targets.iter().map(|&target| &self.graph.nodes[target]);
        let doomed = nodes.filter(|node| node.is_deleted_on_failure && !node.is_virtual);
        let doomed: Vec<Vec<u8>> = doomed.map(|node| node.name.clone()).collect();
        match last {
            None if self.options.runs_recipes() => {
                return task().start(self.session, doomed).map(Some);
            }
            None if self.options.only_touches => {}
            None => print(&task().text())?,
            Some(status) if status.success() => {}
            Some(status) => {
                for name in &doomed {
                    let _ = fs::remove_file(path(name)).or_else(|_| fs::remove_dir(path(name)));
                }
                return self.fail(&task().failure(status, &doomed)).map(|()| None);
            }
        }
        for &target in &job.targets {
            let is_new = last.is_none() || self.graph.nodes[target].counts_as_updated;
            self.finish(target, is_new, frontier)?;
        }
        Ok(None)
    }
}

impl MkBuild<'_> {
    fn name(&self, node: NodeId) -> &[u8] {
        &self.graph.nodes[node].name
    }

    /// Under `-k`, mk's own status is 0 whatever has failed.
    fn fail(&self, message: &str) -> Result<()> {
        tell(&format!("mk: {message}"));
        if self.options.keeps_going { Ok(()) } else { Err(Fault::reported()) }
    }

    /// A line for `-e`.
    fn explain(&self, parts: &[&[u8]]) -> Result<()> {
        if self.options.explains { print(&[&parts.concat()[..], b"\n"].concat()) } else { Ok(()) }
    }

    /// A missing intermediate is spared until the walk comes from a parent that needs it.
    fn spares(&mut self, node: NodeId, frontier: &mut Frontier) -> Result<bool> {
        if self.options.makes_intermediates
            || self.was_spared[node]
            || !self.staleness.is_missing_intermediate(node)
        {
            return Ok(false);
        }
        let parents = &frontier.states[node].parents;
        let needy =
            parents.iter().position(|&(parent, _)| !self.staleness.can_do_without(parent, node));
        if parents.is_empty() || needy == Some(0) {
            return Ok(false);
        }
        let until = needy.map(|index| parents[index].1);
        self.was_spared[node] = true;
        frontier.spare(node, until);
        self.explain(&[b"pretending ", self.name(node), b" has time 0"]).map(|()| true)
    }

    fn revives_prerequisites(
        &self,
        node: NodeId,
        newer: &[NodeId],
        frontier: &mut Frontier,
    ) -> Result<bool> {
        let is_spared = |&other: &NodeId| frontier.states[other].stage == Stage::Spared;
        let spared: IndexSet<NodeId> = self.graph.nodes[node].needs().filter(is_spared).collect();
        if spared.is_empty() {
            return Ok(false);
        }
        let newest = newer.iter().rev().max_by_key(|&&other| self.staleness.dates[other]);
        let cause = self.name(*newest.unwrap_or(&node));
        for &other in &spared {
            frontier.revive(other, node);
            let (other, because) = (self.name(other), b" because of ");
            self.explain(&[b"unpretending ", other, because, self.name(node), because, cause])?;
        }
        Ok(true)
    }

    /// Adds the other targets of the rule that are out of date, unless they must wait.
    fn with_other_targets(&mut self, mut job: MkJob, frontier: &mut Frontier) -> Result<MkJob> {
        self.explain_making(job.targets[0], &job.newer)?;
        let mut taken = HashSet::from([job.targets[0]]);
        let mut previous: Option<NodeId> = None;
        while let Some(other) = self.siblings.take_next(job.recipe, previous, frontier) {
            previous = Some(other);
            if !matches!(frontier.states[other].stage, Stage::Waiting | Stage::Spared) {
                continue;
            }
            if let Some(blocker) = self.staleness.blocker_of(other, &taken, frontier) {
                self.siblings.reconsider_after(blocker, job.recipe, other);
            } else if let Some(newer) = self.staleness.newer(other)? {
                self.explain_making(other, &newer)?;
                frontier.set_stage(other, Stage::Taken);
                taken.insert(other);
                job.targets.push(other);
                job.newer.extend(newer);
            }
        }
        Ok(job)
    }

    fn explain_making(&self, target: NodeId, newer: &[NodeId]) -> Result<()> {
        for &other in newer.iter().filter(|_| self.options.explains) {
            self.explain(&[&self.staleness.dated(target), b" < ", &self.staleness.dated(other)])?;
        }
        if self.graph.nodes[target].prerequisites.is_empty() {
            self.explain(&[self.name(target), b" has no prerequisites"])?;
        }
        if self.options.debug.contains(&b'e') {
            print(&[b"firing up job for target ", self.name(target), b"\n"].concat())?;
        }
        Ok(())
    }

    fn make_without_recipe(&mut self, id: NodeId, frontier: &mut Frontier) -> Result<()> {
        let is_touched = self.graph.nodes[id].making == Making::Touched;
        if is_touched && self.options.runs_recipes() {
            self.session.dates.touch(self.name(id))?;
        }
        self.has_run_any |= is_touched;
        // A member that its archive lacks stays missing, which outdates the archive.
        let is_lost_member = self.staleness.is_lost_member(id);
        self.finish(id, is_touched, frontier)?;
        if is_lost_member {
            self.staleness.dates[id] = None;
        }
        Ok(())
    }

    /// `is_new` if it counts as made just now, whatever its file says.
    fn finish(&mut self, id: NodeId, is_new: bool, frontier: &mut Frontier) -> Result<()> {
        let node = &self.graph.nodes[id];
        if is_new {
            self.staleness.take_as_new(id)
        } else {
            self.staleness.look_again(id)
        }
        if self.options.only_touches && node.is_virtual {
            self.explain(&[b"no touch of virtual '", &node.name, b"'"])?;
        } else if self.options.only_touches {
            print(&[b"touch(", &node.name[..], b")\n"].concat())?;
            if !self.options.only_prints {
                self.session.dates.touch(&node.name)?;
            }
        }
        if is_new || node.prerequisites.is_empty() && mtime_of(&node.name).is_none() {
            self.assumed.insert(node.name.clone(), self.staleness.dates[id]);
        }
        frontier.finish(id);
        Ok(())
    }
}
