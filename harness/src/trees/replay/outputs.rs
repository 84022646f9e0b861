//! Restores the outputs of a recording in one copy of a tree.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bstr::ByteSlice;

use super::recording::{RecordedOutput, Recording};
use crate::trees::build_dir::Stamp;
use crate::trees::observe::history::{RecordedAge, Store};
use crate::trees::observe::restore::{Content, Output, restore};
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

    fn of_action(&self, action: usize) -> &[RecordedOutput] {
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
    pub fn restore_action(
        &self,
        action: usize,
        mut is_wanted: impl FnMut(&Path) -> bool,
    ) -> Result<()> {
        let mut outputs: Vec<Output> = Vec::new();
        for (number, recorded) in self.of_action(action).iter().enumerate() {
            if is_wanted(&recorded.name.0) {
                let mut output = self.describe(recorded);
                let staged = self.staged_path(action, number);
                if staged.exists() {
                    output.content = Some(Content::Staged(staged));
                }
                outputs.push(output);
            }
        }
        restore(&outputs)
    }

    /// Restores what the build command wrote itself.
    pub fn restore(&self, recorded: &[RecordedOutput]) -> Result<()> {
        restore(&recorded.iter().map(|output| self.describe(output)).collect::<Vec<Output>>())
    }

    fn describe<'a>(&self, output: &'a RecordedOutput) -> Output<'a> {
        let modified = match &output.age {
            RecordedAge::Now => None,
            RecordedAge::AsFile(model) => {
                let model = self.root.join(&model.0).symlink_metadata();
                model.ok().map(|model| Stamp::of(&model).modified)
            }
            RecordedAge::Fixed(time) => Some(*time),
        };
        let content = self.content_of(output).map(Content::CopyOf);
        Output { path: self.root.join(&output.name.0), state: &output.state, modified, content }
    }
}
