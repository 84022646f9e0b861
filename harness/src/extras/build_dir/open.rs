//! Opens and locks a build folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::folder;
use super::ledger::{self, Inheritance};
use super::record::{self, BuildRecord, CopyState, Found};
use crate::support::{progress, text};
use crate::trees::lock::lock;

/// An open and locked build folder, with the record of its earlier builds.
pub struct BuildDir {
    /// The canonical path of the build folder.
    pub path: PathBuf,
    /// The path of the build folder as the user wrote it, for messages.
    given: PathBuf,
    tree: PathBuf,
    /// The handle that holds the lock. We lock the folder itself and not a file in it, because a
    /// build may remove any file, as `git clean` does.
    pub(super) lock: File,
    pub(super) record: BuildRecord,
}

impl BuildDir {
    /// Opens the folder `given`, which must be new, empty or an earlier copy of `tree`. The folder
    /// stays locked against other builds until the result is dropped.
    pub fn open(given: &Path, tree: &Path) -> Result<BuildDir> {
        let named = || format!("cannot build in {}", given.display());
        fs::create_dir_all(given).with_context(named)?;
        let path = given.canonicalize().with_context(named)?;
        let lock = lock(given).with_context(named)?;
        let mut record = match BuildRecord::read(&path, tree)? {
            Found::Record(record) => *record,
            Found::Format1 => {
                progress::warn(&format!(
                    "{} is a copy of format 1, which kept no record. Outputs that are already out of \
                     date or incomplete cannot be detected: to be sure, build in a new folder",
                    text::path(given)
                ));
                let state = CopyState::Idle { since: folder::now(&path)? };
                BuildRecord { state, has_built: true, is_current: true, ..BuildRecord::default() }
            }
            Found::Nothing => {
                let is_leftover = |name: &std::ffi::OsStr| {
                    record::is_unfinished_marker(name) || name == folder::PARTIAL
                };
                let mut entries = fs::read_dir(&path).with_context(named)?.flatten();
                ensure!(
                    path != tree && entries.all(|entry| is_leftover(&entry.file_name())),
                    "{}: it is neither new, nor empty, nor an earlier copy of {}",
                    named(),
                    tree.display()
                );
                BuildRecord::default()
            }
        };
        if record.ledger.format == 0 {
            record.ledger.format = ledger::FORMAT;
            if let CopyState::Idle { since } | CopyState::Building { since } = record.state {
                record.ledger.inheritance = Some(Inheritance { made_until: since, scripts: None });
            }
        }
        Ok(BuildDir { path, given: given.to_owned(), tree: tree.to_owned(), lock, record })
    }

    pub(super) fn save(&self) -> Result<()> {
        self.record.write(&self.path, &self.tree)
    }

    /// Formats a path in the build folder for a message, starting with the folder's name as the user
    /// wrote it.
    pub(super) fn shown(&self, path: &Path) -> String {
        text::path(self.given.join(path.strip_prefix(&self.path).unwrap_or(path)))
    }

    /// Tells the user that `count` outputs of earlier builds cannot be trusted for `reason`, and were
    /// moved to `.mamtest-aside`. Prints nothing if `count` is 0.
    pub(super) fn report_discarded_outputs(&self, count: usize, reason: &str) {
        if count > 0 {
            let files = text::counted(count, "file");
            let aside = self.shown(Path::new(folder::ASIDE));
            progress::say(&format!(
                "mamtest: cannot trust {files} that a build has made, since {reason}: moved to {aside}"
            ));
        }
    }
}
