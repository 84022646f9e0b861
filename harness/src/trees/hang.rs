//! Tells a build that hangs from one that is slow, long before its time limit.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use mamake::internals::process_table::{Process, living_processes};
use rustix::process::Pid;

use crate::support::process::HangTest;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const STILL_FOR: Duration = Duration::from_secs(16);

/// A build hangs if none of its processes computes, and a run of the implementation has no child
/// to wait for. `log` has the process id of each run, but for a leader that `is_a_run` itself.
pub fn test(log: PathBuf, is_a_run: bool) -> HangTest {
    let (mut looked, mut changed, mut before) = (Duration::ZERO, Duration::ZERO, Vec::new());
    Box::new(move |leader: Pid, now: Duration| {
        if now < looked + LOOK_EVERY {
            return false;
        }
        looked = now;
        let all = living_processes();
        let logged = fs::read_to_string(&log).unwrap_or_default();
        let is_idle_run = |process: &Process| {
            let id = process.pid.as_raw_pid().to_string();
            (is_a_run && process.pid == leader || logged.lines().any(|line| line == id))
                && process.cpu.is_some()
                && !all.iter().any(|other| other.parent == Some(process.pid))
        };
        let members = all.iter().filter(|process| process.group == Some(leader));
        let state: Vec<(Pid, Option<String>)> =
            members.clone().map(|process| (process.pid, process.cpu.clone())).collect();
        if state != before || !members.clone().any(is_idle_run) {
            (changed, before) = (now, state);
        }
        now >= changed + STILL_FOR
    })
}
