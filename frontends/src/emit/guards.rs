//! Guards are shell tests at the start of an action. They decide whether a target is out of date in
//! the cases where MAM's own comparison of mtimes would differ from the original make's.
//!
//! In MAM, a target passes the mtimes of its prerequisites on to its dependents, even if its recipe
//! did not change the file. MAM can therefore run an action that the original make would skip. So
//! an action that depends on a generated file compares the real mtimes before it runs its recipe.

use std::cell::Cell;
use std::collections::HashSet;

use super::Action;
use super::phrase::{Phrase, Root};
use super::readings::Readings;
use crate::graph::{Edge, Graph, Making, Node, NodeId, PerNode};

/// How a guard treats a prerequisite whose file does not exist.
#[derive(PartialEq, Eq)]
pub enum Missing {
    /// The missing prerequisite does not make the target out of date.
    IsOld,
    /// The missing prerequisite makes the target out of date.
    IsNew,
}

/// How the mtime that MAM uses for a node compares with the mtime that the original make uses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Accuracy {
    Exact,
    MayBeNewer,
    /// MAM does not know the mtime, because the file's name cannot be written in a Mamfile.
    Unknown,
}

pub struct Guards<'a> {
    graph: &'a Graph,
    roots: &'a [Root],
    missing: fn(&Node) -> Missing,
    accuracy: PerNode<Accuracy>,
    /// A virtual prerequisite has no mtime, so a guard lists the prerequisites behind it instead.
    /// This is how many more of those indirect prerequisites may be listed, in all guards together.
    /// The limit keeps the size of the Mamfile linear in the size of the graph.
    budget: Cell<usize>,
}

impl<'a> Guards<'a> {
    pub fn new(graph: &'a Graph, roots: &'a [Root], missing: fn(&Node) -> Missing) -> Guards<'a> {
        let mut accuracy: PerNode<Accuracy> = PerNode::new();
        for node in &graph.nodes {
            accuracy.push(if has_no_mtime(node) {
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

    /// Quotes `text` as a shell word. The path of each folder in `roots` is replaced with a
    /// reference to that folder's variable.
    pub fn word(&self, text: &[u8]) -> Vec<u8> {
        Phrase::of(text).rooted(self.roots).word()
    }

    /// Returns the code with which the action for `target` starts. That code is a guard, which
    /// exits if the target is up to date. There is no code if MAM's own comparison of mtimes gives
    /// the right answer. If `always_check` is true, the guard runs in every build, whatever the
    /// mtimes are.
    pub fn start_of_action(
        &self,
        target: NodeId,
        always_check: bool,
        readings: &mut Readings,
    ) -> Action {
        let node = &self.graph.nodes[target];
        let worst = node.needs().map(|other| self.accuracy[other]).max();
        let is_always_run = always_check
            || worst.max(Some(self.accuracy[target])) == Some(Accuracy::Unknown)
            || node.prerequisites.iter().any(|edge| edge.comparison.is_some());
        let is_always_due = node.is_virtual && !node.is_compared_only_by_programs;
        if is_always_due || (!is_always_run && worst <= Some(Accuracy::Exact)) {
            return Action::default();
        }
        let test = self.is_stale(&self.word(&node.name), node, &node.prerequisites, readings);
        let code = [&test[..], b" || exit 0\n"].concat();
        Action { code, is_always_run: is_always_run && !node.is_virtual }
    }

    /// Returns shell code that succeeds if a target is out of date: its file is missing, or one of
    /// `edges` makes it stale. `target` is a shell word that expands to the file's name, and
    /// `edges` are some or all of the prerequisites of `node`.
    pub fn is_stale(
        &self,
        target: &[u8],
        node: &Node,
        edges: &[Edge],
        readings: &mut Readings,
    ) -> Vec<u8> {
        let compared_by_mtime =
            edges.iter().filter(|edge| edge.comparison.is_none()).map(|edge| edge.node);
        let Some(files) = self.files_behind(compared_by_mtime.collect()) else {
            let warning = "too many files lie behind virtual prerequisites, so this recipe may run needlessly";
            if let Some(origin) = &node.origin {
                readings.warn(origin, warning);
            }
            return b":".to_vec();
        };
        let (stale_if_missing, others): (Vec<&Node>, Vec<&Node>) =
            files.into_iter().partition(|file| (self.missing)(file) == Missing::IsNew);
        // The shell function `mamfrom_is_stale` takes two lists of files, with an empty argument
        // between them. A missing file makes the target out of date only if it is in the second
        // list.
        let mut names: Vec<Vec<u8>> = others.iter().map(|file| self.word(&file.name)).collect();
        if !stale_if_missing.is_empty() {
            names.push(b"''".to_vec());
        }
        names.extend(stale_if_missing.iter().map(|file| self.word(&file.name)));
        let mut code = if node.is_compared_only_by_programs {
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

    /// Returns the files whose mtimes must be compared for the prerequisites `nodes`. A node with
    /// no mtime of its own, such as a virtual target, is replaced with its prerequisites. Returns
    /// `None` if those replacements would exceed `budget`.
    fn files_behind(&self, mut nodes: Vec<NodeId>) -> Option<Vec<&'a Node>> {
        let mut files = Vec::new();
        let mut seen = HashSet::new();
        nodes.reverse();
        while let Some(id) = nodes.pop() {
            let node = &self.graph.nodes[id];
            if !seen.insert(id) {
                continue;
            }
            if has_no_mtime(node) {
                self.budget.set(self.budget.get().checked_sub(node.prerequisites.len())?);
                nodes.extend(node.needs());
            } else {
                files.push(node);
            }
        }
        Some(files)
    }
}

fn has_no_mtime(node: &Node) -> bool {
    node.is_virtual || node.making == Making::Gathered
}

/// Joins `words` into one command, with backslash continuations that keep its lines short enough
/// for a Mamfile.
pub fn folded(words: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut code = Vec::new();
    let mut line_start = 0;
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
