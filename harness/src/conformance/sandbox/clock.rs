//! Sets the modification times (mtimes) of a case's files from a simulated clock, so that no case has
//! to sleep or depends on the resolution of the real clock.
//!
//! The simulated clock starts a day in the past, at a whole second, and the case's files get that
//! mtime. The clock then advances by two seconds for each step, and the files that the step changed
//! get that time.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use walkdir::WalkDir;

use crate::conformance::case::StatedMtime;

const DAY: Duration = Duration::from_secs(86_400);
const STEP: Duration = Duration::from_secs(2);
/// The tolerance for deciding whether an mtime comes from the real clock. It is needed because file
/// systems use a coarser clock than `SystemTime`.
const SLACK: Duration = Duration::from_secs(5);

pub struct Clock {
    real_start: SystemTime,
    /// The simulated time at which the case starts, measured from the Unix epoch.
    start: Duration,
    /// The simulated time of the current step, measured from the Unix epoch.
    now: Duration,
}

impl Clock {
    pub fn new() -> Clock {
        let real_start = SystemTime::now();
        let seconds = real_start.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let start = Duration::from_secs(seconds).saturating_sub(DAY);
        Clock { real_start, start, now: start }
    }

    pub fn set_stated_mtime(&self, path: &Path, mtime: StatedMtime) -> io::Result<()> {
        match mtime {
            StatedMtime::Older(by) => set_time(path, self.start.saturating_sub(by)),
            StatedMtime::Future => set_time(path, self.start + 2 * DAY),
        }
    }

    pub fn tick(&mut self) {
        self.now += STEP;
    }

    pub fn touch(&self, path: &Path) -> io::Result<()> {
        set_time(path, self.now)
    }

    /// Gives the simulated time to every file under `root` whose mtime comes from the real clock.
    /// An mtime that an action has set to some other time, as with `touch -t`, is left alone.
    pub fn backdate_changes(&self, root: &Path) {
        let real_times = self.real_start - SLACK..SystemTime::now() + SLACK;
        for entry in WalkDir::new(root).into_iter().flatten() {
            let modified = entry.metadata().ok().and_then(|file| file.modified().ok());
            if modified.is_some_and(|time| real_times.contains(&time)) {
                // Ignore errors, because the build may have removed our permission to change the file.
                let _ = self.touch(entry.path());
            }
        }
    }
}

fn set_time(path: &Path, since_epoch: Duration) -> io::Result<()> {
    set_mtime(path, NewMtime::At(UNIX_EPOCH + since_epoch), Symlinks::DoNotFollow)
}
