//! Makes a recording by watching one real serial build under the reference interpreter.
//!
//! The reference reports its progress in its journal, and pauses at the start and end of each run and
//! action. So the files that change between two pauses can be attributed to one action.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use mamake_common::journal::{Record, Reply};

use super::journal_log::{Event, JournalLog};
use super::outputs::Outputs;
use super::recording::{
    ActionQueues, Origin, OuterRun, RecordedAction, RecordedOutput, Recording, StoredText,
};
use crate::support::implementation::Implementation;
use crate::support::{cleanup, machine};
use crate::trees::observe::clock;
use crate::trees::observe::history::{FileState, Store};
use crate::trees::observe::journal::{self, JournalReader};
use crate::trees::observe::recorder::Recorder;
use crate::trees::relay::OBSERVER_VARIABLES;
use crate::trees::stamp::{Stamp, StoredPath, Time};
use crate::trees::tree_copy::{CommandAdditions, TreeCopy};

/// Fills in the recording during a real build. It reads the journal, which is the stream of records in
/// which the reference interpreter reports its runs and actions.
struct BuildRecorder<'a> {
    tree_copy: &'a TreeCopy<'a>,
    store: &'a Store,
    recorder: Recorder<'a>,
    log: JournalLog,
    recording: Recording,
    /// If an edited tree is being recorded, the existing recording of the unedited tree.
    known: Option<&'a Outputs>,
    /// The actions of the existing recording `known`, indexed by working folder and shell code.
    known_actions: ActionQueues,
    /// If the current action did not run, the index of the action in `known` whose outputs were
    /// restored instead.
    restored: Option<usize>,
    /// The number of actions of this build that the existing recording `known` does not contain.
    new_actions: usize,
    /// The interpreter pauses for the recorder at the start and end of each run and action. This is
    /// the time at which the latest pause ended. The `Instant` is for measuring durations, and the
    /// `Time` is for comparisons with mtimes.
    resumed: (Instant, Time),
}

/// Builds `tree_copy`, which must be a fresh copy, and records the build. `known` is an existing
/// recording to reuse. If it has outputs for an action with the same folder and code, those outputs
/// are restored and the action does not run.
///
/// Returns the recording, and the number of actions that `known` lacked (0 without `known`).
pub fn record(
    tree_copy: &TreeCopy,
    origin: Origin,
    store: &Store,
    known: Option<&Outputs>,
) -> Result<(Recording, usize)> {
    let by_code = |known: &Outputs| ActionQueues::new(&known.recording, |action| &action.code);
    let known_actions = known.map(by_code).unwrap_or_default();
    let mut build_recorder = BuildRecorder {
        tree_copy,
        store,
        recorder: Recorder::new(&tree_copy.root, store, b"", &[])?,
        log: JournalLog::default(),
        recording: Recording {
            origin,
            date: machine::date(),
            scratch: tree_copy.scratch_folder().to_string_lossy().into_owned(),
            runs: Vec::new(),
            final_outputs: Vec::new(),
            command_time: Duration::ZERO,
            actions: Vec::new(),
            unfaithful_files: Vec::new(),
        },
        known,
        known_actions,
        restored: None,
        new_actions: 0,
        resumed: (Instant::now(), clock::now()),
    };
    let reference = Implementation::reference()?;
    let (built, followed) = journal::follow(tree_copy, &mut build_recorder, |mut variables| {
        // Set `MAMAKE` to the path of our wrapper. Otherwise `%{MAMAKE}` could expand differently
        // under each implementation, and so change the text of an action that starts a recursive run.
        variables.push(("MAMAKE", tree_copy.relay.mamake().into()));
        let extras =
            CommandAdditions { variables, notes_launches: true, ..CommandAdditions::default() };
        tree_copy.build(&reference, extras)
    })?;
    cleanup::kill_strays();
    tree_copy.require_success(&built, "nothing to replay")?;
    followed?;
    ensure!(
        !build_recorder.recording.actions.is_empty(),
        "the build ran no action, so there is nothing to replay: clean the tree first"
    );
    build_recorder.recording.final_outputs = build_recorder.take_build_command_outputs()?;
    Ok((build_recorder.recording, build_recorder.new_actions))
}

impl BuildRecorder<'_> {
    /// Returns the files that have changed since the latest start or end of a run or an action. Also
    /// saves their contents in `self.store`.
    fn take_outputs(&mut self) -> Result<Vec<RecordedOutput>> {
        let effects = self.recorder.take(false)?;
        let mut outputs: Vec<RecordedOutput> = Vec::new();
        for access in self.recorder.accesses_of(&effects, self.resumed.1)? {
            let Some((state, age)) = access.after else { continue };
            // Two kinds of change are not outputs. One is a temporary file that was created and
            // removed again. The other is a new mtime on the copy's root folder, whose name here is
            // empty.
            let is_absent = access.before == FileState::Absent && state == FileState::Absent;
            if is_absent || access.name.0.as_os_str().is_empty() {
                continue;
            }
            let content = self.store.file_for(&state).map(fs::read).transpose()?;
            let names_scratch = content.is_some_and(|content| {
                content.find_byte(0).is_none() && content.contains_str(&self.recording.scratch)
            });
            let file = self.tree_copy.root.join(&access.name.0).symlink_metadata();
            let modified = file.map_or(0, |file| Stamp::of(&file).modified);
            outputs.push(RecordedOutput { name: access.name, state, age, modified, names_scratch });
        }
        Ok(outputs)
    }

    /// Returns the files that the build command itself has written since the previous run of `mamake`
    /// ended, or since the build began. Also adds the length of that period to `command_time`.
    fn take_build_command_outputs(&mut self) -> Result<Vec<RecordedOutput>> {
        self.recording.command_time += self.resumed.0.elapsed();
        let mut outputs = self.take_outputs()?;
        // Leave out special files such as FIFOs. ksh's build script logs through a FIFO, which a
        // replay does not need.
        outputs.retain(|output| output.state != FileState::Unknown);
        Ok(outputs)
    }

    fn start_outer_run(&mut self) -> Result<()> {
        let earlier_outputs = self.take_build_command_outputs()?;
        let launch = self.tree_copy.relay.last_launch()?;
        let mut environment: BTreeMap<OsString, Option<OsString>> =
            launch.environment.into_iter().map(|(name, value)| (name, Some(value))).collect();
        // Keep only the differences from the environment of `mamtest`. A variable with the same value
        // in both is dropped. A variable that the build command has unset gets the value `None`.
        for (name, our_value) in env::vars_os() {
            if environment.entry(name.clone()).or_default().as_ref() == Some(&our_value) {
                environment.remove(&name);
            }
        }
        for name in OBSERVER_VARIABLES {
            environment.insert(name.into(), None);
        }
        let variables = environment
            .iter()
            .map(|(name, value)| (StoredText::of(name), value.as_deref().map(StoredText::of)));
        self.recording.runs.push(OuterRun {
            earlier_outputs,
            folder: StoredPath(launch.folder.into()),
            arguments: launch.arguments.iter().map(|word| StoredText::of(word)).collect(),
            variables: variables.collect(),
        });
        Ok(())
    }

    /// Adds the action to the recording. If the existing recording `known` has the action's outputs,
    /// this restores them and tells the interpreter to skip the action.
    ///
    /// Every pending or later file event counts as the action's work, including those of the restore.
    /// So the caller must first discard the events that the recorder has caused by saving earlier
    /// outputs.
    fn start_action(&mut self, index: usize) -> Result<Reply> {
        let (action, folder) = (&self.log.plan.actions[index], self.log.plan.folder_of(index));
        self.recording.actions.push(RecordedAction {
            folder: StoredPath(folder.clone()),
            target: StoredText(action.target.clone()),
            is_virtual: action.is_virtual,
            code: StoredText(action.code.clone()),
            duration: Duration::ZERO,
            outputs: None,
        });
        self.restored = None;
        let Some(known) = self.known else { return Ok(Reply::Continue) };
        let Some(known_index) = self.known_actions.take(folder, &action.code) else {
            self.new_actions += 1;
            return Ok(Reply::Continue);
        };
        if known.recording.actions[known_index].outputs.is_none() {
            return Ok(Reply::Continue);
        }
        known.restore_action(known_index, false, |_| true)?;
        self.restored = Some(known_index);
        Ok(Reply::Skip)
    }

    fn end_action(&mut self, index: usize, has_succeeded: bool) -> Result<()> {
        let duration = match (self.known, self.restored.take()) {
            (Some(known), Some(known_index)) => known.recording.actions[known_index].duration,
            _ => self.resumed.0.elapsed(),
        };
        let outputs = self.take_outputs()?;
        let is_playable = has_succeeded
            && self.log.plan.actions[index].runs.is_empty()
            && outputs.iter().all(|output| output.state != FileState::Unknown);
        if is_playable {
            self.recording.actions[index].duration = duration;
            self.recording.actions[index].outputs = Some(outputs);
        }
        Ok(())
    }
}

impl JournalReader for BuildRecorder<'_> {
    fn take(&mut self, record: &Record) -> Result<Reply> {
        let event = self.log.take(record)?;
        match event {
            Event::Other => return Ok(Reply::Continue),
            Event::RunStarts { is_outer: true } => self.start_outer_run()?,
            Event::ActionEnds { action, has_succeeded } => {
                self.end_action(action, has_succeeded)?;
            }
            // Do not record files that are written between actions, for example by the script in
            // `%{NAME@SCRIPT}`. The code that writes them also runs in a replay.
            _ => drop(self.recorder.take(false)?),
        }
        self.recorder.watcher.discard()?;
        if let Event::ActionStarts(_) = event {
            // Wait until the file system's clock has advanced, so that the outputs of two actions
            // never have the same mtime. A replay gives them different mtimes too.
            clock::await_file_clock(clock::now());
        }
        self.resumed = (Instant::now(), clock::now());
        match event {
            Event::ActionStarts(action) => self.start_action(action),
            _ => Ok(Reply::Continue),
        }
    }

    fn queue(&self) -> Option<BorrowedFd<'_>> {
        Some(self.recorder.watcher.queue())
    }

    fn gather(&mut self) -> Result<()> {
        self.recorder.watcher.gather()
    }
}
