//! Finds file names in shell code without running the code, and resolves such names.

use std::path::{Component, Path, PathBuf};

/// Splits `code` at whitespace, quotes and shell punctuation. Most of the file names in the code are
/// among the resulting words.
pub fn possible_names(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"\"'(),;&|<>".contains(byte);
    code.split(is_separator).filter(|name| !name.is_empty())
}

/// Resolves `.` and `..` in `path` lexically, without looking at the file system.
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

/// Resolves the symbolic links in the folders of `path`, but does not follow its last component.
pub fn in_real_folder(path: &Path) -> Option<PathBuf> {
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}
