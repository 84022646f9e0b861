//! What mk takes to be out of date, and which missing intermediates it spares.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mamake_common::mtime::{Mtime, is_older, mtime_of};

use super::options::Options;
use super::reader::Mkfile;
use crate::fault::{Result, print};
use crate::frontier::{Frontier, Stage};
use crate::graph::{Edge, Graph, Making, NodeId, PerNode, member_of};
use crate::source::World;

pub struct Staleness<'a> {
    world: &'a dyn World,
    mkfile: &'a Mkfile,
    options: &'a Options,
    graph: &'a Graph,
    /// As in mk, a file is looked at again only after its own recipe.
    pub dates: PerNode<Mtime>,
    /// The latest date that `now` has given.
    clock: SystemTime,
}

impl<'a> Staleness<'a> {
    pub fn new(
        world: &'a dyn World,
        mkfile: &'a Mkfile,
        options: &'a Options,
        graph: &'a Graph,
    ) -> Staleness<'a> {
        let dates = graph.nodes.iter().map(|node| node.date).collect();
        Staleness { world, mkfile, options, graph, dates, clock: UNIX_EPOCH }
    }

    /// None if `target` is up to date. Otherwise the prerequisites that outdate it, if any.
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
            newer.extend(outdates.then_some(*node));
        }
        let lacks_file =
            self.dates[target].is_none() && !self.graph.nodes[target].goes_only_by_programs;
        let is_stale = is_forced || lacks_file || !newer.is_empty();
        Ok(is_stale.then_some(newer))
    }

    fn outdates(&self, prerequisite: NodeId, target: NodeId) -> bool {
        self.dates[target].is_none()
            || is_older(self.dates[target], self.dates[prerequisite])
            || self.is_lost_member(prerequisite)
    }

    pub fn is_lost_member(&self, node: NodeId) -> bool {
        self.dates[node].is_none() && member_of(&self.graph.nodes[node].name).is_some()
    }

    /// Its newest prerequisite would stand in for it, so that must go by its date and not by P.
    pub fn is_missing_intermediate(&self, node: NodeId) -> bool {
        let edges = self.graph.nodes[node].prerequisites.iter();
        let newest = edges.rev().max_by_key(|edge| self.dates[edge.node]);
        let goes_by_date = newest.is_some_and(|edge| edge.comparison.is_none());
        self.dates[node].is_none() && goes_by_date && !self.is_lost_member(node)
    }

    /// Whether `parent` is newer than all that the missing `node` would be made from.
    pub fn can_do_without(&self, parent: NodeId, node: NodeId) -> bool {
        !self.graph.nodes[node].needs().any(|other| self.outdates(other, parent))
    }

    /// A node that must still be made before `target` can be, other than `targets`.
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
                let is_missing = self.dates[id].is_none();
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

    /// After its recipe. A target without a file takes the date of its newest prerequisite.
    pub fn look_again(&mut self, target: NodeId) {
        let node = &self.graph.nodes[target];
        let own = if node.is_virtual { None } else { mtime_of(&node.name) };
        let dates = node.needs().map(|other| self.dates[other]);
        self.dates[target] = own.or_else(|| dates.max().flatten()).or(Some(UNIX_EPOCH));
    }

    pub fn take_as_new(&mut self, target: NodeId) {
        self.clock = SystemTime::now().max(self.clock + Duration::from_nanos(1));
        self.dates[target] = Some(self.clock);
    }

    /// As `-e` shows it: the name, and the date in seconds.
    pub fn dated(&self, node: NodeId) -> Vec<u8> {
        [&self.graph.nodes[node].name[..], format!("({})", seconds(self.dates[node])).as_bytes()]
            .concat()
    }
}

pub fn seconds(date: Mtime) -> u64 {
    date.and_then(|date| date.duration_since(UNIX_EPOCH).ok()).unwrap_or_default().as_secs()
}
