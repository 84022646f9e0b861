//! Finds programs in a search path, and tells whether two paths name the same file.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use rustix::fs::{Access, access};

use crate::text;

/// Returns every executable file called `name` in the folders of `search_path`, in search order.
pub fn programs_in(search_path: &OsStr, name: &[u8]) -> Vec<PathBuf> {
    let files = env::split_paths(search_path).map(|folder| folder.join(text::path(name)));
    files.filter(|file| file.is_file() && access(file, Access::EXEC_OK).is_ok()).collect()
}

/// Whether both paths exist and have the same device and inode. Symbolic links are followed.
pub fn same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
