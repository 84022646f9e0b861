//! Detects a run that is about to exhaust the machine's memory.
//!
//! This module measures the memory that is really in use. A limit on address space would be simpler,
//! but some programs cannot start at all under such a limit. Examples are programs that are built
//! with a sanitizer, and programs with a runtime such as Go's.

use std::collections::HashMap;
use std::fs;
use std::sync::LazyLock;

use mamake_common::process_table::{living_children, living_members, living_processes};
use rustix::process::Pid;

/// The language specification lets an implementation use 2 GiB for data. The extra 256 MiB is a margin
/// for code and stacks.
const MAX_BYTES_FOR_ONE_RUN: u64 = (2 << 30) + (256 << 20);

/// All runs together may use three quarters of the memory of the machine or the container.
static MAX_BYTES_FOR_ALL_RUNS: LazyLock<u64> = LazyLock::new(|| {
    let number = |text: &str| text.split_whitespace().find_map(|word| word.parse::<u64>().ok());
    let read = |file: &str| number(&fs::read_to_string(file).ok()?);
    let limits =
        [read("/proc/meminfo").map(|total| total << 10), read("/sys/fs/cgroup/memory.max")];
    limits.into_iter().flatten().min().map_or(u64::MAX, |bytes| bytes / 4 * 3)
});

/// Whether the run in the process group `group` must be stopped. That is so if it uses too much
/// memory by itself, or if all our runs together use too much and it is the largest of them.
pub fn is_excessive(group: Pid) -> bool {
    // Without /proc, listing the processes takes tens of thousands of system calls and gives no sizes.
    if !is_measurable() {
        return false;
    }
    let groups: Vec<Pid> = living_children().iter().filter_map(|child| child.group).collect();
    let mut bytes_by_run: HashMap<Option<Pid>, u64> = HashMap::new();
    for process in living_members(&groups) {
        *bytes_by_run.entry(process.group).or_default() += process.memory_bytes.unwrap_or(0);
    }
    let own = bytes_by_run.get(&Some(group)).copied().unwrap_or(0);
    let total: u64 = bytes_by_run.values().sum();
    let is_largest = bytes_by_run.values().all(|&bytes| bytes <= own);
    own > MAX_BYTES_FOR_ONE_RUN || is_largest && total > *MAX_BYTES_FOR_ALL_RUNS
}

/// Whether this system reports how much memory a process uses.
pub fn is_measurable() -> bool {
    static IS_MEASURABLE: LazyLock<bool> =
        LazyLock::new(|| living_processes().iter().any(|process| process.memory_bytes > Some(0)));
    *IS_MEASURABLE
}
