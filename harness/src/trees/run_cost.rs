//! Measures the cost of one run of the implementation, without the cost of the actions that it
//! starts.
//!
//! The kernel adds a child's resource usage to its parent's, so the usual totals mostly show the cost
//! of the compilers. This module reads the exact CPU time of the run's own process when it exits. The
//! run's memory is sampled while it is alive. So is the cost of its helper processes, which are its
//! descendants that are not part of an action.
//!
//! For a replay of a recorded build, `replay/own_cost.rs` does the same job. There, a program of ours
//! takes the place of the shell and reports which processes are actions.

use std::collections::{HashMap, HashSet};
use std::process::{Child, ExitStatus};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use serde::{Deserialize, Serialize};
use wait4::Wait4;

use super::processes;

/// The interval between two samples is a tenth of the time since the run started, but no less than
/// this minimum and no more than the maximum below.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The kernel's two figures for peak memory, `VmHWM` and `ru_maxrss`, may differ by this many bytes.
const MEMORY_TOLERANCE: u64 = 1 << 20;

/// The cost of a run of the implementation, including every process that it starts except the
/// actions.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct OwnCost {
    pub cpu: Duration,
    /// The peak memory of the largest single process.
    pub peak_memory_bytes: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct RunCost {
    pub elapsed: Duration,
    /// The cost without the actions. It is known only on Linux.
    pub own: Option<OwnCost>,
    /// The exact peak memory of the largest process, actions included. The kernel starts a child's
    /// peak at that of its parent, which here is the measuring process. A peak that is no higher than
    /// the parent's therefore says nothing about the run, and is given as 0.
    pub largest_process_bytes: u64,
}

impl OwnCost {
    /// Adds up the CPU times, and takes the highest peak memory. Returns `None` if `costs` is empty.
    pub fn total(costs: impl IntoIterator<Item = OwnCost>) -> Option<OwnCost> {
        costs.into_iter().reduce(|one, other| OwnCost {
            cpu: one.cpu + other.cpu,
            peak_memory_bytes: one.peak_memory_bytes.max(other.peak_memory_bytes),
        })
    }
}

/// Waits for `child`, which was spawned at the time `started`, and measures its cost.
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

/// Samples the cost of the process `run` and of its descendants, except the actions, until the
/// channel `end` is closed. Returns the costs by process id.
fn sample_until(end: &Receiver<()>, run: u32, started: Instant) -> HashMap<u32, OwnCost> {
    let mut costs: HashMap<u32, OwnCost> = HashMap::new();
    // A process that was once seen to be an action is remembered, because its shell may later `exec`
    // a program that no longer looks like an action.
    let mut actions: HashSet<u32> = HashSet::new();
    loop {
        let mut to_visit = vec![run];
        while let Some(pid) = to_visit.pop() {
            let cpu = processes::cpu_time(pid);
            let memory = processes::peak_memory_bytes(pid);
            if actions.contains(&pid) || pid != run && processes::is_action(pid) {
                actions.insert(pid);
                // The cost of an action does not count. But an earlier sample may have counted this
                // process before it executed the shell, when it did not yet look like an action.
                costs.remove(&pid);
                continue;
            }
            // Skip a process that has exited, which shows in its lack of a memory figure. We can no
            // longer tell whether it was an action, whose cost must not count.
            if let Some((cpu, memory)) = cpu.zip(memory) {
                let cost = costs.entry(pid).or_default();
                cost.cpu = cpu;
                cost.peak_memory_bytes = cost.peak_memory_bytes.max(memory);
            }
            to_visit.extend(processes::children_of(pid).unwrap_or_default());
        }
        let interval = (started.elapsed() / 10).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
        if end.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
            return costs;
        }
    }
}
