//! Which files a path stands for, where links lie on its way.

use std::fs;
use std::path::{Path, PathBuf};

use super::build_log::{BuildLog, FileId};
use crate::trees::observe::names::in_real_folder;

/// As in Linux.
const MAX_LINKS: usize = 40;

/// Without links, even if the build has removed the file.
pub fn real(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| in_real_folder(path))
}

/// The file that `path` leads to, and then each link that it passes.
pub fn files_behind(build_log: &BuildLog, path: &Path) -> Vec<FileId> {
    let mut found: Vec<PathBuf> = real(path).into_iter().collect();
    let mut ways =
        if found.iter().any(|real| real == path) { Vec::new() } else { vec![path.to_owned()] };
    while let Some(way) = ways.pop().filter(|_| found.len() <= MAX_LINKS) {
        for link in way.ancestors().filter(|part| part.is_symlink()).filter_map(in_real_folder) {
            ways.extend(fs::read_link(&link).map(|target| link.with_file_name(target)));
            found.push(link);
        }
    }
    found.iter().filter_map(|file| build_log.file_id(file)).collect()
}
