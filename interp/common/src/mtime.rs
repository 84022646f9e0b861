//! Reads, compares and sets the modification times (mtimes) of files.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};

/// The modification time of a file, or `None` if the file is missing. `None` compares as older than
/// any time, so `max` returns the newer of two mtimes.
pub type Mtime = Option<SystemTime>;

/// Whether a target with the mtime `target` is older than a file with the mtime `other`.
#[inline]
pub fn is_older(target: Mtime, other: Mtime) -> bool {
    let Some(time) = target else { return other.is_some() };
    let from_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_else(|before| before.duration());
    match time.checked_add(Duration::from_secs(1)) {
        // `ages.resolution`: `tar` or the file system may have dropped the fraction of a second from
        // the target's mtime. So if that mtime has no fraction, the target counts as older only if
        // the other file is from a later second.
        Some(next_second) if from_epoch.subsec_nanos() == 0 => Some(next_second) <= other,
        // `ages.equal`: a target with the same mtime is not older.
        _ => target < other,
    }
}

/// Returns the mtime of the file `name`, following symbolic links.
///
/// This calls `stat` directly, because `fs::metadata` asks the system for more information. Speed
/// matters: a build with nothing to do spends half of its time here.
#[inline]
pub fn mtime_of(name: &[u8]) -> Mtime {
    let file = rustix::fs::stat(name).ok()?;
    let seconds = Duration::from_secs(file.st_mtime.unsigned_abs());
    let whole_seconds = match file.st_mtime {
        0.. => UNIX_EPOCH.checked_add(seconds),
        _ => UNIX_EPOCH.checked_sub(seconds),
    };
    whole_seconds?.checked_add(Duration::new(0, file.st_mtime_nsec as u32))
}

/// The time that `set_mtime` gives to a file.
#[derive(Clone, Copy, Debug)]
pub enum NewMtime {
    /// The given time. Only the owner of a file may set such a time.
    At(SystemTime),
    /// The current time by the file system's clock, which can lag behind `SystemTime::now`.
    /// Anyone who may write a file may set this time.
    Now,
}

/// Whether `set_mtime` changes the file that a symbolic link points to, or the link itself.
#[derive(Clone, Copy, Debug)]
pub enum Symlinks {
    Follow,
    DoNotFollow,
}

/// Sets the mtime of a file, and its access time as well, as `touch` does.
/// The file is not opened, because opening a FIFO would block.
pub fn set_mtime(path: &Path, mtime: NewMtime, symlinks: Symlinks) -> io::Result<()> {
    let time = match mtime {
        NewMtime::At(time) => timespec_of(time)?,
        NewMtime::Now => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
    };
    let flags = match symlinks {
        Symlinks::Follow => AtFlags::empty(),
        Symlinks::DoNotFollow => AtFlags::SYMLINK_NOFOLLOW,
    };
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, path, &times, flags)?)
}

fn timespec_of(time: SystemTime) -> io::Result<Timespec> {
    let timespec = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => Timespec::try_from(after),
        Err(before) => Timespec::try_from(before.duration()).map(|distance| -distance),
    };
    timespec.map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn an_mtime_that_was_set_is_read_back_even_from_before_1970() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let day = Duration::from_secs(86_400);
        for time in [UNIX_EPOCH + day, UNIX_EPOCH, UNIX_EPOCH - day] {
            set_mtime(file.path(), NewMtime::At(time), Symlinks::Follow).unwrap();
            assert_eq!(mtime_of(file.path().as_os_str().as_bytes()), Some(time));
        }
    }
}
