//! Sums the time of a clean build's actions by leaf, and lists the longest actions.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::support::text;
use crate::trees::replay::plan::{Plan, rule_name};
use crate::trees::timeline::{Timeline, seconds};

const LONGEST_LISTED: usize = 20;

/// The times of the actions in one clean build, including the compiler probes. An action that starts
/// `mamake` is not counted, because it only waits for the nested run.
#[derive(Serialize)]
pub struct ActionTimes {
    pub seconds: f64,
    /// The total time of each leaf, longest first.
    pub leaves: Vec<LeafTime>,
    /// The longest actions, longest first.
    pub longest: Vec<ActionTime>,
}

#[derive(Default, Serialize)]
pub struct LeafTime {
    /// The working directory of the actions.
    pub folder: String,
    pub actions: usize,
    pub seconds: f64,
}

#[derive(Serialize)]
pub struct ActionTime {
    pub target: String,
    pub folder: String,
    /// The `FILE:LINE` of the rule's `make` line.
    #[serde(rename = "place")]
    pub location: String,
    pub seconds: f64,
}

impl ActionTimes {
    pub fn of_timeline(timeline: &Timeline, relative: impl Fn(&str) -> String) -> ActionTimes {
        let probes = timeline.probes();
        let actions = timeline.actions.iter().filter(|action| !timeline.starts_runs(action));
        ActionTimes::of(actions.chain(&probes).map(|action| ActionTime {
            target: relative(&action.name),
            folder: relative(&action.details.folder),
            location: relative(&action.location()),
            seconds: seconds(action.duration),
        }))
    }

    pub fn of_plan(plan: &Plan, relative: impl Fn(&str) -> String) -> ActionTimes {
        let actions = plan.actions.iter().filter(|action| action.runs.is_empty());
        ActionTimes::of(actions.map(|action| ActionTime {
            target: relative(&rule_name(&action.target)),
            folder: relative(&text::path(&plan.runs[action.run].folder)),
            location: relative(&action.location),
            seconds: action.duration.as_secs_f64(),
        }))
    }

    fn of(actions: impl Iterator<Item = ActionTime>) -> ActionTimes {
        let mut longest: Vec<ActionTime> = actions.collect();
        let mut by_folder: BTreeMap<&String, LeafTime> = BTreeMap::new();
        for action in &longest {
            let new = || LeafTime { folder: action.folder.clone(), ..LeafTime::default() };
            let leaf = by_folder.entry(&action.folder).or_insert_with(new);
            leaf.actions += 1;
            leaf.seconds += action.seconds;
        }
        let mut leaves: Vec<LeafTime> = by_folder.into_values().collect();
        leaves.sort_by(|one, other| other.seconds.total_cmp(&one.seconds));
        longest.sort_by(|one, other| other.seconds.total_cmp(&one.seconds));
        longest.truncate(LONGEST_LISTED);
        ActionTimes { seconds: leaves.iter().map(|leaf| leaf.seconds).sum(), leaves, longest }
    }
}
