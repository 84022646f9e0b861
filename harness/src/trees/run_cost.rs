//! Measures one run of the implementation apart from the actions that it really runs.
//!
//! The system adds the cost of a child to that of its parent, so the usual totals hide the run behind
//! its compilers. Its own CPU time is read exactly at its end. Its memory, and the cost of its helper
//! processes, are sampled while they live. A replay does the same in `replay/own_cost.rs`, where the
//! players tell which processes are actions.

use std::collections::{HashMap, HashSet};
use std::process::{Child, ExitStatus};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use serde::{Deserialize, Serialize};
use wait4::Wait4;

use super::processes;

/// The pause between two samples is a tenth of the run's age, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// The system's two counts of a process's memory may differ by so many bytes.
const MEMORY_TOLERANCE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct OwnCost {
    pub cpu: Duration,
    /// The peak of the largest single process.
    pub peak_memory_bytes: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct RunCost {
    pub elapsed: Duration,
    /// The run's own cost is unknown on other systems than Linux.
    pub own: Option<OwnCost>,
    /// The exact peak of the largest process, actions included. It is 0 if that is no more than the
    /// measuring process has, since a child starts with its parent's figure.
    pub largest_process_bytes: u64,
}

impl OwnCost {
    /// Returns `None` if there is no cost to add up.
    pub fn total(costs: impl IntoIterator<Item = OwnCost>) -> Option<OwnCost> {
        costs.into_iter().reduce(|one, other| OwnCost {
            cpu: one.cpu + other.cpu,
            peak_memory_bytes: one.peak_memory_bytes.max(other.peak_memory_bytes),
        })
    }
}

/// Waits for `child`, which was spawned at `started`.
pub fn wait(mut child: Child, started: Instant) -> io::Result<(ExitStatus, RunCost)> {
    let pid = child.id();
    let (is_running, end) = mpsc::channel::<()>();
    let sampler = thread::Builder::new().spawn(move || sample_until(&end, pid, started))?;
    let own_cpu = processes::cpu_time_at_end(&child);
    let usage = child.wait4()?;
    let elapsed = started.elapsed();
    drop(is_running);
    let mut costs = sampler.join().unwrap_or_default();
    let own = own_cpu.and_then(|cpu| {
        costs.entry(pid).or_default().cpu = cpu;
        OwnCost::total(costs.into_values())
    });
    let inherited = processes::peak_memory_bytes(std::process::id()).unwrap_or_default();
    let largest_process_bytes =
        if usage.rusage.maxrss > inherited + MEMORY_TOLERANCE { usage.rusage.maxrss } else { 0 };
    Ok((usage.status, RunCost { elapsed, own, largest_process_bytes }))
}

/// The cost of the process `run` and of its helpers, by their ids.
fn sample_until(end: &Receiver<()>, run: u32, started: Instant) -> HashMap<u32, OwnCost> {
    let mut costs: HashMap<u32, OwnCost> = HashMap::new();
    // An action may later replace its shell by a program that does not look like one.
    let mut actions: HashSet<u32> = HashSet::new();
    loop {
        let mut to_visit = vec![run];
        while let Some(pid) = to_visit.pop() {
            let cpu = processes::cpu_time(pid);
            let memory = processes::peak_memory_bytes(pid);
            if actions.contains(&pid) || pid != run && processes::is_action(pid) {
                actions.insert(pid);
                // It may have been sampled before it became the shell.
                costs.remove(&pid);
                continue;
            }
            // A process that has ended has no memory, and no longer shows whether it was an action.
            if let Some((cpu, memory)) = cpu.zip(memory) {
                let cost = costs.entry(pid).or_default();
                cost.cpu = cpu;
                cost.peak_memory_bytes = cost.peak_memory_bytes.max(memory);
            }
            to_visit.extend(processes::children_of(pid).unwrap_or_default());
        }
        let pause = (started.elapsed() / 10).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        if end.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
            return costs;
        }
    }
}
