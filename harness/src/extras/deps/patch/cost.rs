//! Computes the cost of a change to each source: how many actions it reruns, summed over all runs of
//! `mamake` in the build.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::extras::deps::analysis::{Analyses, Analysis};
use crate::extras::deps::build_log::FileId;

/// One rule in a graph that spans all runs. The rules of each run are numbered after those of the
/// previous run.
#[derive(Clone, Default)]
struct Node {
    dependents: Vec<usize>,
    /// Whether this rule is counted in the cost of changing a source. It is counted if it has an
    /// action, unless that action runs in every build anyway.
    counts: bool,
}

/// Returns, for each source file, the number of actions that a change to it would make due.
pub fn reruns_by_source(analyses: &Analyses) -> HashMap<PathBuf, usize> {
    let Some(Analysis { build_log, .. }) = analyses.first() else { return HashMap::new() };
    let mut nodes: Vec<Node> = Vec::new();
    let mut of_file: HashMap<FileId, Vec<usize>> = HashMap::new();
    let mut makers: Vec<(usize, FileId)> = Vec::new();
    for Analysis { run, rules_of, always_due, .. } in analyses {
        let first = nodes.len();
        let counts = run
            .rules
            .values()
            .zip(always_due)
            .map(|(rule, &is_due)| rule.action.is_some() && !is_due);
        nodes.extend(counts.map(|counts| Node { dependents: Vec::new(), counts }));
        for &(rule, needed) in run.edges.iter().filter(|(_, needed)| !run.rules[*needed].is_ignored)
        {
            nodes[first + needed.index()].dependents.push(first + rule.index());
        }
        for (&file, rules) in rules_of {
            let sources = rules.iter().filter(|&&rule| !run.rules[rule].is_generated);
            of_file.entry(file).or_default().extend(sources.map(|rule| first + rule.index()));
        }
        for &id in &run.actions {
            let action = &build_log.actions[id];
            let written =
                action.touches.iter().filter(|(_, touch)| touch.usage.writes && touch.actor == id);
            makers.extend(written.map(|(&file, _)| (first + action.rule.index(), file)));
        }
    }
    // One run may name the output of another run as a source. So add an edge from each action to the
    // rules that name one of its outputs as a source.
    for (maker, file) in makers {
        if nodes[maker].counts {
            nodes[maker].dependents.extend(of_file.get(&file).into_iter().flatten());
        }
    }
    let mut seen_for: Vec<Option<FileId>> = vec![None; nodes.len()];
    let sources = of_file.iter().filter(|(file, _)| !build_log.writers.contains_key(file));
    let mut reruns = HashMap::new();
    for (&file, rules) in sources {
        let mut unseen = rules.clone();
        let mut count = 0;
        while let Some(node) = unseen.pop() {
            if seen_for[node] == Some(file) {
                continue;
            }
            seen_for[node] = Some(file);
            if nodes[node].counts {
                count += 1;
            }
            unseen.extend(&nodes[node].dependents);
        }
        reruns.insert(build_log.files[file].clone(), count);
    }
    reruns
}
