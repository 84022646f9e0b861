//! Tells a build that hangs from one that is slow, long before its time limit.

use std::time::Duration;

use mamake::internals::process_table::{Process, living_processes};
use rustix::process::Pid;

use super::processes::{self, Switches};
use super::relay::Relay;
use crate::support::process::HangTest;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const STILL_FOR: Duration = Duration::from_secs(16);

const QUICK_LOOK_EVERY: Duration = Duration::from_millis(100);
const QUICK_STILL_FOR: Duration = Duration::from_millis(200);

/// Like [`test`], but on Linux it sees a lost wake-up within half a second: a run has no action, and
/// it and its helpers are blocked without a timeout. A run that waits for a server would look the
/// same, so this is only for a build that can be tried again.
pub fn quick_test(relay: Relay) -> HangTest {
    let mut slow_test = test(relay.clone());
    let (mut looked, mut changed) = (Duration::ZERO, Duration::ZERO);
    let mut before: Option<Switches> = None;
    Box::new(move |leader: Pid, now: Duration| {
        if now < looked + QUICK_LOOK_EVERY {
            return false;
        }
        looked = now;
        let mut runs = relay.invocations().into_iter().map(|run| run.pid);
        let state = runs.find_map(|pid| {
            let switches = processes::switches_if_all_blocked(vec![pid])?;
            (!processes::has_running_action(pid)).then_some(switches)
        });
        if state.is_none() || state != before {
            (changed, before) = (now, state);
        }
        now >= changed + QUICK_STILL_FOR || slow_test(leader, now)
    })
}

/// A build hangs if none of its processes computes, and a run of the implementation has no child
/// to wait for.
pub fn test(relay: Relay) -> HangTest {
    let (mut looked, mut changed, mut before) = (Duration::ZERO, Duration::ZERO, Vec::new());
    Box::new(move |leader: Pid, now: Duration| {
        if now < looked + LOOK_EVERY {
            return false;
        }
        looked = now;
        let all = living_processes();
        let runs = relay.invocations();
        let is_idle_run = |process: &Process| {
            runs.iter().any(|run| run.is(process))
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
