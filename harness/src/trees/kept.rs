//! The folder in which `mamtest build` keeps its copy of a tree.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// It holds the format's line, and then the path of the tree.
const MARKER: &str = ".mamtest-copy";
const FORMAT: &[u8] = b"format 1\n";

/// Returns the real path of `folder`, which must be new, empty or an earlier copy of `tree`.
pub fn claim(folder: &Path, tree: &Path) -> Result<PathBuf> {
    let named = || format!("cannot build in {}", folder.display());
    fs::create_dir_all(folder).with_context(named)?;
    let real = folder.canonicalize().with_context(named)?;
    let (marker, ours) = (real.join(MARKER), [FORMAT, tree.as_os_str().as_bytes(), b"\n"].concat());
    if !fs::read(&marker).is_ok_and(|content| content == ours) {
        ensure!(
            real != tree && fs::read_dir(&real).with_context(named)?.next().is_none(),
            "{}: it is neither new, nor empty, nor an earlier copy of {}",
            named(),
            tree.display()
        );
        fs::write(&marker, ours).with_context(named)?;
    }
    Ok(real)
}
