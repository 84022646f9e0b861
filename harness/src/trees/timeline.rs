//! Reads the trace file that the reference writes with `--trace`. The trace has the start and end of
//! each action, each wait for an action, and each run.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
pub use mamake_common::trace::{Details, Event};
use mamake_common::trace::{EventKind, PROBE};

#[derive(Debug, Default)]
pub struct Timeline {
    /// The actions, in the order in which they became due.
    pub actions: Vec<Event>,
    pub waits: Vec<Event>,
    pub runs: Vec<Event>,
}

impl Timeline {
    pub fn read(file: &Path) -> Result<Timeline> {
        let mut timeline = Timeline::default();
        let text = fs::read_to_string(file)
            .context("the reference wrote no trace, so the command did not run it")?;
        for line in text.lines().filter(|line| line.starts_with('{')) {
            let event: Event =
                serde_json::from_str(line.trim_end_matches(',')).context("the trace is damaged")?;
            match event.kind {
                EventKind::Action => timeline.actions.push(event),
                EventKind::Wait => timeline.waits.push(event),
                EventKind::Run => timeline.runs.push(event),
            }
        }
        timeline.actions.sort_by_key(|action| action.details.due);
        Ok(timeline)
    }

    /// Returns the runs of the compiler probe, each as an action. The trace records only the wait for
    /// a probe, but a probe occupies a job slot just as an action does.
    pub fn probes(&self) -> Vec<Event> {
        let as_action = |wait: &Event| {
            let details =
                Details { due: wait.start, first_line: wait.details.line, ..wait.details.clone() };
            Event { details, ..wait.clone() }
        };
        self.waits.iter().filter(|wait| wait.name == PROBE).map(as_action).collect()
    }

    pub fn has_succeeded(&self, key: &str) -> bool {
        self.actions.iter().any(|action| action.details.status == 0 && action.key() == key)
    }

    /// Whether `action` starts a recursive run of `mamake`, whose own actions are in the trace too.
    pub fn starts_runs(&self, action: &Event) -> bool {
        self.runs.iter().any(|run| {
            run.pid != action.pid && action.start <= run.start && run.end() <= action.end()
        })
    }

    /// Returns, for each action, the time at which `mamake` first began to wait for it, or `u64::MAX`
    /// if it never did. `mamake` reads no further lines while it waits. So an action that became due
    /// after that time could not start until this action had ended.
    pub fn needed_times(&self) -> Vec<u64> {
        let mut waits: HashMap<(u32, &str), Vec<&Event>> = HashMap::new();
        for wait in &self.waits {
            waits.entry((wait.pid, &wait.name)).or_default().push(wait);
        }
        let needed = |action: &Event| {
            // A wait event is named after the awaited action. An empty name means that this `mamake`
            // process waited for all its actions.
            let own_or_all = [action.name.as_str(), ""]
                .into_iter()
                .filter_map(|name| waits.get(&(action.pid, name)));
            own_or_all
                .flatten()
                .map(|wait| wait.start)
                .filter(|&start| start >= action.details.due)
                .min()
        };
        self.actions.iter().map(|action| needed(action).unwrap_or(u64::MAX)).collect()
    }
}

/// The total time that `mamake` has spent waiting for actions at one line of a Mamfile, and the action
/// that caused the longest of those waits.
#[derive(Default)]
pub struct Waits<Action> {
    pub total: u64,
    longest: u64,
    pub longest_for: Action,
}

impl<Action: Ord> Waits<Action> {
    pub fn add(&mut self, time: u64, action: Action) {
        self.total += time;
        if (time, &action) > (self.longest, &self.longest_for) {
            self.longest = time;
            self.longest_for = action;
        }
    }
}

pub fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}

/// Makes a trace event for a test. The three times are in seconds.
#[cfg(test)]
pub fn event(kind: &str, name: &str, pid: u32, [due, start, end]: [u64; 3], line: usize) -> Event {
    let details = serde_json::json!({
        "folder": "",
        "file": "Mamfile",
        "line": line,
        "first_line": line,
        "due": due * 1_000_000,
    });
    let event = serde_json::json!({
        "cat": kind,
        "name": name,
        "pid": pid,
        "ts": start * 1_000_000,
        "dur": (end - start) * 1_000_000,
        "args": details,
    });
    serde_json::from_value(event).unwrap()
}
