//! Decides which targets mk considers out of date, and which missing intermediate files it can
//! skip.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mamake_common::mtime::{Mtime, is_older, mtime_of};

use super::options::Options;
use super::reader::Mkfile;
use crate::error::{Result, print};
use crate::frontier::{Frontier, Stage};
use crate::graph::{Edge, Graph, Making, NodeId, PerNode, member_of};
use crate::source::World;

pub struct Staleness<'a> {
    world: &'a dyn World,
    mkfile: &'a Mkfile,
    options: &'a Options,
    graph: &'a Graph,
    /// The mtime of each node. As in the real mk, a file's mtime is read again only after the
    /// file's own recipe has run.
    pub mtimes: PerNode<Mtime>,
    /// The last mtime that `mark_as_new` has assigned. Each new one is strictly later.
    clock: SystemTime,
}

impl<'a> Staleness<'a> {
    pub fn new(
        world: &'a dyn World,
        mkfile: &'a Mkfile,
        options: &'a Options,
        graph: &'a Graph,
    ) -> Staleness<'a> {
        let mtimes = graph.nodes.iter().map(|node| node.mtime).collect();
        Staleness { world, mkfile, options, graph, mtimes, clock: UNIX_EPOCH }
    }

    /// Returns `None` if `target` is up to date. Otherwise it returns the prerequisites that make the
    /// target out of date. That list can be empty, for example under `-a`, which remakes everything.
    pub fn newer(&self, target: NodeId) -> Result<Option<Vec<NodeId>>> {
        let is_forced =
            self.options.remakes_all && self.graph.nodes[target].making != Making::Source;
        let mut newer = Vec::new();
        for Edge { node, comparison } in &self.graph.nodes[target].prerequisites {
            let outdates = match comparison.as_deref() {
                Some([shell @ .., code]) => {
                    let output = self.mkfile.variables.output_of(self.world, shell, code)?;
                    print(&output.text)?;
                    !output.has_succeeded
                }
                _ => self.outdates(*node, target),
            };
            if outdates {
                newer.push(*node);
            }
        }
        let lacks_file =
            self.mtimes[target].is_none() && !self.graph.nodes[target].is_compared_only_by_programs;
        let is_stale = is_forced || lacks_file || !newer.is_empty();
        Ok(if is_stale { Some(newer) } else { None })
    }

    fn outdates(&self, prerequisite: NodeId, target: NodeId) -> bool {
        self.mtimes[target].is_none()
            || is_older(self.mtimes[target], self.mtimes[prerequisite])
            || self.is_missing_member(prerequisite)
    }

    /// Returns whether `node` is an archive member that is missing from its archive.
    pub fn is_missing_member(&self, node: NodeId) -> bool {
        self.mtimes[node].is_none() && member_of(&self.graph.nodes[node].name).is_some()
    }

    /// Returns whether `node` is a missing intermediate file that mk may leave unmade. The targets that
    /// depend on it are then compared with its newest prerequisite instead. That works only if this
    /// prerequisite is compared by mtime, and not by a program (mk's attribute P).
    pub fn is_missing_intermediate(&self, node: NodeId) -> bool {
        let edges = self.graph.nodes[node].prerequisites.iter();
        let newest = edges.rev().max_by_key(|edge| self.mtimes[edge.node]);
        let is_compared_by_mtime = newest.is_some_and(|edge| edge.comparison.is_none());
        self.mtimes[node].is_none() && is_compared_by_mtime && !self.is_missing_member(node)
    }

    /// Returns whether the missing file `node` can stay missing as far as its dependent `parent` is
    /// concerned. That is so if no prerequisite of `node` makes `parent` out of date.
    pub fn can_do_without(&self, parent: NodeId, node: NodeId) -> bool {
        !self.graph.nodes[node].needs().any(|other| self.outdates(other, parent))
    }

    /// Returns a direct or indirect prerequisite of `target` that has yet to be made, if there is one.
    /// The caller wants to make `target` together with `targets`, in one run of their shared recipe. So
    /// prerequisites that are in `targets` do not count.
    pub fn blocker_of(
        &self,
        target: NodeId,
        targets: &HashSet<NodeId>,
        frontier: &Frontier,
    ) -> Option<NodeId> {
        let mut below: Vec<NodeId> = self.graph.nodes[target].needs().collect();
        let mut seen = HashSet::new();
        while let Some(id) = below.pop() {
            let node = &self.graph.nodes[id];
            let is_stale = || {
                let is_missing = self.mtimes[id].is_none();
                self.options.remakes_all && node.making != Making::Source
                    || is_missing
                    || node.needs().any(|other| self.outdates(other, id))
            };
            match frontier.states[id].stage {
                _ if targets.contains(&id) || !seen.insert(id) => {}
                Stage::Finished => {}
                Stage::Waiting if node.making == Making::Gathered || !is_stale() => {
                    below.extend(node.needs())
                }
                _ => return Some(id),
            }
        }
        None
    }

    /// Reads the mtime of `target` again after it has been made. A target without a file takes the
    /// mtime of its newest prerequisite.
    pub fn refresh_mtime(&mut self, target: NodeId) {
        let node = &self.graph.nodes[target];
        let own = if node.is_virtual { None } else { mtime_of(&node.name) };
        let mtimes = node.needs().map(|other| self.mtimes[other]);
        self.mtimes[target] = own.or_else(|| mtimes.max().flatten()).or(Some(UNIX_EPOCH));
    }

    /// Treats `target` as if it had been modified just now, without touching its file.
    pub fn mark_as_new(&mut self, target: NodeId) {
        self.clock = SystemTime::now().max(self.clock + Duration::from_nanos(1));
        self.mtimes[target] = Some(self.clock);
    }

    /// Formats `node` for the output of `-e`: its name, and its mtime in seconds in parentheses.
    pub fn name_and_mtime(&self, node: NodeId) -> Vec<u8> {
        [&self.graph.nodes[node].name[..], format!("({})", seconds(self.mtimes[node])).as_bytes()]
            .concat()
    }
}

pub fn seconds(mtime: Mtime) -> u64 {
    mtime.and_then(|mtime| mtime.duration_since(UNIX_EPOCH).ok()).unwrap_or_default().as_secs()
}
