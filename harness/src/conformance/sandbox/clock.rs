//! Gives files their ages, so that no case sleeps or depends on the clock's resolution.
//!
//! A case takes place in the past. Its files are laid out at one whole second, and all that a
//! step changes is dated to one later second.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use walkdir::WalkDir;

use crate::conformance::case::StatedAge;

const DAY: Duration = Duration::from_secs(86_400);
const STEP: Duration = Duration::from_secs(2);
/// File systems stamp with a coarser clock than ours.
const SLACK: Duration = Duration::from_secs(5);

pub struct Clock {
    real_start: SystemTime,
    /// Since the epoch, like `now`.
    start: Duration,
    now: Duration,
}

impl Clock {
    pub fn new() -> Clock {
        let real_start = SystemTime::now();
        let seconds = real_start.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let start = Duration::from_secs(seconds).saturating_sub(DAY);
        Clock { real_start, start, now: start }
    }

    pub fn set_age(&self, path: &Path, age: StatedAge) -> io::Result<()> {
        match age {
            StatedAge::Older(by) => stamp(path, self.start.saturating_sub(by)),
            StatedAge::Future => stamp(path, self.start + 2 * DAY),
        }
    }

    pub fn tick(&mut self) {
        self.now += STEP;
    }

    pub fn touch(&self, path: &Path) -> io::Result<()> {
        stamp(path, self.now)
    }

    /// Dates to the present step all that has a real time. A time that an action chose stays.
    pub fn absorb_changes(&self, root: &Path) {
        let real_times = self.real_start - SLACK..SystemTime::now() + SLACK;
        for entry in WalkDir::new(root).into_iter().flatten() {
            let modified = entry.metadata().ok().and_then(|file| file.modified().ok());
            if modified.is_some_and(|time| real_times.contains(&time)) {
                // A build may have put it out of our reach.
                let _ = self.touch(entry.path());
            }
        }
    }
}

fn stamp(path: &Path, since_epoch: Duration) -> io::Result<()> {
    set_mtime(path, NewMtime::At(UNIX_EPOCH + since_epoch), Symlinks::DoNotFollow)
}
