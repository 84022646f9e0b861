//! What one build must do, as the reference has told it: the actions, and the waits between them.
//!
//! A Mamfile is read from top to bottom. So a wait holds back every later step of its run, and
//! nothing else orders two actions.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use mamake_common::text::path;
use mamake_common::trace::PROBE;

use super::trimmed::TrimmedValues;
use crate::support::text;

/// Actions, runs and waits are known by their indices in these lists.
#[derive(Default)]
pub struct Plan {
    /// In the order of a serial build.
    pub actions: Vec<PlannedAction>,
    pub runs: Vec<PlannedRun>,
    pub waits: Vec<Wait>,
    /// The runs that the build command starts itself, one after another.
    pub outer_runs: Vec<usize>,
    /// The file of each rule that has no action, and how many rules depend on it.
    pub sources: BTreeMap<PathBuf, usize>,
    pub trimmed: TrimmedValues,
}

pub struct PlannedAction {
    pub run: usize,
    /// The compiler probe has an empty target.
    pub target: Vec<u8>,
    /// `FILE:LINE` of its `make`.
    pub location: String,
    /// The shim and the action's own code.
    pub code: Vec<u8>,
    pub is_virtual: bool,
    /// Whether it may overlap with later actions.
    pub is_background: bool,
    /// The recorded action that is played in its place. With none, it really runs.
    pub recorded: Option<usize>,
    /// How long the recorded action took.
    pub duration: Duration,
    /// The runs of `mamake` that it starts.
    pub runs: Vec<usize>,
}

pub struct PlannedRun {
    /// The working directory, without symbolic links.
    pub folder: PathBuf,
    pub install_root: Vec<u8>,
    pub slots: usize,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy)]
pub enum Step {
    Start(usize),
    Wait(usize),
    /// Another run is started and awaited, as `-r` does for each leaf.
    Run(usize),
}

pub struct Wait {
    pub action: usize,
    /// `FILE:LINE` of the line that waits.
    pub location: String,
    /// Whether only the compiler probe asks for it, which waits for every action.
    pub is_for_probe: bool,
    /// The first action that it holds back, or the number of actions if none follows.
    pub next_action: usize,
}

/// The target as reports show it.
pub fn rule_name(target: &[u8]) -> String {
    if target.is_empty() { PROBE.to_owned() } else { text::one_line(target) }
}

/// `file` with the real path of its folder, if that exists.
pub fn real_path(file: &Path) -> PathBuf {
    let real = || Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?));
    real().unwrap_or_else(|| file.to_owned())
}

impl PlannedAction {
    pub fn is_probe(&self) -> bool {
        self.target.is_empty()
    }

    /// A script without code cannot be recognised, so such an action is not judged.
    pub fn is_empty(&self) -> bool {
        self.code.trim_ascii().is_empty()
    }
}

impl Plan {
    pub fn folder_of(&self, action: usize) -> &PathBuf {
        &self.runs[self.actions[action].run].folder
    }

    pub fn target_of(&self, action: usize) -> PathBuf {
        real_path(&self.folder_of(action).join(path(&self.actions[action].target)))
    }

    /// The number of actions, without the compiler probes.
    pub fn action_count(&self) -> usize {
        self.actions.iter().filter(|action| !action.is_probe()).count()
    }

    /// The highest job count of any run.
    pub fn slots(&self) -> usize {
        self.runs.iter().map(|run| run.slots).max().unwrap_or(1)
    }

    /// The recorded time that the build would take if only its actions took any time, and each
    /// started as soon as its waits and the job count allow.
    pub fn best_time(&self) -> Duration {
        let mut ends = vec![Duration::ZERO; self.actions.len()];
        self.outer_runs.iter().fold(Duration::ZERO, |now, &run| self.simulate(run, now, &mut ends))
    }

    /// Returns when `run` ends, if it starts at `now`. Notes when each of its actions ends.
    fn simulate(&self, run: usize, mut now: Duration, ends: &mut [Duration]) -> Duration {
        let run = &self.runs[run];
        let mut running: BinaryHeap<Reverse<Duration>> = BinaryHeap::new();
        for &step in &run.steps {
            match step {
                Step::Start(index) => {
                    if running.len() >= run.slots
                        && let Some(Reverse(slot_is_free)) = running.pop()
                    {
                        now = now.max(slot_is_free);
                    }
                    let action = &self.actions[index];
                    let mut end = now + action.duration;
                    for &inner in &action.runs {
                        end = self.simulate(inner, end, ends);
                    }
                    ends[index] = end;
                    running.push(Reverse(end));
                }
                Step::Wait(wait) => now = now.max(ends[self.waits[wait].action]),
                Step::Run(inner) => now = self.simulate(inner, now, ends),
            }
        }
        now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Four actions of 8, 2, 2 and 3 seconds. The last waits for the first.
    fn best_seconds(slots: usize) -> u64 {
        let action = |seconds| PlannedAction {
            run: 0,
            target: b"target".to_vec(),
            location: String::new(),
            code: b":".to_vec(),
            is_virtual: false,
            is_background: true,
            recorded: None,
            duration: Duration::from_secs(seconds),
            runs: Vec::new(),
        };
        let wait =
            |action| Wait { action, location: String::new(), is_for_probe: false, next_action: 0 };
        let mut steps = vec![Step::Start(0), Step::Start(1), Step::Start(2), Step::Wait(0)];
        steps.extend([Step::Start(3), Step::Wait(1), Step::Wait(2), Step::Wait(3)]);
        let plan = Plan {
            actions: [8, 2, 2, 3].map(action).into(),
            runs: vec![PlannedRun { folder: "/".into(), install_root: Vec::new(), slots, steps }],
            waits: [0, 1, 2, 3].map(wait).into(),
            outer_runs: vec![0],
            ..Plan::default()
        };
        plan.best_time().as_secs()
    }

    #[test]
    fn the_best_time_respects_the_slots_and_the_waits() {
        assert_eq!([1, 2, 64].map(best_seconds), [15, 11, 11]);
    }
}
