//! The plan of one build, as the reference interpreter reports it. The plan lists the actions that are
//! due, and the *waits*: the points at which a run of `mamake` must wait for an action to end.
//!
//! A Mamfile is read from top to bottom, so a wait delays every later step of its run. Waits are the
//! only constraint on the order of two actions.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use mamake_common::text::path;
use mamake_common::trace::PROBE;

use super::trimmed::TrimmedValues;
use crate::support::text;

/// The actions, runs and waits of one build. They refer to each other by their indices in `actions`,
/// `runs` and `waits`.
#[derive(Default)]
pub struct Plan {
    /// The actions and compiler probes, in the order in which a serial build runs them.
    pub actions: Vec<PlannedAction>,
    pub runs: Vec<PlannedRun>,
    pub waits: Vec<Wait>,
    /// The indices of the top-level runs of `mamake`. The build command starts these directly, one
    /// after another.
    pub outer_runs: Vec<usize>,
    /// Maps the file of each source rule (a rule without an action) to the number of rules that
    /// depend on it.
    pub sources: BTreeMap<PathBuf, usize>,
    pub trimmed: TrimmedValues,
}

pub struct PlannedAction {
    pub run: usize,
    /// The name of the action's rule. It is empty for the compiler probe.
    pub target: Vec<u8>,
    /// The `FILE:LINE` of the rule's `make` line.
    pub location: String,
    /// The code from the action's `exec` lines. It excludes the code from `shim` lines, which the
    /// script has in front of it.
    pub code: Vec<u8>,
    pub is_virtual: bool,
    /// Whether the action runs in the background, and so may overlap with later actions.
    pub is_background: bool,
    /// The index of the matching action in the recording of a real build. If there is one, a replay
    /// restores its recorded outputs instead of running this action. If this is `None`, the action
    /// really runs.
    pub recorded: Option<usize>,
    /// How long the recorded action took.
    pub duration: Duration,
    /// The nested runs of `mamake` that this action starts.
    pub runs: Vec<usize>,
}

pub struct PlannedRun {
    /// The working directory, without symbolic links.
    pub folder: PathBuf,
    pub install_root: Vec<u8>,
    /// The number of actions that the run may have running at once.
    pub slots: usize,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy)]
pub enum Step {
    /// Starts the action that has this index in `Plan::actions`.
    Start(usize),
    /// Waits for an action to end. The field is an index into `Plan::waits`.
    Wait(usize),
    /// Starts a nested run of `mamake` and waits for it, as `mamake -r` does for each folder that it
    /// builds. The field is an index into `Plan::runs`.
    Run(usize),
}

/// A point in a run that must not be passed until `action` has ended.
pub struct Wait {
    pub action: usize,
    /// The `FILE:LINE` of the Mamfile line that waits.
    pub location: String,
    /// Whether the wait exists only because the compiler probe comes next. A run waits for all its
    /// actions before it starts the probe.
    pub is_for_probe: bool,
    /// The index of the first action after this wait, or the number of actions if none follows.
    pub next_action: usize,
}

/// Returns the name by which reports show the rule for `target`.
pub fn rule_name(target: &[u8]) -> String {
    if target.is_empty() { PROBE.to_owned() } else { text::one_line(target) }
}

/// Resolves the symbolic links in the folder part of `file`. If that folder does not exist, `file` is
/// returned unchanged.
pub fn real_path(file: &Path) -> PathBuf {
    let real = || Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?));
    real().unwrap_or_else(|| file.to_owned())
}

impl PlannedAction {
    pub fn is_probe(&self) -> bool {
        self.target.is_empty()
    }

    /// Whether the action has no code. A replay identifies an action by finding its code in the script
    /// that the shell receives. That is impossible without code, so a replay does not check such an
    /// action.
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

    /// The largest number of actions that any one run of `mamake` may have running at once.
    pub fn slots(&self) -> usize {
        self.runs.iter().map(|run| run.slots).max().unwrap_or(1)
    }

    /// Returns the shortest possible time of the build, based on the recorded durations. It assumes
    /// that only actions take time, and that each starts as soon as the waits and the job count
    /// allow.
    pub fn best_time(&self) -> Duration {
        let mut ends = vec![Duration::ZERO; self.actions.len()];
        let mut now = Duration::ZERO;
        for &run in &self.outer_runs {
            now = self.simulate(run, now, &mut ends);
        }
        now
    }

    /// Returns the time at which `run` ends if it starts at `now`. Also stores the end time of each
    /// of its actions in `ends`.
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

    /// Returns the best time of a plan with four actions of 8, 2, 2 and 3 seconds, in which the last
    /// action waits for the first.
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
