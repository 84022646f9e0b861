//! The system's clock, and the coarser one by which it dates files.

use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::trees::stamp::{SECOND, Time};

/// The clock that dates files lags behind the system's by less than this.
pub const TICK: Time = SECOND / 50;

pub fn now() -> Time {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as Time)
}

/// Returns when a file that is written next will be dated later than `time`, which must not lie
/// in the future.
pub fn await_file_clock(time: Time) {
    // If the clock is set back, we do not wait for it to catch up.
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
