//! Predicts a build's time at other slot counts, by replaying one trace under the language's waits.
//!
//! Each action is taken to last as long as it did, so there must be a core for each slot.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use indexmap::IndexSet;
use serde::Serialize;

use crate::support::process::ResourceUse;
use crate::trees::timeline::{Event, Timeline, Waits, seconds};

const SLOT_COUNTS: [usize; 6] = [1, 2, 4, 8, 16, 64];
/// So many of the longest actions, and of the longest waits, are tried.
const CANDIDATES: usize = 40;

#[derive(Debug, Serialize)]
pub struct Forecast {
    /// The job count of the build that was traced, and the CPU time that it took.
    pub from_jobs: usize,
    pub from_cpu_seconds: f64,
    pub times: Vec<Prediction>,
    /// The gains are at these slots, and the greatest is first.
    pub chosen: Prediction,
    pub halving: Vec<Gain>,
    pub removing: Vec<Gain>,
}

#[derive(Debug, Serialize)]
pub struct Prediction {
    pub slots: usize,
    pub seconds: f64,
}

#[derive(Debug, Serialize)]
pub struct Gain {
    /// The action that is halved, or that the line waits for longest.
    pub target: String,
    /// `FILE:LINE` of its `make`, or of the line that waits.
    #[serde(rename = "place")]
    pub location: String,
    pub gain_seconds: f64,
}

/// What a run does next. Actions, runs and lines are known by their indices. Times are in microseconds.
enum ReplayStep {
    Read(u64),
    Start(usize),
    /// For one action, or all.
    Await {
        action: Option<usize>,
        line: usize,
    },
    Leaf(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WhatIf {
    None,
    Halve(usize),
    RemoveLine(usize),
}

struct Model<'a> {
    timeline: &'a Timeline,
    steps: Vec<Vec<ReplayStep>>,
    /// The runs that each action has started, and under `None` the outermost.
    inner_runs: HashMap<Option<usize>, Vec<usize>>,
    lines: IndexSet<String>,
}

/// By the index of each line.
type Waited = HashMap<usize, Waits<Option<usize>>>;

/// A change that is worth a replay, and the time that it concerns.
struct Promising<'a> {
    time: u64,
    change: WhatIf,
    target: &'a str,
    location: String,
}

impl Forecast {
    pub fn of(
        timeline: &Timeline,
        from_jobs: usize,
        cost: ResourceUse,
        slots: usize,
        relative: impl Fn(&str) -> String,
    ) -> Forecast {
        let model = Model::of(timeline, from_jobs > 1);
        let time = |slots: usize, change: WhatIf, waited: &mut Waited| {
            seconds(model.around(None, cost.elapsed.as_micros() as u64, slots, change, waited))
        };
        let predict = |slots: usize| Prediction {
            slots,
            seconds: time(slots, WhatIf::None, &mut Waited::new()),
        };
        let mut waited = Waited::new();
        let chosen = Prediction { slots, seconds: time(slots, WhatIf::None, &mut waited) };
        let ranked = |mut changes: Vec<Promising>| {
            changes.sort_by(|one, other| {
                other.time.cmp(&one.time).then(one.location.cmp(&other.location))
            });
            let gain = |Promising { change, target, location, .. }| Gain {
                target: relative(target),
                location: relative(&location),
                gain_seconds: chosen.seconds - time(slots, change, &mut Waited::new()),
            };
            let mut gains: Vec<Gain> = changes.into_iter().take(CANDIDATES).map(gain).collect();
            gains.retain(|gain| gain.gain_seconds > 0.0);
            gains.sort_by(|one, other| other.gain_seconds.total_cmp(&one.gain_seconds));
            gains
        };
        let actions = timeline.actions.iter().enumerate();
        let actions = actions.filter(|(index, _)| !model.inner_runs.contains_key(&Some(*index)));
        let actions = actions.map(|(index, action)| Promising {
            time: action.duration,
            change: WhatIf::Halve(index),
            target: &action.name,
            location: action.location(),
        });
        let lines = waited.iter().map(|(&line, waits)| Promising {
            time: waits.total,
            change: WhatIf::RemoveLine(line),
            target: waits.longest_for.map_or("", |action| &timeline.actions[action].name),
            location: model.lines[line].clone(),
        });
        let (halving, removing) = (ranked(actions.collect()), ranked(lines.collect()));
        let (times, from_cpu_seconds) = (SLOT_COUNTS.map(predict).into(), cost.cpu.as_secs_f64());
        Forecast { from_jobs, from_cpu_seconds, times, chosen, halving, removing }
    }
}

impl<'a> Model<'a> {
    fn of(timeline: &'a Timeline, was_parallel: bool) -> Model<'a> {
        let Timeline { actions, waits, runs } = timeline;
        let mut model = Model {
            timeline,
            steps: Vec::new(),
            inner_runs: HashMap::new(),
            lines: IndexSet::new(),
        };
        let holds =
            |outer: &Event, inner: &Event| outer.start <= inner.start && inner.end() <= outer.end();
        let run_of =
            |event: &Event| runs.iter().position(|run| run.pid == event.pid && holds(run, event));
        // For each run, its steps with the times at which reading stopped for them, and went on.
        let mut timed: Vec<Vec<(u64, u64, ReplayStep)>> = runs.iter().map(|_| Vec::new()).collect();
        let mut by_name = HashMap::new();
        for (index, action) in actions.iter().enumerate() {
            let Some(run) = run_of(action) else { continue };
            let resumed = if was_parallel && action.details.may_overlap {
                action.start
            } else {
                action.end()
            };
            timed[run].push((action.details.due, resumed, ReplayStep::Start(index)));
            by_name.extend(action.details.may_overlap.then_some(((run, &action.name), index)));
        }
        for (wait, run) in waits.iter().filter_map(|wait| Some((wait, run_of(wait)?))) {
            let action = by_name.get(&(run, &wait.name)).copied();
            if action.is_some() || wait.name.is_empty() {
                let line =
                    model.lines.insert_full(format!("{}:{}", wait.mamfile(), wait.details.line)).0;
                timed[run].push((wait.start, wait.end(), ReplayStep::Await { action, line }));
            }
        }
        for (index, run) in runs.iter().enumerate() {
            let around = runs.iter().chain(actions).enumerate();
            let around = around.filter(|(_, other)| other.pid != run.pid && holds(other, run));
            // An action that fills its run is still the nearer of the two.
            let nearest = around.min_by_key(|&(index, other)| (other.duration, index < runs.len()));
            match nearest.map(|(index, _)| index) {
                Some(outer) if outer < runs.len() => {
                    timed[outer].push((run.start, run.end(), ReplayStep::Leaf(index)))
                }
                outer => model
                    .inner_runs
                    .entry(outer.map(|index| index - runs.len()))
                    .or_default()
                    .push(index),
            }
        }
        for (run, mut timed) in runs.iter().zip(timed) {
            timed.sort_by_key(|(stopped, resumed, _)| (*stopped, *resumed));
            let (mut steps, mut since) = (Vec::new(), run.start);
            for (stopped, resumed, step) in timed {
                steps.extend([ReplayStep::Read(stopped.saturating_sub(since)), step]);
                since = since.max(resumed);
            }
            steps.push(ReplayStep::Read(run.end().saturating_sub(since)));
            model.steps.push(steps);
        }
        model
    }

    /// The time of an action, or of the whole command, that took `measured` with the runs within it.
    fn around(
        &self,
        action: Option<usize>,
        measured: u64,
        slots: usize,
        change: WhatIf,
        waited: &mut Waited,
    ) -> u64 {
        let inner = self.inner_runs.get(&action).map_or(&[][..], Vec::as_slice);
        let own = measured
            .saturating_sub(inner.iter().map(|&run| self.timeline.runs[run].duration).sum());
        own + inner.iter().map(|&run| self.replay(run, slots, change, waited)).sum::<u64>()
    }

    /// Each run has slots of its own.
    fn replay(&self, run: usize, slots: usize, change: WhatIf, waited: &mut Waited) -> u64 {
        let (mut now, mut last_end) = (0, 0);
        let (mut running, mut ends) = (BinaryHeap::new(), HashMap::new());
        for step in &self.steps[run] {
            match *step {
                ReplayStep::Read(time) => now += time,
                ReplayStep::Leaf(leaf) => now += self.replay(leaf, slots, change, waited),
                ReplayStep::Start(index) => {
                    while running.len() >= slots
                        && let Some(Reverse(end)) = running.pop()
                    {
                        now = now.max(end);
                    }
                    let action = &self.timeline.actions[index];
                    let measured =
                        action.duration / if change == WhatIf::Halve(index) { 2 } else { 1 };
                    let end = now + self.around(Some(index), measured, slots, change, waited);
                    last_end = last_end.max(end);
                    if action.details.may_overlap && slots > 1 {
                        running.push(Reverse(end));
                        ends.insert(index, end);
                    } else {
                        now = end;
                    }
                }
                ReplayStep::Await { line, .. } if change == WhatIf::RemoveLine(line) => {}
                ReplayStep::Await { action, line } => {
                    let end =
                        action.map_or(last_end, |action| ends.get(&action).copied().unwrap_or(0));
                    let time = end.saturating_sub(now);
                    waited.entry(line).or_default().add(time, action);
                    now += time;
                }
            }
        }
        now.max(last_end)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::trees::timeline::event;

    /// A script of 1 s starts a run, which takes 1 s to start a leaf. There `long` and two short
    /// actions may overlap, line 8 needs `long`, and `late` follows.
    fn serial_forecast(slots: usize) -> Forecast {
        let mut actions = vec![
            event("action", "long", 2, [2, 2, 10], 1),
            event("action", "short", 2, [10, 10, 12], 2),
            event("action", "short2", 2, [12, 12, 14], 3),
            event("action", "late", 2, [14, 14, 17], 9),
        ];
        actions.iter_mut().for_each(|action| action.details.may_overlap = true);
        actions.insert(0, event("action", "recurse", 1, [1, 1, 17], 1));
        let timeline = Timeline {
            actions,
            waits: vec![
                event("wait", "long", 2, [0, 14, 14], 8),
                event("wait", "", 2, [0, 17, 17], 12),
            ],
            runs: vec![event("run", "", 2, [0, 2, 17], 0), event("run", "", 1, [0, 1, 17], 0)],
        };
        let cost = ResourceUse { elapsed: Duration::from_secs(17), ..ResourceUse::default() };
        Forecast::of(&timeline, 1, cost, slots, str::to_owned)
    }

    #[test]
    fn more_slots_help_until_a_line_waits_for_the_longest_action() {
        let times: Vec<f64> = serial_forecast(2).times.iter().map(|time| time.seconds).collect();
        assert_eq!(times, [17.0, 13.0, 13.0, 13.0, 13.0, 13.0]);
    }

    #[test]
    fn only_what_holds_up_the_build_gains_anything() {
        let Forecast { halving, removing, .. } = serial_forecast(4);
        let halved: Vec<_> =
            halving.iter().map(|gain| (&*gain.target, gain.gain_seconds)).collect();
        assert_eq!(halved, [("long", 4.0), ("late", 1.5)]);
        let removed: Vec<_> =
            removing.iter().map(|gain| (&*gain.location, gain.gain_seconds)).collect();
        assert_eq!(removed, [("Mamfile:8", 3.0)]);
    }
}
