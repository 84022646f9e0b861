//! Distinguishes a build that hangs from one that is only slow, long before the build's timeout.
//!
//! Each function here returns a `HangTest`, which is polled while the build runs. A "run" is one
//! invocation of the implementation. The typical hang is a lost wake-up: a run waits for an action
//! that has already ended.

use std::sync::atomic::Ordering;
use std::time::Duration;

use mamake_common::process_table::{Process, living_processes};
use rustix::process::Pid;

use super::processes;
use super::relay::Relay;
use crate::support::process::HangTest;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How long a build must use no CPU time before [`test`] reports a hang.
const IDLE_LIMIT: Duration = Duration::from_secs(16);

const QUICK_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a run must be blocked before [`strict_test`] reports a hang.
const STRICT_BLOCKED_LIMIT: Duration = Duration::from_millis(200);
/// How long a run must be blocked before [`early_test`] reports a hang. This limit is longer, because
/// in a user's tree a run may wait for something other than an action, such as a pipe that feeds it
/// its Mamfile.
const EARLY_BLOCKED_LIMIT: Duration = Duration::from_secs(2);

/// Works like [`test`], but on Linux it takes only seconds to detect a run that waits for an action
/// that has already ended. It may mistake a run that waits for another process for a hang, so use it
/// only for a build that can be retried.
pub fn early_test(relay: Relay) -> HangTest {
    blocked_test(relay, EARLY_BLOCKED_LIMIT)
}

/// Reports a hang whenever [`test`] does. It also reports a hang if a run stays stuck for the duration
/// `limit`. A run is stuck if it has no running action, and it and its helper processes are all
/// blocked without a timeout.
fn blocked_test(relay: Relay, limit: Duration) -> HangTest {
    let mut slow_test = test(relay.clone());
    let switches = |pid: u32| processes::switches_if_all_blocked(vec![pid]);
    let mut is_blocked = unchanged_state_test(relay, limit, switches);
    Box::new(move |leader: Pid, now: Duration| is_blocked(leader, now) || slow_test(leader, now))
}

/// Returns the hang test for a build in which `mamake` waits for nothing but its own actions. On Linux
/// it takes at most half a second to detect a wait for an action that has already ended.
///
/// It also reports a hang if a run of `mamake` stays idle for the duration `limit`. A run is idle if it
/// has no running action, and neither it nor its helper processes use CPU time.
pub fn strict_test(relay: Relay, limit: Duration) -> HangTest {
    let mut is_blocked = blocked_test(relay.clone(), STRICT_BLOCKED_LIMIT);
    let mut is_idle = unchanged_state_test(relay, limit, processes::cpu_times_from);
    Box::new(move |leader: Pid, now: Duration| is_idle(leader, now) || is_blocked(leader, now))
}

/// Returns a test that reports a hang if a run of `mamake` makes no progress for the duration `limit`.
/// Runs that have a running action are not checked. `state_of` takes a run's process id and returns a
/// value that changes with progress, such as its CPU time. If it returns `None`, the run does not count
/// as hung.
fn unchanged_state_test<State: PartialEq + 'static>(
    relay: Relay,
    limit: Duration,
    state_of: impl Fn(u32) -> Option<State> + 'static,
) -> HangTest {
    let mut last_poll = Duration::ZERO;
    let mut last_change = Duration::ZERO;
    let mut last_state: Option<State> = None;
    Box::new(move |_, now: Duration| {
        if now < last_poll + QUICK_POLL_INTERVAL {
            return false;
        }
        last_poll = now;
        let runs = relay.invocations().into_iter().map(|run| run.pid);
        let state = runs.filter(|&pid| !processes::has_running_action(pid)).find_map(&state_of);
        if state.is_none() || state != last_state {
            last_change = now;
            last_state = state;
        }
        now >= last_change + limit
    })
}

/// Returns the default hang test. It reports a hang if two conditions hold for `IDLE_LIMIT`: no
/// process in the build's process group uses CPU time, and some run of the implementation has no child
/// to wait for.
pub fn test(relay: Relay) -> HangTest {
    let mut last_poll = Duration::ZERO;
    let mut last_change = Duration::ZERO;
    let mut last_state = Vec::new();
    Box::new(move |leader: Pid, now: Duration| {
        if now < last_poll + POLL_INTERVAL {
            return false;
        }
        last_poll = now;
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
        let waits_for_us = relay.is_pausing_a_run.load(Ordering::Relaxed);
        if state != last_state || waits_for_us || !members.clone().any(is_idle_run) {
            last_change = now;
            last_state = state;
        }
        now >= last_change + IDLE_LIMIT
    })
}
