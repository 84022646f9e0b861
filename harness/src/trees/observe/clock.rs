//! Reads the system clock, and the coarser clock from which the kernel takes file timestamps.

use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::trees::stamp::{SECOND, Time};

/// The clock for file timestamps lags behind the system clock by less than this.
pub const TICK: Time = SECOND / 50;

pub fn now() -> Time {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as Time)
}

/// Waits until any file that is written from now on gets a timestamp later than `time`. `time` must
/// not be in the future.
pub fn await_file_clock(time: Time) {
    // If the file clock is more than a second behind `time`, it has been set back, so stop waiting.
    while (time - SECOND..=time).contains(&file_clock()) {
        thread::sleep(Duration::from_micros(200));
    }
}

#[cfg(target_os = "linux")]
fn file_clock() -> Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
    Time::from(time.tv_sec) * SECOND + Time::from(time.tv_nsec)
}

#[cfg(not(target_os = "linux"))]
fn file_clock() -> Time {
    now() - TICK
}
