//! The frontier tracks which targets are ready to be examined, and decides their order. To examine
//! a target is to decide whether it is out of date.
//!
//! Makefiles rely on the order of a depth-first walk from the goals, and the real mk repeats that
//! walk until everything is made. We get the same order from a single walk, which gives each node a
//! rank. Ready nodes are then taken in rounds: a round takes them by increasing rank, and the next
//! round starts again from the lowest rank.

use std::collections::{BTreeMap, VecDeque};

use crate::graph::{Graph, NodeId, PerNode};

/// A position in the depth-first walk of the dependency graph. The walk assigns only even numbers.
/// That leaves the odd numbers for `Frontier::move_on`, which needs a position between two nodes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(usize);

/// How far the build of one node has progressed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// The node has yet to be examined.
    #[default]
    Waiting,
    /// The node has been examined, and is being made or has failed.
    Taken,
    /// The node is a missing intermediate file that mk has skipped for now. Its parents do not wait
    /// for it. If a parent turns out to need the file, the node is revived: it is queued again and
    /// made.
    Spared,
    /// The node was up to date, or has been made.
    Finished,
}

#[derive(Clone, Default)]
pub struct NodeState {
    pub stage: Stage,
    /// The parents, which are the nodes that depend on this one, in the order in which the depth-first
    /// walk reaches this node from them. Each `Rank` is the position of that step in the walk.
    pub parents: Vec<(NodeId, Rank)>,
    /// The number of prerequisites that this node still waits for. A prerequisite stops counting when
    /// it is `Stage::Finished` or `Stage::Spared`.
    pending: usize,
    rank: Rank,
}

#[derive(Default)]
pub struct Frontier {
    pub states: PerNode<NodeState>,
    /// The nodes that may be ready. Each key is the node's rank, which is the position in the
    /// depth-first walk at which the node is visited.
    visits: BTreeMap<Rank, NodeId>,
    /// The missing intermediate files that mk skipped at first, but that a dependent target needs
    /// after all. They are examined before any node in `visits`.
    revived: VecDeque<NodeId>,
    /// The current position in the depth-first order. The next node is the first one in `visits` at or
    /// after this position. If there is none, the search wraps around to the start.
    now: Rank,
    /// The nodes that `set_stage` has been called for. The mk front end empties this list when it
    /// looks for further targets that one run of a recipe can make. The list tells it which to check
    /// again.
    pub changed: Vec<NodeId>,
}

impl Frontier {
    pub fn new(graph: &Graph) -> Frontier {
        let mut frontier =
            Frontier { states: graph.per_node(NodeState::default()), ..Self::default() };
        for &goal in &graph.goals {
            frontier.rank_from(graph, goal);
        }
        Frontier { now: Rank(0), ..frontier }
    }

    /// Numbers `node` and everything that it depends on in depth-first order, prerequisites first.
    fn rank_from(&mut self, graph: &Graph, node: NodeId) {
        if self.states[node].rank != Rank(0) {
            return;
        }
        for other in graph.nodes[node].needs() {
            self.rank_from(graph, other);
            self.now.0 += 2;
            self.states[other].parents.push((node, self.now));
            self.states[node].pending += 1;
        }
        self.now.0 += 2;
        self.states[node].rank = self.now;
        if self.states[node].pending == 0 {
            self.visits.insert(self.now, node);
        }
    }

    /// Returns the next node that waits for no prerequisite, and marks it as `Stage::Taken`.
    pub fn next_ready(&mut self) -> Option<NodeId> {
        loop {
            let node = self.revived.pop_front().or_else(|| self.next_visit())?;
            if let NodeState { stage: Stage::Waiting | Stage::Spared, pending: 0, .. } =
                self.states[node]
            {
                self.set_stage(node, Stage::Taken);
                return Some(node);
            }
        }
    }

    fn next_visit(&mut self) -> Option<NodeId> {
        let next = self.visits.range(self.now..).next().or(self.visits.first_key_value());
        self.now = next.map_or(Rank(0), |(&rank, _)| rank);
        self.visits.remove(&self.now)
    }

    /// Advances the position in the depth-first order to just after the current node. If that node is
    /// queued again, it then comes after all the queued nodes that follow it in that order.
    pub fn move_on(&mut self) {
        self.now.0 |= 1;
    }

    pub fn finish(&mut self, node: NodeId) {
        self.set_stage(node, Stage::Finished);
    }

    /// Marks the missing intermediate file `node` as skipped for now. If `until` is given, the node is
    /// examined again at that position in the depth-first order.
    pub fn spare(&mut self, node: NodeId, until: Option<Rank>) {
        self.set_stage(node, Stage::Spared);
        if let Some(rank) = until {
            self.visits.insert(rank, node);
        }
    }

    /// Queues `node`, which was spared (skipped), to be examined at once. `parent` waits for
    /// `node`, and is then examined again.
    pub fn revive(&mut self, node: NodeId, parent: NodeId) {
        self.set_stage(parent, Stage::Waiting);
        self.set_stage(node, Stage::Waiting);
        self.revived.push_back(node);
    }

    /// Records that `node` is now waiting, taken, spared or finished. Also updates how many
    /// prerequisites each of its dependents still waits for.
    pub fn set_stage(&mut self, node: NodeId, stage: Stage) {
        let has_ended = |stage: Stage| matches!(stage, Stage::Spared | Stage::Finished);
        let before = std::mem::replace(&mut self.states[node].stage, stage);
        self.changed.push(node);
        if has_ended(before) == has_ended(stage) {
            return;
        }
        for (parent, _) in self.states[node].parents.clone() {
            let state = &mut self.states[parent];
            state.pending = if has_ended(stage) { state.pending - 1 } else { state.pending + 1 };
            if state.pending == 0 {
                self.visits.insert(state.rank, parent);
            }
        }
    }
}
