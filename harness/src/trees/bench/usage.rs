//! Analyses how well a traced build used its job slots, and which waits left slots idle. Times of
//! type `f64` are in seconds, and those of type `u64` are the trace's microseconds.

use std::collections::{BTreeMap, BTreeSet};

use mamake_common::trace::Rows;
use serde::Serialize;

use crate::trees::timeline::{Event, Timeline, Waits, seconds};

#[derive(Debug, Serialize)]
pub struct SlotUsage {
    pub slots: usize,
    pub seconds: f64,
    /// The fraction of the available slot time (`slots` times `seconds`) in which actions ran, from 0
    /// to 1.
    pub busy_share: f64,
    /// The duration of the critical path, which is the longest chain of actions that wait for each
    /// other. The build cannot be faster than this with any number of slots.
    pub critical_seconds: f64,
    pub critical_path: Vec<Span>,
    /// The Mamfile lines at which job slots stood idle, with the greatest idle time first.
    pub idle: Vec<Idleness>,
    #[serde(skip)]
    pub spans: Vec<Span>,
}

/// One action on the timeline of the build.
#[derive(Clone, Debug, Serialize)]
pub struct Span {
    pub target: String,
    /// The `FILE:LINE` of the rule's `make` line.
    #[serde(rename = "place")]
    pub location: String,
    pub start: f64,
    pub seconds: f64,
    #[serde(skip)]
    pub row: usize,
    #[serde(skip)]
    pub is_critical: bool,
}

/// The time that job slots stood idle, summed over the slots, while `mamake` waited at one Mamfile line.
#[derive(Debug, Serialize)]
pub struct Idleness {
    /// The `FILE:LINE` of the line that waited. `None` stands for the idle time during which no line
    /// was waiting, as when a run starts up or reads its Mamfile.
    #[serde(rename = "place")]
    pub location: Option<String>,
    /// The target of the action that the line waited for longest. It is empty if the line waited for
    /// all actions, or if `location` is `None`.
    pub waits_for: String,
    pub slot_seconds: f64,
    pub share: f64,
}

/// An action, and the time at which a Mamfile line began to wait for it.
type NeededAction<'a> = (&'a Event, u64);

impl SlotUsage {
    pub fn of(timeline: &Timeline, slots: usize, relative: impl Fn(&str) -> String) -> SlotUsage {
        let begin = timeline.runs.iter().map(|run| run.start).min().unwrap_or(0);
        let end = timeline.runs.iter().map(Event::end).max().unwrap_or(0).max(begin + 1);
        // An action that starts a recursive run only waits for that run, so it does not count as
        // using a slot.
        let all = timeline.actions.iter().zip(timeline.needed_times());
        let (recursive_actions, mut working): (Vec<NeededAction>, Vec<NeededAction>) =
            all.partition(|(action, _)| timeline.starts_runs(action));
        let probes = timeline.probes();
        working.extend(probes.iter().map(|probe| (probe, probe.start)));
        working.sort_by_key(|(action, _)| action.details.due);
        let critical = critical_path(&working);
        let mut rows = Rows::default();
        let spans: Vec<Span> = working
            .iter()
            .enumerate()
            .map(|(index, (action, _))| Span {
                target: relative(&action.name),
                location: relative(&action.location()),
                start: seconds(action.start.saturating_sub(begin)),
                seconds: seconds(action.duration),
                row: rows.assign(action.start..action.end()),
                is_critical: critical.contains(&index),
            })
            .collect();

        let capacity = slots as f64 * seconds(end - begin);
        let is_for_working_action = |wait: &&Event| {
            !recursive_actions
                .iter()
                .any(|(recursive, _)| recursive.pid == wait.pid && recursive.name == wait.name)
        };
        let waits: Vec<&Event> = timeline.waits.iter().filter(is_for_working_action).collect();
        let mut idle = idleness_by_line(
            &waits,
            &idle_times(&working, &waits, slots, begin..end),
            capacity,
            relative,
        );
        idle.sort_by(|one, other| other.share.total_cmp(&one.share));
        let critical_path: Vec<Span> =
            spans.iter().filter(|span| span.is_critical).cloned().collect();
        SlotUsage {
            slots,
            seconds: seconds(end - begin),
            busy_share: 1.0 - idle.iter().map(|idleness| idleness.share).sum::<f64>(),
            critical_seconds: critical_path.iter().map(|span| span.seconds).sum(),
            critical_path,
            idle,
            spans,
        }
    }
}

/// Returns the indices of the actions on the critical path. `actions` must be sorted by the time at
/// which they became due. An action A depends on an action B if some Mamfile line had begun to wait
/// for B by the time that A became due.
fn critical_path(actions: &[NeededAction]) -> BTreeSet<usize> {
    let mut by_need: Vec<usize> = (0..actions.len()).collect();
    by_need.sort_by_key(|&index| actions[index].1);
    let mut by_need = by_need.into_iter().peekable();
    // For each action, this holds the duration of the longest chain that ends with it, and the
    // previous action in that chain.
    let mut chains: Vec<(u64, Option<usize>)> = Vec::new();
    let mut longest_needed: (u64, Option<usize>) = (0, None);
    for (action, _) in actions {
        while let Some(needed) =
            by_need.next_if(|&other| other < chains.len() && actions[other].1 <= action.details.due)
        {
            longest_needed = longest_needed.max((chains[needed].0, Some(needed)));
        }
        chains.push((longest_needed.0 + action.duration, longest_needed.1));
    }
    let last = (0..chains.len()).max_by_key(|&index| chains[index].0);
    std::iter::successors(last, |&index| chains[index].1).collect()
}

/// Returns how long job slots stood idle, summed over the slots, during each wait of `mamake` for an
/// action. The key is the index in `waits`, or `None` for the time outside all waits. If waits overlap,
/// the time goes to the one that began last.
fn idle_times(
    actions: &[NeededAction],
    waits: &[&Event],
    slots: usize,
    whole: std::ops::Range<u64>,
) -> BTreeMap<Option<usize>, u64> {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Change {
        ActionStarts,
        ActionEnds,
        WaitStarts(usize),
        WaitEnds(usize),
    }
    let of_actions = actions.iter().flat_map(|(action, _)| {
        [(action.start, Change::ActionStarts), (action.end(), Change::ActionEnds)]
    });
    let of_waits = waits.iter().enumerate().flat_map(|(index, wait)| {
        [(wait.start, Change::WaitStarts(index)), (wait.end(), Change::WaitEnds(index))]
    });
    let mut changes: Vec<(u64, Change)> = of_actions.chain(of_waits).collect();
    changes.sort();
    let mut idle = BTreeMap::new();
    let mut running = 0;
    let mut open_waits = Vec::new();
    let mut previous_time = whole.start;
    for (time, change) in changes {
        let idle_slots = slots.saturating_sub(running) as u64;
        *idle.entry(open_waits.last().copied()).or_default() +=
            idle_slots * time.saturating_sub(previous_time);
        previous_time = previous_time.max(time);
        match change {
            Change::ActionStarts => running += 1,
            Change::ActionEnds => running -= 1,
            Change::WaitStarts(index) => open_waits.push(index),
            Change::WaitEnds(index) => open_waits.retain(|&other| other != index),
        }
    }
    *idle.entry(None).or_default() += slots as u64 * whole.end.saturating_sub(previous_time);
    idle
}

/// Adds up the times in `idle` for each Mamfile line at which `mamake` waited. `capacity` is the number
/// of job slots times the build's duration in seconds.
fn idleness_by_line(
    waits: &[&Event],
    idle: &BTreeMap<Option<usize>, u64>,
    capacity: f64,
    relative: impl Fn(&str) -> String,
) -> Vec<Idleness> {
    let mut lines: BTreeMap<Option<String>, Waits<&str>> = BTreeMap::new();
    for (wait, &time) in idle.iter().filter(|(_, time)| **time > 0) {
        let wait = wait.map(|index| waits[index]);
        let location =
            wait.map(|wait| relative(&format!("{}:{}", wait.mamfile(), wait.details.line)));
        lines.entry(location).or_default().add(time, wait.map_or("", |wait| &wait.name));
    }
    let described = lines.into_iter().map(|(location, waits)| Idleness {
        location,
        waits_for: relative(waits.longest_for),
        slot_seconds: seconds(waits.total),
        share: seconds(waits.total) / capacity,
    });
    described.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trees::timeline::event;

    #[test]
    fn idle_slots_are_blamed_on_the_line_that_waits_and_the_longest_chain_is_found() {
        // In a recursive run, `short` and `long` overlap, and `link` needs both.
        let timeline = Timeline {
            actions: vec![
                event("action", "recurse", 1, [0, 0, 10], 1),
                event("action", "short", 2, [1, 1, 2], 2),
                event("action", "long", 2, [1, 1, 7], 3),
                event("action", "link", 2, [7, 7, 10], 4),
            ],
            waits: vec![
                event("wait", "short", 2, [0, 2, 2], 8),
                event("wait", "long", 2, [0, 2, 7], 8),
                event("wait", "", 2, [0, 8, 10], 9),
                event("wait", "recurse", 1, [0, 0, 10], 1),
            ],
            runs: vec![event("run", "", 2, [0, 0, 10], 0), event("run", "", 1, [0, 0, 10], 0)],
        };
        let usage = SlotUsage::of(&timeline, 2, str::to_owned);
        assert!((usage.busy_share - 0.5).abs() < 1e-9);
        let path: Vec<_> = usage.critical_path.iter().map(|span| span.target.as_str()).collect();
        assert_eq!((path, usage.critical_seconds), (vec!["long", "link"], 9.0));
        let idle: Vec<_> = usage
            .idle
            .iter()
            .map(|idle| (idle.location.as_deref(), idle.waits_for.as_str(), idle.slot_seconds))
            .collect();
        assert_eq!(
            idle,
            [(Some("Mamfile:8"), "long", 5.0), (None, "", 3.0), (Some("Mamfile:9"), "", 2.0)]
        );
    }
}
