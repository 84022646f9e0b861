//! Finds and stops our jobs and every process that they have started.
//!
//! It is not enough to signal the shell of a job. A compiler that the shell has started would keep
//! running, and would write the target after we had removed it.

use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid, Signal};

use crate::process_table::{Process, has_ended, living_processes, lost_orphans, own_group};

/// How long a process may take to clean up before it is killed.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// Returns the children that this process has before it starts any job. If a shell starts us with
/// `exec`, the shell's children become ours. One of them may be writing a log, for example, so we
/// must not stop them.
pub fn inherited_children() -> Vec<Pid> {
    let has_children = has_ended(None).is_ok();
    if !has_children {
        return Vec::new();
    }
    generations(&[]).into_iter().next().unwrap_or_default()
}

/// `signals.stubborn`: sends `signal` to `jobs` and to all our descendants, waits up to
/// `GRACE_PERIOD`, and kills those that are still running. It spares `inherited`, which are the
/// children that this process had before it started any job.
pub fn stop_all(signal: i32, inherited: &[Pid], jobs: impl Iterator<Item = Pid>) {
    let signal = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
    let mut signalled: HashSet<Pid> = HashSet::new();
    let mut signal_once = |pid: Pid| {
        if signalled.insert(pid) {
            let _ = process::kill_process(pid, signal);
        }
    };
    for pid in generations(inherited).into_iter().flatten().chain(jobs) {
        signal_once(pid);
    }
    // A process that started after the loop above has missed the signal. If its parent dies, it
    // becomes our child and gets the signal here. While its parent still runs, it is left alone,
    // because the parent may have started it in order to clean up.
    poll_children(inherited, GRACE_PERIOD, signal_once);
    // Kill one generation at a time, starting with the deepest descendants. A recursive run of mamake
    // then outlives its own actions, and has time to remove their targets.
    for oldest in (0..generations(inherited).len()).rev() {
        generations(inherited).into_iter().skip(oldest).flatten().for_each(kill);
        poll_children(inherited, GRACE_PERIOD / 4, drop);
    }
    // If the system's list of processes cannot be read, the loop above finds nothing, and only our
    // direct children are known. Killing a child makes its children ours, so keep killing until none
    // is left.
    poll_children(inherited, GRACE_PERIOD, kill);
}

pub fn kill(pid: Pid) {
    let _ = process::kill_process(pid, Signal::KILL);
}

/// Repeatedly calls `visit` for each of our children, until none is left or `timeout` has passed.
fn poll_children(inherited: &[Pid], timeout: Duration, mut visit: impl FnMut(Pid)) {
    let deadline = Instant::now() + timeout;
    let mut interval = Duration::from_millis(1);
    while Instant::now() < deadline {
        let Some(children) = generations(inherited).into_iter().next() else { return };
        children.into_iter().for_each(&mut visit);
        thread::sleep(interval);
        interval = (interval * 2).min(GRACE_PERIOD / 20);
    }
}

/// Returns our living children, then their children, and so on. The `inherited` children are left
/// out. So are daemons, which are the processes that have left our process group.
pub fn generations(inherited: &[Pid]) -> Vec<Vec<Pid>> {
    let us = process::getpid();
    let our_group = own_group();
    let mut others = living_processes();
    let orphans = lost_orphans(&others);
    for orphan in others.iter_mut().filter(|other| orphans.contains(&other.pid)) {
        orphan.parent = Some(us);
    }
    let is_spared = |child: &Process| child.group != our_group || inherited.contains(&child.pid);
    others.retain(|other| !(other.parent == Some(us) && is_spared(other)));

    let mut generations: Vec<Vec<Pid>> = Vec::new();
    loop {
        let parents = generations.last().map_or(std::slice::from_ref(&us), Vec::as_slice);
        let children = others
            .extract_if(.., |other| other.parent.is_some_and(|parent| parents.contains(&parent)));
        let children: Vec<Pid> = children.map(|child| child.pid).collect();
        if children.is_empty() {
            return generations;
        }
        generations.push(children);
    }
}
