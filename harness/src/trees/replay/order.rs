//! Finds the waits that the plan requires but the implementation skipped in a replay. They are found
//! from the order in which the actions started and ended.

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

/// Of all waits that precede a step of the plan, this describes the wait whose action ended last. The
/// pair holds the sequence number of that action's end, and the index of the wait.
type LatestEnd = Option<(usize, usize)>;

/// Summarises the waits that precede a step of the plan. An implementation with the deviation
/// `probe-race` misses the waits before the compiler probe. Those waits are tracked separately, so
/// that they cannot hide another missed wait.
#[derive(Clone, Copy, Default)]
struct PassedWaits {
    ordinary: LatestEnd,
    for_probe: LatestEnd,
}

struct OrderCheck<'a> {
    plan: &'a Plan,
    spans: Vec<Option<Span>>,
    /// For each action, a summary of the waits that have been passed when the action's nested runs
    /// end.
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
    // Within a set of lookalikes, only the first start and the first end are certain. So give every
    // member the earliest end, and do not check the start of any member but the first.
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
    // The end of the build comes after every action that ended, but before those that never ended.
    check.report_if_early(None, usize::MAX - 1, passed.ordinary);
    check.missed
}

impl OrderCheck<'_> {
    /// Checks the steps of `run` and of its nested runs. `passed` summarises the waits that precede
    /// the run, and the result summarises those that precede its end.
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
