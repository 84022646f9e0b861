//! Tests in the shell, for where MAM's ages cannot tell whether a target is out of date.
//!
//! In MAM a target passes on the ages of its prerequisites, even if its recipe has left it alone.
//! So an action that is due for a made file looks again before it runs its recipe.

use std::cell::Cell;
use std::collections::HashSet;

use super::Action;
use super::phrase::{Phrase, Root};
use super::readings::Readings;
use crate::graph::{Edge, Graph, Making, Node, NodeId, PerNode};

/// What a prerequisite counts as if its recipe leaves no file.
#[derive(PartialEq, Eq)]
pub enum Missing {
    IsOld,
    IsNew,
}

/// MAM's age of a node, against the date that its own make gives it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Accuracy {
    Exact,
    MayBeNewer,
    /// No Mamfile can name the file.
    Unknown,
}

pub struct Guards<'a> {
    graph: &'a Graph,
    roots: &'a [Root],
    missing: fn(&Node) -> Missing,
    accuracy: PerNode<Accuracy>,
    /// How many more nodes the tests may list from behind virtual ones. It keeps the Mamfile linear.
    budget: Cell<usize>,
}

impl<'a> Guards<'a> {
    pub fn new(graph: &'a Graph, roots: &'a [Root], missing: fn(&Node) -> Missing) -> Guards<'a> {
        let mut accuracy: PerNode<Accuracy> = PerNode::new();
        for node in &graph.nodes {
            accuracy.push(if has_no_date(node) {
                node.needs().map(|other| accuracy[other]).max().unwrap_or(Accuracy::Exact)
            } else if !Phrase::of(&node.name).rooted(roots).is_spellable() {
                Accuracy::Unknown
            } else if node.prerequisites.is_empty() {
                Accuracy::Exact
            } else {
                Accuracy::MayBeNewer
            });
        }
        let edges: usize = graph.nodes.iter().map(|node| node.prerequisites.len()).sum();
        Guards { graph, roots, missing, accuracy, budget: Cell::new(1000 + 4 * edges) }
    }

    pub fn word(&self, text: &[u8]) -> Vec<u8> {
        Phrase::of(text).rooted(self.roots).word()
    }

    /// It ends the action if `target` is up to date. `mistrusts_ages` has it tested in every build.
    pub fn start_of_action(
        &self,
        target: NodeId,
        mistrusts_ages: bool,
        readings: &mut Readings,
    ) -> Action {
        let node = &self.graph.nodes[target];
        let worst = node.needs().map(|other| self.accuracy[other]).max();
        let is_always_run = mistrusts_ages
            || worst.max(Some(self.accuracy[target])) == Some(Accuracy::Unknown)
            || node.prerequisites.iter().any(|edge| edge.comparison.is_some());
        let is_always_due = node.is_virtual && !node.goes_only_by_programs;
        if is_always_due || !is_always_run && worst <= Some(Accuracy::Exact) {
            return Action::default();
        }
        let test = self.is_stale(&self.word(&node.name), node, &node.prerequisites, readings);
        let code = [&test[..], b" || exit 0\n"].concat();
        Action { code, is_always_run: is_always_run && !node.is_virtual }
    }

    /// Code that succeeds if the file of the shell word `target` is missing, or one of `edges`, which
    /// are those of `node`, outdates it.
    pub fn is_stale(
        &self,
        target: &[u8],
        node: &Node,
        edges: &[Edge],
        readings: &mut Readings,
    ) -> Vec<u8> {
        let dated = edges.iter().filter(|edge| edge.comparison.is_none()).map(|edge| edge.node);
        let Some(files) = self.files_behind(dated.collect()) else {
            let warning = "too many files lie behind virtual prerequisites, so this recipe may run needlessly";
            node.origin.iter().for_each(|origin| readings.warn(origin, warning));
            return b":".to_vec();
        };
        let (counted, others): (Vec<&Node>, Vec<&Node>) =
            files.into_iter().partition(|file| (self.missing)(file) == Missing::IsNew);
        // The empty word parts the two kinds.
        let names = others.iter().map(|file| self.word(&file.name));
        let names = names.chain((!counted.is_empty()).then(|| b"''".to_vec()));
        let names = names.chain(counted.iter().map(|file| self.word(&file.name)));
        let mut code = if node.goes_only_by_programs {
            b"mamfrom_is_given -F".to_vec()
        } else {
            folded([b"mamfrom_is_stale".to_vec(), target.to_vec()].into_iter().chain(names))
        };
        for comparison in edges.iter().filter_map(|edge| edge.comparison.as_deref()) {
            let [shell @ .., program] = comparison else { continue };
            let words = shell.iter().map(Vec::as_slice).chain([&b"-c"[..], program]);
            code.extend([b" ||\n! ", &folded(words.map(|word| self.word(word)))[..]].concat());
        }
        code
    }

    /// Looks through the nodes that have no date of their own. None if the budget is spent.
    fn files_behind(&self, mut nodes: Vec<NodeId>) -> Option<Vec<&'a Node>> {
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        nodes.reverse();
        while let Some(id) = nodes.pop() {
            let node = &self.graph.nodes[id];
            if !seen.insert(id) {
                continue;
            }
            if has_no_date(node) {
                self.budget.set(self.budget.get().checked_sub(node.prerequisites.len())?);
                nodes.extend(node.needs());
            } else {
                files.push(node);
            }
        }
        Some(files)
    }
}

fn has_no_date(node: &Node) -> bool {
    node.is_virtual || node.making == Making::Gathered
}

/// One command, in lines that a Mamfile can carry.
pub fn folded(words: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let (mut code, mut line_start) = (Vec::new(), 0);
    for word in words {
        if code.len() - line_start > 100 {
            code.extend(b" \\\n");
            line_start = code.len();
        } else if !code.is_empty() {
            code.push(b' ');
        }
        code.extend(word);
    }
    code
}
