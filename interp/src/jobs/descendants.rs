//! Stops the jobs and all that they have started.
//!
//! Signalling a job's shell is not enough: its compiler would live on, and write the target
//! after we had removed it.

use std::collections::HashSet;
use std::fs;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use rustix::process::{self, Pid, Signal};

/// How long a process may take to clean up before it is killed.
const GRACE: Duration = Duration::from_secs(2);

struct Process {
    pid: Pid,
    parent: Pid,
    group: Pid,
}

/// Where the system allows it, a process whose parent dies becomes our child, and stays in sight.
pub fn adopt_orphans() {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = process::set_child_subreaper(Some(process::getpid()));
}

pub fn stop_all(signal: i32, jobs: impl Iterator<Item = Pid>) {
    let signal = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
    let mut told = HashSet::new();
    let mut tell = |pid: Pid| {
        if told.insert(pid) {
            let _ = process::kill_process(pid, signal);
        }
    };
    generations().into_iter().flatten().chain(jobs).for_each(&mut tell);
    let deadline = Instant::now() + GRACE;
    while Instant::now() < deadline {
        // An orphan may have been born too late for the first round. The children of the
        // living are left alone now, as they may be cleaning up.
        let Some(children) = generations().into_iter().next() else { return };
        children.into_iter().for_each(&mut tell);
        thread::sleep(Duration::from_millis(2));
    }
    // The youngest first, which gives a recursive run the time to remove its own targets.
    for oldest in (0..generations().len()).rev() {
        for pid in generations().into_iter().skip(oldest).flatten() {
            let _ = process::kill_process(pid, Signal::KILL);
        }
        thread::sleep(Duration::from_millis(100));
    }
}

/// Our living children, then their children, and so on. A daemon, which has left our process
/// group, is none of our business.
fn generations() -> Vec<Vec<Pid>> {
    let mut others = living_processes();
    let (us, our_group) = (process::getpid(), process::getpgrp());
    others.retain(|other| other.parent != us || other.group == our_group);
    let mut generations: Vec<Vec<Pid>> = Vec::new();
    loop {
        let parents = generations.last().map_or(std::slice::from_ref(&us), Vec::as_slice);
        let children = others.extract_if(.., |other| parents.contains(&other.parent));
        let children: Vec<Pid> = children.map(|child| child.pid).collect();
        if children.is_empty() {
            return generations;
        }
        generations.push(children);
    }
}

fn living_processes() -> Vec<Process> {
    if cfg!(any(target_os = "linux", target_os = "android")) {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let described = entries.filter_map(|entry| {
            let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
            let status = fs::read(entry.path().join("stat")).ok()?;
            // The command's name, in parentheses, may hold anything.
            let after_name = status.rsplit_once_str(")")?.1.to_str().ok()?;
            parse_process(&format!("{pid}{after_name}"))
        });
        return described.collect();
    }
    let columns =
        ["pid=", "state=", "ppid=", "pgid="].into_iter().flat_map(|column| ["-o", column]);
    let mut ps = Command::new("ps");
    // In a group of its own, it does not count as a job.
    std::os::unix::process::CommandExt::process_group(&mut ps, 0);
    let listing = ps.arg("-A").args(columns).output().map(|ps| ps.stdout).unwrap_or_default();
    listing.to_str_lossy().lines().filter_map(parse_process).collect()
}

/// Reads `PID STATE PARENT GROUP`, unless the state is that of a zombie.
fn parse_process(line: &str) -> Option<Process> {
    let [pid, state, parent, group] = *line.split_whitespace().take(4).collect::<Vec<&str>>()
    else {
        return None;
    };
    let number = |field: &str| Pid::from_raw(field.parse::<i32>().ok()?.max(0));
    let process = Process { pid: number(pid)?, parent: number(parent)?, group: number(group)? };
    (!state.starts_with('Z')).then_some(process)
}
