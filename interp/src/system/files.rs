//! The search for programs, and the ages of files: `ages.resolution` and `ages.equal`.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fs, io};

use rustix::fs::{Access, AtFlags, CWD, Timespec, Timestamps, access, utimensat};

use crate::text;

/// A modification time. `None` is that of no file, and is older than any other.
pub type Age = Option<SystemTime>;

/// A target whose time has no fraction may have lost it, to `tar` or to its file system.
/// So it is compared at whole seconds.
pub fn is_older(target: Age, other: Age) -> bool {
    let Some(time) = target else { return other.is_some() };
    let from_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_else(|before| before.duration());
    match time.checked_add(Duration::from_secs(1)) {
        Some(next_second) if from_epoch.subsec_nanos() == 0 => Some(next_second) <= other,
        _ => target < other,
    }
}

/// Asks for less than `fs::metadata` does: a run with nothing to do spends half its time here.
pub fn age_of(name: &[u8]) -> Age {
    let file = rustix::fs::stat(name).ok()?;
    let seconds = Duration::from_secs(file.st_mtime.unsigned_abs());
    let whole = match file.st_mtime {
        0.. => UNIX_EPOCH.checked_add(seconds),
        _ => UNIX_EPOCH.checked_sub(seconds),
    };
    whole?.checked_add(Duration::new(0, file.st_mtime_nsec as u32))
}

/// The programs called `name` in the folders of `search_path`, in its order.
pub fn programs_in(search_path: &OsStr, name: &[u8]) -> Vec<PathBuf> {
    let files = env::split_paths(search_path).map(|folder| folder.join(text::path(name)));
    files.filter(|file| file.is_file() && access(file, Access::EXEC_OK).is_ok()).collect()
}

pub fn same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// By its path, since opening a FIFO would block.
pub fn set_age(path: &Path, age: SystemTime, flags: AtFlags) -> io::Result<()> {
    let since_epoch = age.duration_since(UNIX_EPOCH).unwrap_or_default();
    let time = Timespec::try_from(since_epoch).map_err(io::Error::other)?;
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, path, &times, flags)?)
}
