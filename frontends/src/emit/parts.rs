//! Orders the rules of a Mamfile that may have several goals. Each rule is written only once,
//! although different goals may need to run the rules in different orders.
//!
//! MAM has no jump command. So the list of rules is cut into *parts*, and the Mamfile loops over
//! the parts. In each *pass* of the loop, a goal enables some of the parts. A goal needs another
//! pass whenever its next part lies earlier in the file. Sources have no action, so their order
//! does not matter, and they are written wherever they are needed.
//!
//! A *span* is a rule together with the rules nested in it. A *stretch* is a range of adjacent
//! rules that a goal runs one after another. A *run* is a stretch expressed as a range of parts.

use std::ops::Range;

use crate::graph::{Graph, Making, NodeId, PerNode};

/// The maximum depth of nested blocks. It is well within MAM's limit, and small enough for the
/// stack of any implementation.
const MAX_NESTING: usize = 100;

/// The Mamfile loops over its parts, which are groups of adjacent rules. A `Pass` lists the parts that
/// run in one iteration of that loop, as ranges of part indices in file order.
pub type Pass = Vec<Range<usize>>;

pub struct Parts {
    /// For each part (a group of adjacent rules in the Mamfile), the rules at its top level. The
    /// blocks of the part's other rules are nested inside these.
    pub rules: Vec<Vec<NodeId>>,
    /// For each goal, the iterations of the Mamfile's loop that build it. Each says which rules run in
    /// that iteration.
    pub passes: Vec<Vec<Pass>>,
    /// For each node, whether it is a source file that is needed in more than one part (group of
    /// adjacent rules) of the Mamfile.
    pub is_shared: PerNode<bool>,
}

/// The rules in the post-order of a depth-first walk from some goals.
struct RuleOrder<'a> {
    graph: &'a Graph,
    is_rule: &'a PerNode<bool>,
    order: Vec<NodeId>,
    /// For each rule, the range of `order` that holds the prerequisites that were first reached
    /// through this rule, followed by the rule itself.
    spans: PerNode<Option<Range<usize>>>,
    /// The positions in `order` at which the Mamfile must start a new group of top-level rules,
    /// because `make` blocks would otherwise nest deeper than `MAX_NESTING`.
    cuts: Vec<usize>,
}

impl<'a> RuleOrder<'a> {
    fn from(graph: &'a Graph, is_rule: &'a PerNode<bool>, goals: &[NodeId]) -> RuleOrder<'a> {
        let spans = graph.per_node(None);
        let mut walk = RuleOrder { graph, is_rule, order: Vec::new(), spans, cuts: Vec::new() };
        for &goal in goals {
            walk.visit(goal);
        }
        walk
    }

    /// Adds the unvisited prerequisites of `node` to `order`, and then `node` itself. Returns how
    /// deeply the `make` blocks of these rules nest, counting the block of `node`. Returns 0 if they
    /// add no nesting to the rule that depends on `node`.
    fn visit(&mut self, node: NodeId) -> usize {
        if !self.is_rule[node] || self.spans[node].is_some() {
            return 0;
        }
        let start = self.order.len();
        let depth =
            1 + self.graph.nodes[node].needs().map(|other| self.visit(other)).max().unwrap_or(0);
        self.order.push(node);
        self.spans[node] = Some(start..self.order.len());
        if depth < MAX_NESTING {
            return depth;
        }
        // The blocks have reached the nesting limit. So write this rule at the top level, ahead of its
        // dependents instead of inside them. Their depth then counts from zero again.
        self.cuts.push(self.order.len());
        0
    }

    fn span(&self, rule: NodeId) -> Range<usize> {
        self.spans[rule].clone().unwrap_or_default()
    }

    /// Returns the ranges of `order` that `goal` needs, in the order in which the goal runs them.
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

    /// Returns the rules in the range `part` of `order` that are not nested in another rule of the
    /// range.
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
        for &goal in &graph.goals {
            is_rule[goal] = true;
        }
        let mut is_needed = graph.per_node(false);
        for node in graph.nodes.iter().flat_map(|node| node.needs()) {
            is_needed[node] = true;
        }
        // Start the walk only from the goals that nothing depends on. If goal A depends on goal B,
        // then B's rule is written where A needs it, so that A's rules more often run in file order.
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

        let mut first_part = graph.per_node(None);
        let mut is_shared = graph.per_node(false);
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
