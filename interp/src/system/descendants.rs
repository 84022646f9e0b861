//! Stops the jobs and all that they have started: `signals.stubborn`.
//!
//! Signalling a job's shell is not enough: its compiler would live on, and write the target
//! after we had removed it.

use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid, Signal};

use super::process_table::{has_ended, living_processes, lost_orphans, own_group};

/// How long a process may take to clean up before it is killed.
const GRACE: Duration = Duration::from_secs(1);

/// The children that a shell has left us by `exec`, such as the writer of a log. They are no jobs.
pub fn inherited_children() -> Vec<Pid> {
    let has_any = has_ended(None).is_ok();
    if has_any { generations(&[]).into_iter().next().unwrap_or_default() } else { Vec::new() }
}

pub fn stop_all(signal: i32, strangers: &[Pid], jobs: impl Iterator<Item = Pid>) {
    let signal = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
    let mut told = HashSet::new();
    let mut tell = |pid: Pid| {
        if told.insert(pid) {
            let _ = process::kill_process(pid, signal);
        }
    };
    generations(strangers).into_iter().flatten().chain(jobs).for_each(&mut tell);
    // An orphan may have been born too late for the first round. The children of the living are
    // left alone now, as they may be cleaning up.
    watch_children(strangers, GRACE, tell);
    // Each round kills one more generation, from the youngest up.
    // That gives a recursive run the time to remove its own targets.
    for oldest in (0..generations(strangers).len()).rev() {
        generations(strangers).into_iter().skip(oldest).flatten().for_each(kill);
        watch_children(strangers, GRACE / 4, drop);
    }
    // Where only children can be seen, each death brings the next generation into sight.
    watch_children(strangers, GRACE, kill);
}

pub fn kill(pid: Pid) {
    let _ = process::kill_process(pid, Signal::KILL);
}

/// Shows our children to `visit` again and again, until none is left or the time is up.
fn watch_children(strangers: &[Pid], patience: Duration, mut visit: impl FnMut(Pid)) {
    let (deadline, mut nap) = (Instant::now() + patience, Duration::from_millis(1));
    while Instant::now() < deadline {
        let Some(children) = generations(strangers).into_iter().next() else { return };
        children.into_iter().for_each(&mut visit);
        thread::sleep(nap);
        nap = (nap * 2).min(GRACE / 20);
    }
}

/// Our living children, then their children, and so on. A daemon, which has left our process
/// group, is none of our business.
pub fn generations(strangers: &[Pid]) -> Vec<Vec<Pid>> {
    let mut others = living_processes();
    let (us, our_group) = (process::getpid(), own_group());
    let orphans = lost_orphans(&others);
    for orphan in others.iter_mut().filter(|other| orphans.contains(&other.pid)) {
        orphan.parent = Some(us);
    }
    others.retain(|other| {
        other.parent != Some(us) || other.group == our_group && !strangers.contains(&other.pid)
    });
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
