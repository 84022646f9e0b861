//! Restores the output files of a recording in a copy of the tree.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bstr::ByteSlice;

use super::recording::{RecordedOutput, Recording};
use crate::trees::observe::clock;
use crate::trees::observe::history::{FileState, RecordedMtime, Store};
use crate::trees::observe::restore::{Content, Output, restore};
use crate::trees::stamp::{Stamp, Time};
use crate::trees::tree_copy::TreeCopy;

pub struct Outputs {
    /// The recording, with its paths changed to those of this copy of the tree.
    pub recording: Recording,
    store: Store,
    root: PathBuf,
    /// Some stored files contain the path of the temporary folder in which the recording was made.
    /// This maps each such file to a version that contains the path for this copy instead.
    relocated: HashMap<PathBuf, PathBuf>,
    /// The folder in which `stage` prepares files.
    staging: PathBuf,
}

impl Outputs {
    pub fn new(recording: &Recording, store: Store, tree_copy: &TreeCopy) -> Result<Outputs> {
        let moved = recording.moved_to(tree_copy.scratch_folder())?;
        let texts = tree_copy.new_folder("texts")?;
        let staging = tree_copy.new_folder("staging")?;
        let mut relocated: HashMap<PathBuf, PathBuf> = HashMap::new();
        for output in recording.all_outputs().filter(|output| output.names_scratch) {
            let Some(stored) = store.file_for(&output.state) else { continue };
            let file = texts.join(stored.file_name().unwrap_or_default());
            fs::write(&file, fs::read(&stored)?.replace(&recording.scratch, &moved.scratch))?;
            relocated.insert(stored, file);
        }
        Ok(Outputs { recording: moved, store, root: tree_copy.root.clone(), relocated, staging })
    }

    pub fn of_action(&self, action: usize) -> &[RecordedOutput] {
        self.recording.actions[action].outputs.as_deref().unwrap_or_default()
    }

    fn content_of(&self, output: &RecordedOutput) -> Option<PathBuf> {
        let stored = self.store.file_for(&output.state)?;
        Some(self.relocated.get(&stored).cloned().unwrap_or(stored))
    }

    fn staged_path(&self, action: usize, number: usize) -> PathBuf {
        self.staging.join(format!("{action}-{number}"))
    }

    /// Copies the outputs of a recorded action to the staging folder in advance, so that a timed
    /// build only has to rename them.
    pub fn stage(&self, action: usize) -> Result<()> {
        for (number, output) in self.of_action(action).iter().enumerate() {
            let staged = self.staged_path(action, number);
            if let Some(content) = self.content_of(output)
                && !staged.exists()
            {
                fs::copy(&content, staged)
                    .with_context(|| format!("cannot copy {}", content.display()))?;
            }
        }
        Ok(())
    }

    /// Restores those outputs of a recorded action that `is_wanted` accepts.
    ///
    /// In a rebuild, the action of a virtual rule is an exception: files that already exist are not
    /// overwritten. Such an action runs in every build, so it is usually written to leave up-to-date
    /// files alone, and the replay imitates that.
    pub fn restore_action(
        &self,
        action: usize,
        is_rebuild: bool,
        mut is_wanted: impl FnMut(&Path) -> bool,
    ) -> Result<()> {
        let keeps_existing_files = is_rebuild && self.recording.actions[action].is_virtual;
        let mut outputs: Vec<Output> = Vec::new();
        let recorded = self.of_action(action);
        for (number, mut output) in self.describe(recorded).into_iter().enumerate() {
            let is_kept =
                keeps_existing_files && *output.state != FileState::Absent && output.path.exists();
            if is_kept || !is_wanted(&recorded[number].name.0) {
                continue;
            }
            let staged = self.staged_path(action, number);
            if staged.exists() {
                output.content = Some(Content::Staged(staged));
            }
            outputs.push(output);
        }
        restore(&outputs)
    }

    /// Restores files that the build command wrote itself, outside any action. It then waits for the
    /// file system's clock to advance, so that any file written afterwards gets a later mtime.
    pub fn restore(&self, recorded: &[RecordedOutput]) -> Result<()> {
        restore(&self.describe(recorded))?;
        clock::await_file_clock(clock::now());
        Ok(())
    }

    /// Works out the path, content and mtime with which each output is restored.
    ///
    /// Newly written files get explicit mtimes that are one nanosecond apart, in their recorded
    /// order. That order decides whether a later rule is due, and the file system's clock is too
    /// coarse to preserve it.
    fn describe<'a>(&self, outputs: &'a [RecordedOutput]) -> Vec<Output<'a>> {
        let recorded_times: BTreeSet<Time> = outputs.iter().map(|output| output.modified).collect();
        let new_times: HashMap<Time, Time> =
            recorded_times.into_iter().zip(clock::now()..).collect();
        let describe = |output: &'a RecordedOutput| {
            let modified = match &output.age {
                RecordedMtime::Now => new_times.get(&output.modified).copied(),
                RecordedMtime::AsFile(model) => {
                    let model = self.root.join(&model.0).symlink_metadata();
                    model.ok().map(|model| Stamp::of(&model).modified)
                }
                RecordedMtime::Fixed(time) => Some(*time),
            };
            let content = self.content_of(output).map(Content::CopyOf);
            Output { path: self.root.join(&output.name.0), state: &output.state, modified, content }
        };
        outputs.iter().map(describe).collect()
    }

    /// Returns the paths of the files and symbolic links in `outputs` whose mtime is set to the
    /// current time when they are restored.
    pub fn new_files(&self, outputs: &[RecordedOutput]) -> impl Iterator<Item = PathBuf> {
        let is_new_file = |output: &&RecordedOutput| {
            matches!(output.state, FileState::File { .. } | FileState::Link(_))
                && output.age == RecordedMtime::Now
        };
        outputs.iter().filter(is_new_file).map(|output| self.root.join(&output.name.0))
    }
}
