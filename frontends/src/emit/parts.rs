//! Orders the rules so that each is written once, and yet each goal takes them in its own order.
//!
//! MAM cannot jump. So the rules are cut into parts, and a goal passes over the file as often as
//! its order goes backwards. Sources have no order, and stand wherever they are needed.
//!
//! A span is the rules nested in one rule. A stretch is rules that a goal takes one after another,
//! and a run is the same, counted in parts.

use std::ops::Range;

use crate::graph::{Graph, Making, NodeId, PerNode};

/// Well within MAM's limit, and the stack of any implementation.
const DEEPEST_NESTING: usize = 100;

/// Runs of parts, by their indices, in the order of the file.
pub type Pass = Vec<Range<usize>>;

pub struct Parts {
    /// The outermost rules of each part. Its others are nested in those.
    pub rules: Vec<Vec<NodeId>>,
    /// For each goal.
    pub passes: Vec<Vec<Pass>>,
    /// The sources that more than one part needs.
    pub is_shared: PerNode<bool>,
}

/// The rules in the order in which a walk finishes with them.
struct RuleOrder<'a> {
    graph: &'a Graph,
    is_rule: &'a PerNode<bool>,
    order: Vec<NodeId>,
    /// For each rule, the part of `order` that was added while it was visited. It is the last there.
    spans: PerNode<Option<Range<usize>>>,
    /// Where in `order` a part must begin.
    cuts: Vec<usize>,
}

impl<'a> RuleOrder<'a> {
    fn from(graph: &'a Graph, is_rule: &'a PerNode<bool>, goals: &[NodeId]) -> RuleOrder<'a> {
        let spans = graph.per_node(None);
        let mut walk = RuleOrder { graph, is_rule, order: Vec::new(), spans, cuts: Vec::new() };
        goals.iter().for_each(|&goal| _ = walk.visit(goal));
        walk
    }

    /// Returns how many blocks are nested there.
    fn visit(&mut self, node: NodeId) -> usize {
        if !self.is_rule[node] || self.spans[node].is_some() {
            return 0;
        }
        let start = self.order.len();
        let depth =
            1 + self.graph.nodes[node].needs().map(|other| self.visit(other)).max().unwrap_or(0);
        self.order.push(node);
        self.spans[node] = Some(start..self.order.len());
        if depth < DEEPEST_NESTING {
            return depth;
        }
        // What needs this rule goes in a later part, where the nesting starts anew.
        self.cuts.push(self.order.len());
        0
    }

    fn span(&self, rule: NodeId) -> Range<usize> {
        self.spans[rule].clone().unwrap_or_default()
    }

    /// The stretches of `order` that `goal` takes, in its own order.
    fn stretches_for(&self, goal: NodeId) -> Vec<Range<usize>> {
        let mut stretches: Vec<Range<usize>> = Vec::new();
        for rule in RuleOrder::from(self.graph, self.is_rule, &[goal]).order {
            let end = self.span(rule).end;
            match stretches.last_mut() {
                Some(last) if last.end == end - 1 => last.end = end,
                _ => stretches.push(end - 1..end),
            }
        }
        stretches
    }

    fn outermost(&self, mut part: Range<usize>) -> Vec<NodeId> {
        let mut rules = Vec::new();
        while !part.is_empty() {
            let rule = self.order[part.end - 1];
            rules.push(rule);
            part.end = self.span(rule).start;
        }
        rules.reverse();
        rules
    }
}

impl Parts {
    pub fn of(graph: &Graph) -> Parts {
        let mut is_rule: PerNode<bool> =
            graph.nodes.iter().map(|node| node.making != Making::Source).collect();
        graph.goals.iter().for_each(|&goal| is_rule[goal] = true);
        let mut is_needed = graph.per_node(false);
        graph.nodes.iter().flat_map(|node| node.needs()).for_each(|node| is_needed[node] = true);
        // A goal that lies within another is written there, which keeps the passes few.
        let outer: Vec<NodeId> =
            graph.goals.iter().copied().filter(|&goal| !is_needed[goal]).collect();
        let walk = RuleOrder::from(graph, &is_rule, &outer);

        let stretches: Vec<Vec<Range<usize>>> =
            graph.goals.iter().map(|&goal| walk.stretches_for(goal)).collect();
        let ends = stretches.iter().flatten().flat_map(|stretch| [stretch.start, stretch.end]);
        let mut cuts: Vec<usize> = ends.chain(walk.cuts.iter().copied()).collect();
        cuts.sort_unstable();
        cuts.dedup();
        let part_at = |position: usize| cuts.partition_point(|&cut| cut <= position) - 1;
        let passes = stretches.iter().map(|stretches| {
            let runs: Pass =
                stretches.iter().map(|one| part_at(one.start)..part_at(one.end)).collect();
            runs.chunk_by(|run, next| run.end <= next.start).map(<[_]>::to_vec).collect()
        });

        let (mut first_part, mut is_shared) = (graph.per_node(None), graph.per_node(false));
        for (position, &rule) in walk.order.iter().enumerate() {
            for source in graph.nodes[rule].needs().filter(|&other| !is_rule[other]) {
                let part = part_at(position);
                let first = *first_part[source].get_or_insert(part);
                is_shared[source] |= first != part;
            }
        }
        let rules = cuts.windows(2).map(|part| walk.outermost(part[0]..part[1])).collect();
        Parts { rules, passes: passes.collect(), is_shared }
    }
}
