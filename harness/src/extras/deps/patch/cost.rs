//! How many actions an edit of each source reruns, in all leaves together.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::extras::deps::build_log::FileId;
use crate::extras::deps::survey::{Survey, Surveys};

/// The rules of all runs, one run after the other.
#[derive(Clone, Default)]
struct Node {
    dependents: Vec<usize>,
    /// Whether it has an action that is not due in any case.
    counts: bool,
}

pub fn reruns_by_source(surveys: &Surveys) -> HashMap<PathBuf, usize> {
    let Some(Survey { build_log, .. }) = surveys.first() else { return HashMap::new() };
    let mut nodes: Vec<Node> = Vec::new();
    let mut of_file: HashMap<FileId, Vec<usize>> = HashMap::new();
    let mut makers: Vec<(usize, FileId)> = Vec::new();
    for Survey { run, rules_of, always_due, .. } in surveys {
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
    for (maker, file) in makers {
        if nodes[maker].counts {
            nodes[maker].dependents.extend(of_file.get(&file).into_iter().flatten());
        }
    }
    let mut seen_for: Vec<Option<FileId>> = vec![None; nodes.len()];
    let sources = of_file.iter().filter(|(file, _)| !build_log.writers.contains_key(file));
    let counted = sources.map(|(&file, rules)| {
        let (mut unseen, mut count) = (rules.clone(), 0);
        while let Some(node) = unseen.pop() {
            if seen_for[node].replace(file) != Some(file) {
                count += usize::from(nodes[node].counts);
                unseen.extend(&nodes[node].dependents);
            }
        }
        (build_log.files[file].clone(), count)
    });
    counted.collect()
}
