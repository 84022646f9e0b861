//! Measures the implementation apart from its actions.
//!
//! The system adds the cost of a child to that of its parent, so the usual totals are of no use.
//! The implementation's own processes are each run, and all below it that is not a player. The CPU
//! time of a run is read exactly at its end. All else is sampled while the processes live.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::trees::processes;
use crate::trees::run_cost::OwnCost;

pub const SAMPLE_EVERY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Sampler {
    /// The runs that have not ended, and whether a script has been started since each began.
    runs: HashMap<u32, bool>,
    players: HashSet<u32>,
    costs: HashMap<u32, OwnCost>,
    sampled: Option<Instant>,
}

impl Sampler {
    pub fn run_started(&mut self, pid: u32) {
        self.runs.insert(pid, false);
    }

    pub fn player_started(&mut self, pid: u32) {
        // It may have been sampled before it made itself known.
        self.costs.remove(&pid);
        self.players.insert(pid);
        // A short run would otherwise end before its first sample.
        if self.runs.values().any(|has_started_script| !has_started_script) {
            self.runs.values_mut().for_each(|has_started_script| *has_started_script = true);
            self.sampled = None;
        }
    }

    /// `peak_memory_bytes` includes the run's children, so it counts only if there was no script.
    pub fn run_ended(&mut self, pid: u32, cpu: Duration, peak_memory_bytes: u64) {
        let cost = self.costs.entry(pid).or_default();
        cost.cpu = cpu;
        if self.runs.remove(&pid) == Some(false) {
            cost.peak_memory_bytes = peak_memory_bytes;
        }
    }

    pub fn sample_if_due(&mut self) {
        if self.sampled.is_some_and(|sampled| sampled.elapsed() < SAMPLE_EVERY) {
            return;
        }
        self.sampled = Some(Instant::now());
        let mut to_visit: Vec<u32> = self.runs.keys().copied().collect();
        while let Some(pid) = to_visit.pop() {
            let cost = self.costs.entry(pid).or_default();
            cost.cpu = cost.cpu.max(processes::cpu_time(pid).unwrap_or_default());
            let memory = processes::peak_memory_bytes(pid).unwrap_or_default();
            cost.peak_memory_bytes = cost.peak_memory_bytes.max(memory);
            let children = processes::children_of(pid).unwrap_or_default();
            to_visit.extend(children.into_iter().filter(|child| !self.players.contains(child)));
        }
    }

    /// Returns `None` if the system has told nothing.
    pub fn total(&self) -> Option<OwnCost> {
        let cpu: Duration = self.costs.values().map(|cost| cost.cpu).sum();
        let peak_memory_bytes = self.costs.values().map(|cost| cost.peak_memory_bytes).max()?;
        (!cpu.is_zero()).then_some(OwnCost { cpu, peak_memory_bytes })
    }
}
