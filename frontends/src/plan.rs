//! What a build is to do, as shell code and the order among its parts.

use std::mem;

use crate::graph::{Graph, Making, Node};
use crate::shell::Phrase;
use crate::source::Environment;

/// Shell code by which a step fails, once it has said why.
pub const FAIL: &[u8] = b": > \"$mamfrom/failed\"; exit 1\n";

pub struct Plan {
    /// Each after those that it waits for.
    pub steps: Vec<Step>,
    pub environment: Environment,
    pub slots: usize,
    pub keeps_going: bool,
}

#[derive(Default)]
pub struct Step {
    pub after: Vec<usize>,
    /// It may leave notes in the folder `$mamfrom`. With none, the step only gathers others.
    pub code: Vec<u8>,
}

/// Shell code that succeeds if `node` is missing, or out of date against one of its prerequisites.
pub fn is_stale(graph: &Graph, node: &Node, word: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let target = word(&node.name);
    let mut tests = vec![[b"[ ! -e ", &target[..], b" ]"].concat()];
    let (mut edges, mut seen) = (node.prerequisites.clone(), std::collections::HashSet::new());
    while let Some(mut edge) = edges.pop() {
        let other = &graph.nodes[edge.node];
        if let Some(code) = mem::take(&mut edge.comparison) {
            tests.push([b"! ", &code[..]].concat());
        } else if !seen.insert(edge.node) {
        } else if other.is_virtual || other.making == Making::Gathered {
            edges.extend(other.prerequisites.iter().cloned());
        } else {
            tests.push(is_newer(&word(&other.name), &target));
        }
    }
    bstr::join(" ||\n", tests)
}

/// Of two words. Not every shell can tell if `target` is missing.
pub fn is_newer(file: &[u8], target: &[u8]) -> Vec<u8> {
    [b"[ ", file, b" -nt ", target, b" ]"].concat()
}

pub fn word(text: &[u8]) -> Vec<u8> {
    Phrase::of(text).word()
}

/// The steps of a make that looks at each target only when its turn has come.
///
/// Any command may change any file, so from the first on all is tested in the shell. `code_for`
/// gives what is done to a target that is out of date, if anything.
pub fn one_by_one(graph: &Graph, code_for: impl Fn(&Node) -> Option<Vec<u8>>) -> Vec<Step> {
    let (mut steps, mut step_of): (Vec<Step>, Vec<Option<usize>>) = (Vec::new(), Vec::new());
    for node in &graph.nodes {
        let is_older =
            |other: usize| mamake::internals::files::is_older(node.date, graph.nodes[other].date);
        let is_due =
            node.date.is_none() || node.prerequisites.iter().any(|edge| is_older(edge.node));
        let after: Vec<usize> =
            node.prerequisites.iter().filter_map(|edge| step_of[edge.node]).collect();
        let code = match (is_due || !steps.is_empty()).then(|| code_for(node)).flatten() {
            Some(code) if steps.is_empty() => code,
            Some(code) => [&is_stale(graph, node, word)[..], b" || exit 0\n", &code].concat(),
            None => Vec::new(),
        };
        step_of.push((!code.is_empty() || !after.is_empty()).then_some(steps.len()));
        steps.extend(step_of[step_of.len() - 1].map(|_| Step { after, code }));
    }
    steps
}
