//! Which targets are ready to be examined, and in which order.
//!
//! Makefiles rely on the order of a depth-first walk from the goals, and mk repeats that walk until
//! all is made. Here the graph is walked once, to rank its nodes. What is ready is then taken by
//! rank, round and round.

use std::collections::{BTreeMap, VecDeque};

use crate::graph::{Graph, NodeId, PerNode};

/// A moment of the walk. They are even, so that there is room between two.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(usize);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Waiting,
    /// It has been examined, and is being made or has failed.
    Taken,
    /// What needs it goes on without it, but it may be revived.
    Spared,
    Finished,
}

#[derive(Clone, Default)]
pub struct NodeState {
    pub stage: Stage,
    /// By rank: each with the moment at which the walk comes from there.
    pub parents: Vec<(NodeId, Rank)>,
    /// How many of its prerequisites are neither finished nor spared.
    pending: usize,
    rank: Rank,
}

#[derive(Default)]
pub struct Frontier {
    pub states: PerNode<NodeState>,
    visits: BTreeMap<Rank, NodeId>,
    /// They go before any visit.
    revived: VecDeque<NodeId>,
    now: Rank,
    /// The nodes whose stages were set, since whoever wants to know has last emptied this.
    pub changed: Vec<NodeId>,
}

impl Frontier {
    pub fn new(graph: &Graph) -> Frontier {
        let mut frontier =
            Frontier { states: graph.per_node(NodeState::default()), ..Self::default() };
        graph.goals.iter().for_each(|&goal| frontier.rank_from(graph, goal));
        Frontier { now: Rank(0), ..frontier }
    }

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
        self.visits.extend((self.states[node].pending == 0).then_some((self.now, node)));
    }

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

    /// This round does not come back to the present node.
    pub fn move_on(&mut self) {
        self.now.0 |= 1;
    }

    pub fn finish(&mut self, node: NodeId) {
        self.set_stage(node, Stage::Finished);
    }

    /// It is examined again at `until`, if that is given.
    pub fn spare(&mut self, node: NodeId, until: Option<Rank>) {
        self.set_stage(node, Stage::Spared);
        self.visits.extend(until.map(|rank| (rank, node)));
    }

    /// The spared `node` is examined now, and `parent` again when that has ended.
    pub fn revive(&mut self, node: NodeId, parent: NodeId) {
        self.set_stage(parent, Stage::Waiting);
        self.set_stage(node, Stage::Waiting);
        self.revived.push_back(node);
    }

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
            self.visits.extend((state.pending == 0).then_some((state.rank, parent)));
        }
    }
}
