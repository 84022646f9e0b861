//! Finds the places where the implementation should have waited for an action in a replay, but did
//! not. The evidence is the order in which the actions started and ended.

use std::collections::HashSet;

use super::plan::{Plan, Step};

/// The sequence numbers of an action's start and end. The server numbers all starts and ends in the
/// order in which they happen.
#[derive(Clone, Copy)]
pub struct Span {
    pub started: usize,
    /// The sequence number of the end, or `usize::MAX` if the action never ended.
    pub ended: usize,
}

pub struct MissedWait {
    pub wait: usize,
    /// The action that started too early, or `None` if the build ended too early.
    pub action: Option<usize>,
}

/// A step of the plan may have to wait for several actions, but only the one that ended last needs
/// checking. The pair holds the sequence number of that action's end, and the index of the wait for it
/// in `Plan::waits`. The value is `None` if there is nothing to wait for.
type LatestEnd = Option<(usize, usize)>;

/// The last action to end among those that a step of the plan must wait for, in two categories.
/// `for_probe` covers the actions that are awaited only because the compiler probe is about to start.
/// `ordinary` covers the rest.
///
/// An implementation with the deviation `probe-race` always skips the first kind of wait. If the
/// categories were merged, that known fault could hide a skipped ordinary wait.
#[derive(Clone, Copy, Default)]
struct PassedWaits {
    ordinary: LatestEnd,
    for_probe: LatestEnd,
}

struct OrderCheck<'a> {
    plan: &'a Plan,
    spans: Vec<Option<Span>>,
    /// For each action, what had to be awaited by the end of the `mamake` runs that the action starts.
    /// A step that waits for the action must also come after everything that those runs await.
    passed_within: Vec<PassedWaits>,
    missed: Vec<MissedWait>,
    reported_waits: HashSet<usize>,
}

/// Returns the waits that the replay has missed, each only once. `spans` has an entry for each action
/// of the plan, which is `None` if the action never started. `lookalikes` are the sets of actions
/// whose scripts the server cannot tell apart.
pub fn missed_waits(
    plan: &Plan,
    mut spans: Vec<Option<Span>>,
    lookalikes: &[Vec<usize>],
) -> Vec<MissedWait> {
    // The server cannot tell which member of a set of lookalikes has started or ended. To avoid false
    // reports, give every member the earliest end in the set. Check only the start of the first
    // member, by giving the others the latest possible start.
    for set in lookalikes {
        let first_end = set.iter().filter_map(|&action| Some(spans[action]?.ended)).min();
        for (position, &action) in set.iter().enumerate() {
            if let (Some(span), Some(ended)) = (&mut spans[action], first_end) {
                span.ended = ended;
                if position > 0 {
                    span.started = usize::MAX;
                }
            }
        }
    }
    let mut check = OrderCheck {
        plan,
        spans,
        passed_within: vec![PassedWaits::default(); plan.actions.len()],
        missed: Vec::new(),
        reported_waits: HashSet::new(),
    };
    let mut passed = PassedWaits::default();
    for &run in &plan.outer_runs {
        passed = check.walk(run, passed);
    }
    // Check that the build did not end while an awaited action was still running. An action that never
    // ended has the end `usize::MAX`, so only such an action is later than `usize::MAX - 1`.
    check.report_if_early(None, usize::MAX - 1, passed.ordinary);
    check.missed
}

impl OrderCheck<'_> {
    /// Checks that no action of `run`, or of its nested runs, started too early. `passed` describes
    /// the actions that must have ended before the run starts. Returns the same for the run's end.
    fn walk(&mut self, run: usize, mut passed: PassedWaits) -> PassedWaits {
        let plan = self.plan;
        for &step in &plan.runs[run].steps {
            match step {
                Step::Start(action) => {
                    if let Some(span) = self.spans[action] {
                        self.report_if_early(Some(action), span.started, passed.ordinary);
                        self.report_if_early(Some(action), span.started, passed.for_probe);
                    }
                    let mut within = passed;
                    for &inner in &plan.actions[action].runs {
                        within = self.walk(inner, within);
                    }
                    self.passed_within[action] = within;
                }
                Step::Wait(index) => {
                    let wait = &plan.waits[index];
                    let own_end = self.spans[wait.action].map(|span| (span.ended, index));
                    if wait.is_for_probe {
                        passed.for_probe = passed.for_probe.max(own_end);
                    } else {
                        let inner_end = self.passed_within[wait.action].ordinary;
                        passed.ordinary = passed.ordinary.max(own_end).max(inner_end);
                    }
                }
                Step::Run(inner) => passed = self.walk(inner, passed),
            }
        }
        passed
    }

    fn report_if_early(&mut self, action: Option<usize>, started: usize, latest: LatestEnd) {
        if let Some((ended, wait)) = latest
            && started < ended
            && self.reported_waits.insert(wait)
        {
            self.missed.push(MissedWait { wait, action });
        }
    }
}
