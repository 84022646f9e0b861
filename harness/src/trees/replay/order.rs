//! Checks the order of a replay's starts and ends against the waits of its plan.

use std::collections::HashSet;

use super::plan::{Plan, Step};

/// When an action started and ended, in the server's numbering of events.
#[derive(Clone, Copy)]
pub struct Span {
    pub started: usize,
    /// It is `usize::MAX` if the action never ended.
    pub ended: usize,
}

pub struct MissedWait {
    pub wait: usize,
    /// The action that started too early, or `None` if the build ended too early.
    pub action: Option<usize>,
}

/// Of the waits that a run has passed, the one whose action ended last, and that end.
type Latest = Option<(usize, usize)>;

/// Waits for the probe are kept apart, so that a miss of one hides no other miss.
#[derive(Clone, Copy, Default)]
struct Passed {
    ordinary: Latest,
    for_probe: Latest,
}

struct Check<'a> {
    plan: &'a Plan,
    spans: Vec<Option<Span>>,
    /// For each action, the waits that the runs within it have passed.
    passed_within: Vec<Passed>,
    missed: Vec<MissedWait>,
    reported_waits: HashSet<usize>,
}

/// `spans` has `None` for an action that never started. Each wait is reported once.
pub fn missed_waits(
    plan: &Plan,
    mut spans: Vec<Option<Span>>,
    lookalikes: &[Vec<usize>],
) -> Vec<MissedWait> {
    // Only the first start and the first end of a set of lookalikes are certain.
    for set in lookalikes {
        let first_end = set.iter().filter_map(|&action| Some(spans[action]?.ended)).min();
        for (place, &action) in set.iter().enumerate() {
            if let (Some(span), Some(ended)) = (&mut spans[action], first_end) {
                *span = Span { started: if place == 0 { span.started } else { usize::MAX }, ended };
            }
        }
    }
    let mut check = Check {
        plan,
        spans,
        passed_within: vec![Passed::default(); plan.actions.len()],
        missed: Vec::new(),
        reported_waits: HashSet::new(),
    };
    let mut passed = Passed::default();
    for &run in &plan.outer_runs {
        passed = check.walk(run, passed);
    }
    check.report_if_early(None, usize::MAX - 1, passed.ordinary);
    check.missed
}

impl Check<'_> {
    /// Takes the waits that were passed before `run` began, and returns those passed at its end.
    fn walk(&mut self, run: usize, mut passed: Passed) -> Passed {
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

    fn report_if_early(&mut self, action: Option<usize>, started: usize, latest: Latest) {
        if let Some((ended, wait)) = latest
            && started < ended
            && self.reported_waits.insert(wait)
        {
            self.missed.push(MissedWait { wait, action });
        }
    }
}
