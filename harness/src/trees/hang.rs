//! Tells a build that hangs from one that is slow, long before its time limit.

use std::sync::atomic::Ordering;
use std::time::Duration;

use mamake_common::process_table::{Process, living_processes};
use rustix::process::Pid;

use super::processes;
use super::relay::Relay;
use crate::support::process::HangTest;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const STILL_FOR: Duration = Duration::from_secs(16);

const QUICK_LOOK_EVERY: Duration = Duration::from_millis(100);
const QUICK_STILL_FOR: Duration = Duration::from_millis(200);
/// In a user's tree a run may wait for something else, such as a pipe that feeds it its Mamfile.
const EARLY_STILL_FOR: Duration = Duration::from_secs(2);

/// Like [`test`], but on Linux it sees a lost wake-up within seconds. It may be wrong about a run
/// that waits for another process, so it is only for a build that can be tried again.
pub fn early_test(relay: Relay) -> HangTest {
    blocked_test(relay, EARLY_STILL_FOR)
}

/// Like [`test`], and a build also hangs if for as long as `limit` a run has no action, and it and
/// its helpers are blocked without a timeout.
fn blocked_test(relay: Relay, limit: Duration) -> HangTest {
    let mut slow_test = test(relay.clone());
    let switches = |pid: u32| processes::switches_if_all_blocked(vec![pid]);
    let mut is_blocked = stillness_test(relay, limit, switches);
    Box::new(move |leader: Pid, now: Duration| is_blocked(leader, now) || slow_test(leader, now))
}

/// For a build in which a run waits for nothing but its actions. On Linux it sees a lost wake-up within
/// half a second. The build also hangs if for as long as `limit` a run has no action, and it and its
/// helpers use no CPU time.
pub fn strict_test(relay: Relay, limit: Duration) -> HangTest {
    let mut is_blocked = blocked_test(relay.clone(), QUICK_STILL_FOR);
    let mut is_idle = stillness_test(relay, limit, processes::cpu_times_from);
    Box::new(move |leader: Pid, now: Duration| is_idle(leader, now) || is_blocked(leader, now))
}

/// Tells when a run without an action has had the same state for as long as `limit`.
fn stillness_test<State: PartialEq + 'static>(
    relay: Relay,
    limit: Duration,
    state_of: impl Fn(u32) -> Option<State> + 'static,
) -> HangTest {
    let (mut looked, mut changed) = (Duration::ZERO, Duration::ZERO);
    let mut before: Option<State> = None;
    Box::new(move |_, now: Duration| {
        if now < looked + QUICK_LOOK_EVERY {
            return false;
        }
        looked = now;
        let runs = relay.invocations().into_iter().map(|run| run.pid);
        let state = runs.filter(|&pid| !processes::has_running_action(pid)).find_map(&state_of);
        if state.is_none() || state != before {
            (changed, before) = (now, state);
        }
        now >= changed + limit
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
        let waits_for_us = relay.is_holding_a_run.load(Ordering::Relaxed);
        if state != before || waits_for_us || !members.clone().any(is_idle_run) {
            (changed, before) = (now, state);
        }
        now >= changed + STILL_FOR
    })
}
