//! Predicts a build's time with other numbers of job slots. It simulates the build from the trace of
//! one real build, and respects the waits that the language requires.
//!
//! The simulation assumes that each action takes as long as it did in the trace, so the prediction
//! holds only if there is a core for each slot.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use indexmap::IndexSet;
use serde::Serialize;

use crate::support::process::ResourceUse;
use crate::trees::timeline::{Event, Timeline, Waits, seconds};

const SLOT_COUNTS: [usize; 6] = [1, 2, 4, 8, 16, 64];
/// The forecast simulates the effect of halving each of the longest actions, and of removing the wait
/// at each of the Mamfile lines that wait longest. This is the length of each of those two lists.
const MAX_CANDIDATES: usize = 40;

#[derive(Debug, Serialize)]
pub struct Forecast {
    /// The job count of the build that was traced.
    pub from_jobs: usize,
    /// The CPU time of the build that was traced.
    pub from_cpu_seconds: f64,
    pub times: Vec<Prediction>,
    /// The prediction for the slot count of `--slots`. The gains in `halving` and `removing` are
    /// relative to it.
    pub chosen: Prediction,
    /// The time that the build would save if one action took half as long. Each entry is for one
    /// action, and the greatest gain comes first.
    pub halving: Vec<Gain>,
    /// The time that the build would save if one Mamfile line did not wait. Each entry is for one
    /// line, and the greatest gain comes first.
    pub removing: Vec<Gain>,
}

#[derive(Debug, Serialize)]
pub struct Prediction {
    pub slots: usize,
    pub seconds: f64,
}

#[derive(Debug, Serialize)]
pub struct Gain {
    /// In `Forecast::halving`, the target of the halved action. In `Forecast::removing`, the target
    /// of the action that the Mamfile line waits for longest.
    pub target: String,
    /// A `FILE:LINE`. In `Forecast::halving` it is the `make` line of the halved action, and in
    /// `Forecast::removing` it is the line that waits.
    #[serde(rename = "place")]
    pub location: String,
    pub gain_seconds: f64,
}

/// One step of a simulated run. Actions, runs and lines are given by their indices.
enum SimulatedStep {
    /// The run spends this many microseconds on its own work, such as reading the Mamfile.
    Read(u64),
    /// The run starts this action.
    Start(usize),
    /// The Mamfile line `line` waits for `action`, or for all actions if that is `None`.
    Await { action: Option<usize>, line: usize },
    /// The run starts the nested run with this index in a subdirectory, as `mamake -r` does, and waits
    /// for it to end.
    Leaf(usize),
}

/// A hypothetical change to the build, whose effect is simulated.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WhatIf {
    None,
    Halve(usize),
    RemoveLine(usize),
}

/// A traced build in the form that the simulation needs. All times are in microseconds.
struct Model<'a> {
    timeline: &'a Timeline,
    /// The steps of each run.
    steps: Vec<Vec<SimulatedStep>>,
    /// The nested runs that each action has started. The key `None` holds the outermost runs.
    inner_runs: HashMap<Option<usize>, Vec<usize>>,
    /// The `FILE:LINE` of each Mamfile line that waits.
    lines: IndexSet<String>,
}

/// How long each line has waited in a simulation, by the line's index in `Model::lines`.
type WaitsByLine = HashMap<usize, Waits<Option<usize>>>;

/// A possible speed-up of the build: halving one action, or removing the wait at one Mamfile line.
struct Candidate<'a> {
    /// The duration of the action to be halved, or the total time of the wait to be removed. Only the
    /// candidates with the greatest times are simulated.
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
        let time = |slots: usize, change: WhatIf, waited: &mut WaitsByLine| {
            seconds(model.simulate_action(
                None,
                cost.elapsed.as_micros() as u64,
                slots,
                change,
                waited,
            ))
        };
        let predict = |slots: usize| Prediction {
            slots,
            seconds: time(slots, WhatIf::None, &mut WaitsByLine::new()),
        };
        let mut waited = WaitsByLine::new();
        let chosen = Prediction { slots, seconds: time(slots, WhatIf::None, &mut waited) };
        let ranked = |mut changes: Vec<Candidate>| {
            changes.sort_by(|one, other| {
                other.time.cmp(&one.time).then(one.location.cmp(&other.location))
            });
            let gain = |Candidate { change, target, location, .. }| Gain {
                target: relative(target),
                location: relative(&location),
                gain_seconds: chosen.seconds - time(slots, change, &mut WaitsByLine::new()),
            };
            let mut gains: Vec<Gain> = changes.into_iter().take(MAX_CANDIDATES).map(gain).collect();
            gains.retain(|gain| gain.gain_seconds > 0.0);
            gains.sort_by(|one, other| other.gain_seconds.total_cmp(&one.gain_seconds));
            gains
        };
        let actions = timeline.actions.iter().enumerate();
        let actions = actions.filter(|(index, _)| !model.inner_runs.contains_key(&Some(*index)));
        let actions = actions.map(|(index, action)| Candidate {
            time: action.duration,
            change: WhatIf::Halve(index),
            target: &action.name,
            location: action.location(),
        });
        let lines = waited.iter().map(|(&line, waits)| Candidate {
            time: waits.total,
            change: WhatIf::RemoveLine(line),
            target: waits.longest_for.map_or("", |action| &timeline.actions[action].name),
            location: model.lines[line].clone(),
        });
        let halving = ranked(actions.collect());
        let removing = ranked(lines.collect());
        let times = SLOT_COUNTS.map(predict).into();
        let from_cpu_seconds = cost.cpu.as_secs_f64();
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
        let encloses =
            |outer: &Event, inner: &Event| outer.start <= inner.start && inner.end() <= outer.end();
        let run_of = |event: &Event| {
            runs.iter().position(|run| run.pid == event.pid && encloses(run, event))
        };
        // Collect the steps of each run. Each step comes with two times: when the run stopped reading
        // the Mamfile for that step, and when it resumed reading.
        let mut timed: Vec<Vec<(u64, u64, SimulatedStep)>> =
            runs.iter().map(|_| Vec::new()).collect();
        let mut by_name = HashMap::new();
        for (index, action) in actions.iter().enumerate() {
            let Some(run) = run_of(action) else { continue };
            let resumed = if was_parallel && action.details.may_overlap {
                action.start
            } else {
                action.end()
            };
            timed[run].push((action.details.due, resumed, SimulatedStep::Start(index)));
            if action.details.may_overlap {
                by_name.insert((run, &action.name), index);
            }
        }
        for (wait, run) in waits.iter().filter_map(|wait| Some((wait, run_of(wait)?))) {
            let action = by_name.get(&(run, &wait.name)).copied();
            if action.is_some() || wait.name.is_empty() {
                let location = format!("{}:{}", wait.mamfile(), wait.details.line);
                let (line, _) = model.lines.insert_full(location);
                timed[run].push((wait.start, wait.end(), SimulatedStep::Await { action, line }));
            }
        }
        for (index, run) in runs.iter().enumerate() {
            // Find what has started this run. It is the shortest run or action of another process
            // that begins before this run and ends after it. `events` numbers the runs first, and
            // then the actions.
            let events = runs.iter().chain(actions).enumerate();
            let enclosing =
                events.filter(|(_, other)| other.pid != run.pid && encloses(other, run));
            // If an enclosing action and an enclosing run have the same duration, the action is the
            // parent.
            let nearest =
                enclosing.min_by_key(|&(index, other)| (other.duration, index < runs.len()));
            match nearest.map(|(index, _)| index) {
                Some(outer) if outer < runs.len() => {
                    timed[outer].push((run.start, run.end(), SimulatedStep::Leaf(index)))
                }
                outer => {
                    let parent_action = outer.map(|index| index - runs.len());
                    model.inner_runs.entry(parent_action).or_default().push(index);
                }
            }
        }
        for (run, mut timed) in runs.iter().zip(timed) {
            timed.sort_by_key(|(stopped, resumed, _)| (*stopped, *resumed));
            let mut steps = Vec::new();
            let mut since = run.start;
            for (stopped, resumed, step) in timed {
                steps.extend([SimulatedStep::Read(stopped.saturating_sub(since)), step]);
                since = since.max(resumed);
            }
            steps.push(SimulatedStep::Read(run.end().saturating_sub(since)));
            model.steps.push(steps);
        }
        model
    }

    /// Returns the simulated duration of `action`, or of the whole build command if `action` is `None`.
    /// The result is `measured` (the duration in the trace), minus the traced time of any nested
    /// `mamake` runs, plus their simulated time.
    fn simulate_action(
        &self,
        action: Option<usize>,
        measured: u64,
        slots: usize,
        change: WhatIf,
        waited: &mut WaitsByLine,
    ) -> u64 {
        let inner = self.inner_runs.get(&action).map_or(&[][..], Vec::as_slice);
        let traced_inner_time = inner.iter().map(|&run| self.timeline.runs[run].duration).sum();
        let mut duration = measured.saturating_sub(traced_inner_time);
        for &run in inner {
            duration += self.simulate_run(run, slots, change, waited);
        }
        duration
    }

    /// Returns the simulated duration of `run`, and adds its waits to `waited`. Each run has `slots`
    /// job slots of its own, which it does not share with nested runs.
    fn simulate_run(
        &self,
        run: usize,
        slots: usize,
        change: WhatIf,
        waited: &mut WaitsByLine,
    ) -> u64 {
        let mut now = 0;
        let mut last_end = 0;
        let mut running = BinaryHeap::new();
        let mut ends = HashMap::new();
        for step in &self.steps[run] {
            match *step {
                SimulatedStep::Read(time) => now += time,
                SimulatedStep::Leaf(leaf) => now += self.simulate_run(leaf, slots, change, waited),
                SimulatedStep::Start(index) => {
                    while running.len() >= slots
                        && let Some(Reverse(end)) = running.pop()
                    {
                        now = now.max(end);
                    }
                    let action = &self.timeline.actions[index];
                    let measured = if change == WhatIf::Halve(index) {
                        action.duration / 2
                    } else {
                        action.duration
                    };
                    let end =
                        now + self.simulate_action(Some(index), measured, slots, change, waited);
                    last_end = last_end.max(end);
                    if action.details.may_overlap && slots > 1 {
                        running.push(Reverse(end));
                        ends.insert(index, end);
                    } else {
                        now = end;
                    }
                }
                SimulatedStep::Await { line, .. } if change == WhatIf::RemoveLine(line) => {}
                SimulatedStep::Await { action, line } => {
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

    /// Returns the forecast for a serial build of 17 s. After 1 s, the outer run starts an action.
    /// That action starts a nested run 1 s later. In the nested run, `long` and two short actions may
    /// overlap. Line 8 waits for `long`, and then the action `late` follows.
    fn serial_forecast(slots: usize) -> Forecast {
        let mut actions = vec![
            event("action", "long", 2, [2, 2, 10], 1),
            event("action", "short", 2, [10, 10, 12], 2),
            event("action", "short2", 2, [12, 12, 14], 3),
            event("action", "late", 2, [14, 14, 17], 9),
        ];
        for action in &mut actions {
            action.details.may_overlap = true;
        }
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
