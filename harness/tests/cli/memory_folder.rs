//! Finds a file system in memory for the tests' temporary files. The tests create and remove tens of
//! thousands of folders, which is much faster there than on a disk.

/// Returns the folder to use as `TMPDIR`. Returns `None` if the user has set `TMPDIR`, or if `/dev/shm`
/// is unsuitable. In a container it is often small, or forbids running programs.
#[cfg(target_os = "linux")]
pub fn for_temporary_files() -> Option<&'static str> {
    use rustix::fs::{Access, StatVfsMountFlags, access, statvfs};

    const FOLDER: &str = "/dev/shm";
    const MIN_FREE_BYTES: u64 = 2 << 30;
    if std::env::var_os("TMPDIR").is_some() {
        return None;
    }
    let file_system = statvfs(FOLDER).ok()?;
    let is_suitable = file_system.f_bavail * file_system.f_frsize >= MIN_FREE_BYTES
        && !file_system.f_flag.contains(StatVfsMountFlags::NOEXEC)
        && access(FOLDER, Access::WRITE_OK).is_ok();
    is_suitable.then_some(FOLDER)
}

#[cfg(not(target_os = "linux"))]
pub fn for_temporary_files() -> Option<&'static str> {
    None
}
