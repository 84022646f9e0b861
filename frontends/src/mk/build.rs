//! Builds goals with the scheduler, following mk's logic. Under `-n` it only prints the recipes,
//! and under `-t` it only touches the targets.
//!
//! Like the real mk, this module *spares* (skips) a missing intermediate file as long as the
//! targets that depend on the file are up to date. If one of those targets must be made after all,
//! the file is *revived* and made first. The output of `-e` calls this "pretending" and
//! "unpretending".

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
use super::resolve::{self, AssumedMtimes};
use super::siblings::Siblings;
use super::staleness::Staleness;
use crate::error::{Error, Result, print, print_to_stderr};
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
    assumed: &'a mut AssumedMtimes,
    /// Whether each target has already been spared, that is, skipped as a missing intermediate
    /// file. A target is spared at most once.
    was_spared: PerNode<bool>,
    has_run_any: bool,
}

/// One run of a recipe.
pub struct MkJob {
    recipe: RecipeId,
    targets: Vec<NodeId>,
    /// The prerequisites that make the targets out of date.
    newer: Vec<NodeId>,
}

/// Makes `goals`. Later goals need some mtimes that the file system does not show, such as those of
/// targets that `-n` has only pretended to make. This function adds those mtimes to `assumed`.
pub fn make(
    session: &Session,
    mkfile: &Mkfile,
    options: &Options,
    goals: &[Vec<u8>],
    assumed: &mut AssumedMtimes,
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
        if node.making == Making::Source && node.mtime.is_none() {
            return self.fail(&resolve::missing_source_message(node)).map(|()| None);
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
                let rule = String::from_iter(rule);
                let name = node.name.as_bstr();
                print_to_stderr(&format!("mk: no recipe to make '{name}'{rule}"));
                Err(Error::reported())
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
        let delete_on_failure = nodes.filter(|node| node.is_deleted_on_failure && !node.is_virtual);
        let delete_on_failure: Vec<Vec<u8>> =
            delete_on_failure.map(|node| node.name.clone()).collect();
        match last {
            None if self.options.runs_recipes() => {
                return task().start(self.session, delete_on_failure).map(Some);
            }
            None if self.options.only_touches => {}
            None => print(&task().text())?,
            Some(status) if status.success() => {}
            Some(status) => {
                for name in &delete_on_failure {
                    let _ = fs::remove_file(path(name)).or_else(|_| fs::remove_dir(path(name)));
                }
                return self.fail(&task().failure(status, &delete_on_failure)).map(|()| None);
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

    /// Reports a failure, and stops the build unless `-k` was given. Under `-k`, mk exits with
    /// status 0 even after a failure.
    fn fail(&self, message: &str) -> Result<()> {
        print_to_stderr(&format!("mk: {message}"));
        if self.options.keeps_going { Ok(()) } else { Err(Error::reported()) }
    }

    /// Prints `parts` as one line, if `-e` was given.
    fn explain(&self, parts: &[&[u8]]) -> Result<()> {
        if self.options.explains { print(&[&parts.concat()[..], b"\n"].concat()) } else { Ok(()) }
    }

    /// Skips `node` for now if it is a missing intermediate file that the first target to depend on it
    /// can do without. Returns true if it was skipped. If a later target does need the file, `node` is
    /// examined again when the depth-first walk reaches it from that target.
    fn spares(&mut self, node: NodeId, frontier: &mut Frontier) -> Result<bool> {
        if self.options.makes_intermediates
            || self.was_spared[node]
            || !self.staleness.is_missing_intermediate(node)
        {
            return Ok(false);
        }
        let parents = &frontier.states[node].parents;
        let first_in_need =
            parents.iter().position(|&(parent, _)| !self.staleness.can_do_without(parent, node));
        if parents.is_empty() || first_in_need == Some(0) {
            return Ok(false);
        }
        let until = first_in_need.map(|index| parents[index].1);
        self.was_spared[node] = true;
        frontier.spare(node, until);
        self.explain(&[b"pretending ", self.name(node), b" has time 0"]).map(|()| true)
    }

    /// `node` is out of date, so any prerequisites that were spared (skipped) must be made after
    /// all. This function queues them. It returns true if there were any, in which case `node` must
    /// wait for them.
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
        let newest = newer.iter().rev().max_by_key(|&&other| self.staleness.mtimes[other]);
        let cause = self.name(*newest.unwrap_or(&node));
        for &other in &spared {
            frontier.revive(other, node);
            let other = self.name(other);
            let because = b" because of ";
            self.explain(&[b"unpretending ", other, because, self.name(node), because, cause])?;
        }
        Ok(true)
    }

    /// Adds to `job` the other out-of-date targets of the same rule, except those whose
    /// prerequisites have yet to be made.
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
        if self.options.explains {
            let target = self.staleness.name_and_mtime(target);
            for &other in newer {
                self.explain(&[&target, b" < ", &self.staleness.name_and_mtime(other)])?;
            }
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
            self.session.mtimes.touch(self.name(id))?;
        }
        self.has_run_any |= is_touched;
        // An archive member, such as `lib.a(x.o)`, may be missing from its archive. Leave such a
        // member without an mtime, so that the archive counts as out of date.
        let is_missing_member = self.staleness.is_missing_member(id);
        self.finish(id, is_touched, frontier)?;
        if is_missing_member {
            self.staleness.mtimes[id] = None;
        }
        Ok(())
    }

    /// Marks the target `id` as made, and updates its mtime. If `is_new` is true, the target counts
    /// as made just now, regardless of the mtime of its file.
    fn finish(&mut self, id: NodeId, is_new: bool, frontier: &mut Frontier) -> Result<()> {
        let node = &self.graph.nodes[id];
        if is_new {
            self.staleness.mark_as_new(id)
        } else {
            self.staleness.refresh_mtime(id)
        }
        if self.options.only_touches && node.is_virtual {
            self.explain(&[b"no touch of virtual '", &node.name, b"'"])?;
        } else if self.options.only_touches {
            print(&[b"touch(", &node.name[..], b")\n"].concat())?;
            if !self.options.only_prints {
                self.session.mtimes.touch(&node.name)?;
            }
        }
        if is_new || (node.prerequisites.is_empty() && mtime_of(&node.name).is_none()) {
            self.assumed.insert(node.name.clone(), self.staleness.mtimes[id]);
        }
        frontier.finish(id);
        Ok(())
    }
}
