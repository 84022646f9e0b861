//! Measures the implementation's own CPU time and memory, without those of its actions.
//!
//! The kernel adds the resource usage of a child to that of its parent, so the usual totals include
//! the actions. We count the process of each run and its descendants. We leave out the players, which
//! take the place of the shell for each action, and their descendants. The CPU time of a run is read
//! exactly when the run ends. All other figures are sampled while the processes are alive.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::trees::processes;
use crate::trees::run_cost::OwnCost;

pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Sampler {
    /// Maps the process id of each live run to whether any script has started since that run began.
    runs: HashMap<u32, bool>,
    players: HashSet<u32>,
    costs: HashMap<u32, OwnCost>,
    /// The time of the last sample. `None` makes the next sample due at once.
    last_sample: Option<Instant>,
}

impl Sampler {
    pub fn run_started(&mut self, pid: u32) {
        self.runs.insert(pid, false);
    }

    pub fn player_started(&mut self, pid: u32) {
        // A player stands in for an action's shell, so its cost is not the implementation's. A sample
        // taken before the player announced itself may have counted it, so remove that entry.
        self.costs.remove(&pid);
        self.players.insert(pid);
        // Take a sample as soon as a run starts its first script. A short run could otherwise end
        // before it is ever sampled.
        if self.runs.values().any(|has_started_script| !has_started_script) {
            for has_started_script in self.runs.values_mut() {
                *has_started_script = true;
            }
            self.last_sample = None;
        }
    }

    /// Records the final figures of a run of `mamake`. The kernel's `peak_memory_bytes` also covers
    /// child processes, such as actions. So it replaces the sampled peak only if the run started no
    /// script.
    pub fn run_ended(&mut self, pid: u32, cpu: Duration, peak_memory_bytes: u64) {
        let cost = self.costs.entry(pid).or_default();
        cost.cpu = cpu;
        if self.runs.remove(&pid) == Some(false) {
            cost.peak_memory_bytes = peak_memory_bytes;
        }
    }

    pub fn sample_if_due(&mut self) {
        if self.last_sample.is_some_and(|last_sample| last_sample.elapsed() < SAMPLE_INTERVAL) {
            return;
        }
        self.last_sample = Some(Instant::now());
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

    /// Returns the total CPU time and the highest peak memory of the implementation's processes, or
    /// `None` if the system has provided no CPU times.
    pub fn total(&self) -> Option<OwnCost> {
        let cpu: Duration = self.costs.values().map(|cost| cost.cpu).sum();
        let peak_memory_bytes = self.costs.values().map(|cost| cost.peak_memory_bytes).max()?;
        if cpu.is_zero() {
            return None;
        }
        Some(OwnCost { cpu, peak_memory_bytes })
    }
}
