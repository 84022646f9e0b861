//! Temporary files and folders.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use bstr::ByteSlice;
use tempfile::{NamedTempFile, TempDir, TempPath};

use crate::diagnostic::{Result, system};

/// Returns a file with `content`, ready to be read. The file has no name, so nothing is left behind,
/// even if the run is killed.
pub fn file(content: &[u8]) -> Result<File> {
    create(|folder| {
        let mut file = in_memory().map_or_else(|| tempfile::tempfile_in(folder), Ok)?;
        if !content.is_empty() {
            file.write_all(content)?;
            file.rewind()?;
        }
        Ok(file)
    })
}

/// Creates a file in memory, if the system supports that. With a temporary file on disk instead, a
/// small action takes 50% longer.
fn in_memory() -> Option<File> {
    #[cfg(target_os = "linux")]
    return rustix::fs::memfd_create("mamake", rustix::fs::MemfdFlags::CLOEXEC)
        .ok()
        .map(File::from);
    #[cfg(not(target_os = "linux"))]
    None
}

pub fn named_file(content: &[u8]) -> Result<TempPath> {
    create(|folder| {
        let mut file = NamedTempFile::with_prefix_in("mamake-", folder)?;
        file.write_all(content)?;
        Ok(file.into_temp_path())
    })
}

pub fn folder() -> Result<TempDir> {
    create(|folder| TempDir::with_prefix_in("mamake-", folder))
}

/// Removes each file in the working directory whose name contains `stem`.
pub fn remove_files_named_after(stem: &OsStr) {
    for entry in fs::read_dir(".").into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().contains_str(stem.as_encoded_bytes()) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// `actions.no-litter`: temporary files go in `TMPDIR`, never in the build folder. If `TMPDIR` cannot
/// be used, `/tmp` is tried, because the original `mamake` also works with an unusable `TMPDIR`.
fn create<T>(in_folder: impl Fn(&Path) -> io::Result<T>) -> Result<T> {
    std::path::absolute(std::env::temp_dir())
        .and_then(|folder| in_folder(&folder))
        .or_else(|error| in_folder(Path::new("/tmp")).map_err(|_| error))
        .map_err(system("cannot write a temporary file in TMPDIR"))
}
