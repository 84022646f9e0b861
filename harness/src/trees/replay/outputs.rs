//! Restores the outputs of a recording in one copy of a tree.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bstr::ByteSlice;

use super::recording::{RecordedOutput, Recording};
use crate::trees::observe::clock;
use crate::trees::observe::history::{FileState, RecordedAge, Store};
use crate::trees::observe::restore::{Content, Output, restore};
use crate::trees::stamp::{Stamp, Time};
use crate::trees::tree_copy::TreeCopy;

pub struct Outputs {
    /// Its paths are those of this copy.
    pub recording: Recording,
    store: Store,
    root: PathBuf,
    /// For each stored file that names the old copy, one that names this copy instead.
    relocated: HashMap<PathBuf, PathBuf>,
    staging: PathBuf,
}

impl Outputs {
    pub fn new(recording: &Recording, store: Store, tree_copy: &TreeCopy) -> Result<Outputs> {
        let moved = recording.moved_to(tree_copy.scratch_folder())?;
        let (texts, staging) = (tree_copy.new_folder("texts")?, tree_copy.new_folder("staging")?);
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

    /// Copies the files of a recorded action beforehand, so that a timed build only renames them.
    pub fn stage(&self, action: usize) -> Result<()> {
        for (number, output) in self.of_action(action).iter().enumerate() {
            let staged = self.staged_path(action, number);
            if let Some(content) = self.content_of(output).filter(|_| !staged.exists()) {
                fs::copy(&content, staged)
                    .with_context(|| format!("cannot copy {}", content.display()))?;
            }
        }
        Ok(())
    }

    /// Restores those outputs of a recorded action whose names are wanted.
    ///
    /// The action of a virtual rule runs in every build, so it usually takes care not to rewrite a
    /// file that is up to date. In a rebuild it is taken to leave all existing files alone.
    pub fn restore_action(
        &self,
        action: usize,
        is_rebuild: bool,
        mut is_wanted: impl FnMut(&Path) -> bool,
    ) -> Result<()> {
        let spares_files = is_rebuild && self.recording.actions[action].is_virtual;
        let mut outputs: Vec<Output> = Vec::new();
        let recorded = self.of_action(action);
        for (number, mut output) in self.describe(recorded).into_iter().enumerate() {
            let is_spared =
                spares_files && *output.state != FileState::Absent && output.path.exists();
            if is_spared || !is_wanted(&recorded[number].name.0) {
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

    /// Restores what the build command wrote itself.
    pub fn restore(&self, recorded: &[RecordedOutput]) -> Result<()> {
        restore(&self.describe(recorded))?;
        clock::await_file_clock(clock::now());
        Ok(())
    }

    /// New files are dated a nanosecond apart, in their recorded order. The clock that dates files
    /// is too coarse for that, and the order decides whether a later rule is due.
    fn describe<'a>(&self, outputs: &'a [RecordedOutput]) -> Vec<Output<'a>> {
        let recorded_times: BTreeSet<Time> = outputs.iter().map(|output| output.modified).collect();
        let new_times: HashMap<Time, Time> =
            recorded_times.into_iter().zip(clock::now()..).collect();
        let describe = |output: &'a RecordedOutput| {
            let modified = match &output.age {
                RecordedAge::Now => new_times.get(&output.modified).copied(),
                RecordedAge::AsFile(model) => {
                    let model = self.root.join(&model.0).symlink_metadata();
                    model.ok().map(|model| Stamp::of(&model).modified)
                }
                RecordedAge::Fixed(time) => Some(*time),
            };
            let content = self.content_of(output).map(Content::CopyOf);
            Output { path: self.root.join(&output.name.0), state: &output.state, modified, content }
        };
        outputs.iter().map(describe).collect()
    }

    /// The files and links among `outputs` that get the present as their modification time.
    pub fn new_files(&self, outputs: &[RecordedOutput]) -> impl Iterator<Item = PathBuf> {
        let is_new_file = |output: &&RecordedOutput| {
            matches!(output.state, FileState::File { .. } | FileState::Link(_))
                && output.age == RecordedAge::Now
        };
        outputs.iter().filter(is_new_file).map(|output| self.root.join(&output.name.0))
    }
}
