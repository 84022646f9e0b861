//! Keeps two commands from working in the same folder at the same time.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::support::{cleanup, progress, text};

/// Waits until no other command has locked `folder`, and locks it. The lock lasts until the returned
/// file is closed. If locking fails, this only prints a warning.
pub fn lock(folder: &Path) -> Result<File> {
    let lock = File::open(folder)?;
    let mut has_printed_notice = false;
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::Error(error)) => {
                progress::warn(&format!(
                    "cannot lock {} against a second build: {error}",
                    text::path(folder)
                ));
                return Ok(lock);
            }
            Err(TryLockError::WouldBlock) if !has_printed_notice => {
                progress::say(&format!(
                    "mamtest: waiting for another build in {}",
                    text::path(folder)
                ));
                has_printed_notice = true;
            }
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(20)),
        }
        cleanup::check_not_interrupted()?;
    }
}
