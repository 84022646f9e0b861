//! Resolves a path to the files that it involves, including the symbolic links along the way.

use std::fs;
use std::path::{Path, PathBuf};

use super::build_log::{BuildLog, FileId};
use crate::trees::observe::names::in_real_folder;

/// The limit on the number of symbolic links in one path, which is the same as in Linux.
const MAX_LINKS: usize = 40;

/// Returns the canonical form of `path`. If the build has removed the file, only its folder is
/// resolved.
pub fn real(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| in_real_folder(path))
}

/// Returns the file that `path` leads to, followed by each symbolic link on the way there. Files that
/// are not in the build log are left out.
pub fn files_behind(build_log: &BuildLog, path: &Path) -> Vec<FileId> {
    let mut found: Vec<PathBuf> = real(path).into_iter().collect();
    let mut ways =
        if found.iter().any(|real| real == path) { Vec::new() } else { vec![path.to_owned()] };
    while let Some(way) = ways.pop()
        && found.len() <= MAX_LINKS
    {
        for link in way.ancestors().filter(|part| part.is_symlink()).filter_map(in_real_folder) {
            if let Ok(target) = fs::read_link(&link) {
                ways.push(link.with_file_name(target));
            }
            found.push(link);
        }
    }
    found.iter().filter_map(|file| build_log.file_id(file)).collect()
}
