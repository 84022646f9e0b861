//! Finds the names of files in shell code without running it, and resolves such names.

use std::path::{Component, Path, PathBuf};

/// The pieces of `code` between blanks, quotes and punctuation. Most names of files are among them.
pub fn possible_names(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"\"'(),;&|<>".contains(byte);
    code.split(is_separator).filter(|name| !name.is_empty())
}

/// Resolves `.` and `..` by the text of `path` alone.
pub fn without_dots(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => drop(resolved.pop()),
            other => resolved.push(other),
        }
    }
    resolved
}

/// Follows the links among the folders of `path`, but not `path` itself.
pub fn in_real_folder(path: &Path) -> Option<PathBuf> {
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}
