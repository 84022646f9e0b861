//! Saves a file through `mamake_common::save`, which `mamtest`, `mamake` and `mamfrom` share. This
//! module adds the name of the file to any error.

use std::path::Path;

use anyhow::{Context, Result};
pub use mamake_common::save::{FileKind, is_temporary};

use super::text;

/// Fails if `save` would refuse `file`. Call this before a long task that will save its result in
/// `file`.
pub fn check(file: &Path, kind: FileKind) -> Result<()> {
    mamake_common::save::check(file, kind).with_context(|| cannot_write(file))
}

pub fn save(file: &Path, content: &[u8], kind: FileKind) -> Result<()> {
    mamake_common::save::save(file, content, kind).with_context(|| cannot_write(file))
}

fn cannot_write(file: &Path) -> String {
    format!("cannot write {}", text::path(file))
}
