//! Makes sure that no process and no temporary folder is left behind, even after Ctrl-C.
//!
//! A signal handler only sets a flag. Code that waits for a process checks the flag and returns an
//! error, so every temporary folder is dropped as the error propagates.

use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use mamake_common::process_table::{adopt_orphans, living_children};
use mamake_common::signals::{INTERRUPTIONS, is_ignored};
use mamake_common::text::shell_word;
use rustix::fs::{Access, access};
use rustix::process::{self, Signal, WaitOptions};
use signal_hook::flag;
use tempfile::{NamedTempFile, TempDir};

static INTERRUPTION: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Installs the signal handlers, and makes this process a subreaper, so that it adopts its orphaned
/// descendants. Call this function once, before any thread starts.
pub fn take_charge() -> Result<()> {
    adopt_orphans();
    for signal in INTERRUPTIONS {
        // A signal that was ignored at the start, as under `nohup`, must not interrupt us. But we
        // cannot leave it ignored: children would inherit that setting, and some cases send these
        // signals to the implementation. So such a signal gets a handler that does nothing.
        let flag = if is_ignored(signal) { Arc::default() } else { INTERRUPTION.clone() };
        flag::register_usize(signal, flag, signal as usize)?;
    }
    Ok(super::suspension::pass_on_to_children()?)
}

/// Returns the signal that has interrupted this program, if any.
pub fn interruption() -> Option<i32> {
    let signal = INTERRUPTION.load(Ordering::SeqCst);
    if signal == 0 { None } else { Some(signal as i32) }
}

pub fn check_not_interrupted() -> Result<()> {
    ensure!(interruption().is_none(), "interrupted");
    Ok(())
}

/// Kills the orphaned processes that this process has adopted as a subreaper. They have left the
/// process group of the command that started them, as a daemon does, so killing that group has missed
/// them.
pub fn kill_strays() {
    const ROUNDS: usize = 1000;
    for _ in 0..ROUNDS {
        match process::wait(WaitOptions::NOHANG) {
            Err(_) => return,
            Ok(Some(_)) => while let Ok(Some(_)) = process::wait(WaitOptions::NOHANG) {},
            Ok(None) => {
                for child in living_children() {
                    let _ = process::kill_process(child.pid, Signal::KILL);
                }
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

const SCRATCH_PREFIX: &str = "mamtest-";

/// Whether the canonical path `folder` is a temporary folder of this or another `mamtest`.
pub fn is_scratch(folder: &Path) -> bool {
    const RANDOM_LETTERS: usize = 6;
    let name = folder.file_name().unwrap_or_default().as_bytes();
    let is_in_temporary_folder =
        || env::temp_dir().canonicalize().is_ok_and(|real| folder.parent() == Some(&real));
    name.strip_prefix(SCRATCH_PREFIX.as_bytes()).is_some_and(|rest| rest.len() == RANDOM_LETTERS)
        && is_in_temporary_folder()
}

/// A temporary folder whose path needs no quoting, because MAM has no way to quote a path.
pub struct Scratch(TempDir);

impl Scratch {
    /// Creates the folder in `TMPDIR`. Uses `/tmp` or `/var/tmp` instead if `TMPDIR` needs quoting or
    /// is mounted `noexec`. Builds and cases must be able to run programs from the folder.
    pub fn new() -> Result<Scratch> {
        let preferred = Some(env::temp_dir()).filter(|folder| !folder.as_os_str().is_empty());
        let preferred = preferred.unwrap_or_else(|| PathBuf::from("/tmp"));
        let real = preferred
            .canonicalize()
            .with_context(|| format!("cannot use the temporary folder {}", preferred.display()))?;
        let first = if is_plain(&real) { Some(Scratch::within(&real)?) } else { None };
        let others = ["/tmp", "/var/tmp"]
            .into_iter()
            .filter_map(|folder| Scratch::within(&Path::new(folder).canonicalize().ok()?).ok());
        first.into_iter().chain(others).find(Scratch::lets_programs_run).with_context(|| {
            format!(
                "no program may run from {}, /tmp or /var/tmp: \
                 set TMPDIR to a folder that is not mounted noexec, and whose path needs no quotes",
                real.display()
            )
        })
    }

    fn lets_programs_run(&self) -> bool {
        NamedTempFile::new_in(self.path()).is_ok_and(|file| {
            fs::set_permissions(&file, Permissions::from_mode(0o700)).is_ok()
                && access(file.path(), Access::EXEC_OK).is_ok()
        })
    }

    pub fn within(parent: &Path) -> Result<Scratch> {
        let folder = TempDir::with_prefix_in(SCRATCH_PREFIX, parent);
        folder.map(Scratch).with_context(|| format!("cannot make a folder in {}", parent.display()))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

/// Whether `folder` can be written in a Mamfile, an action and `VPATH` without any quoting.
pub fn is_plain(folder: &Path) -> bool {
    let name = folder.as_os_str().as_bytes();
    shell_word(name) == name && !name.iter().any(|byte| b":=%".contains(byte))
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = remove_tree(self.path());
        self.0.disable_cleanup(true);
    }
}

/// Removes a folder and its contents, even if a build has made some of its subfolders read-only.
pub fn remove_tree(folder: &Path) -> std::io::Result<()> {
    fs::remove_dir_all(folder).or_else(|_| {
        let mut locked = vec![folder.to_owned()];
        while let Some(folder) = locked.pop() {
            if folder.symlink_metadata().is_ok_and(|file| file.is_dir()) {
                let _ = fs::set_permissions(&folder, Permissions::from_mode(0o700));
                locked.extend(
                    fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path()),
                );
            }
        }
        fs::remove_dir_all(folder)
    })
}
