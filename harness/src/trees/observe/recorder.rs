//! Records what each action of a build does to files, so that a later build can reuse its results.
//!
//! The reference interpreter pauses at the start and at the end of each action and each run. At each
//! pause, the recorder collects the effects on files since the previous one.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;

use super::clock::{TICK, now};
use super::events::Watcher;
use super::files::{Effect, FileStates};
use super::history::{Access, ActionHistory, FileState, PastAction, RecordedMtime, Store};
use super::reuse::Reuse;
use crate::trees::copy::git;
use crate::trees::stamp::{StoredPath, Time, digest_of_bytes};

pub struct Recorder<'a> {
    root: &'a Path,
    store: &'a Store,
    /// The settings that affect all actions, such as the build command. They are hashed into each
    /// action's key, so a recorded action is reused only under the same settings.
    setting: &'a [u8],
    pub watcher: Watcher,
    files: FileStates,
    /// One entry for each earlier build. Each compares that build with the current one, to decide
    /// which of its actions' results can be reused.
    reuses: Vec<Reuse<'a>>,
    pub history: ActionHistory,
    /// The number of actions that have started.
    started: usize,
    /// The action or compiler probe that started last. It is `None` once that action has ended or has
    /// started a recursive run.
    current: Option<Current<'a>>,
}

struct Current<'a> {
    /// The action's key in `ActionHistory::actions`.
    key: String,
    since: Time,
    /// Set if the action did not run, because its outputs were restored from an earlier build. It
    /// holds the file accesses that were recorded in that build, and the changes to files that were
    /// made to restore the outputs.
    restored: Option<(Vec<&'a Access>, Vec<Effect>)>,
}

impl<'a> Recorder<'a> {
    pub fn new(
        root: &'a Path,
        store: &'a Store,
        setting: &'a [u8],
        past_builds: &'a [ActionHistory],
    ) -> Result<Recorder<'a>> {
        let mut recorder = Recorder {
            root,
            store,
            setting,
            watcher: Watcher::new()?,
            files: FileStates::scan(root),
            reuses: past_builds.iter().map(|past| Reuse::new(root, store, past)).collect(),
            history: ActionHistory::default(),
            started: 0,
            current: None,
        };
        for path in recorder.sources() {
            recorder.record_state(&path)?;
        }
        Ok(recorder)
    }

    pub fn sources(&self) -> Vec<PathBuf> {
        self.files.all().map(|(path, _)| path.clone()).collect()
    }

    fn name(&self, path: &Path) -> StoredPath {
        StoredPath(path.strip_prefix(self.root).unwrap_or(path).to_owned())
    }

    fn record_state(&mut self, path: &Path) -> Result<()> {
        let name = self.name(path);
        match self.files.state(path) {
            FileState::Absent => return Ok(()),
            FileState::Folder { .. } => {
                self.watcher.watch(path)?;
                self.watcher.watch(&path.join(".git"))?;
            }
            FileState::Link(target) => {
                let link = (name.clone(), target.clone());
                for reuse in &mut self.reuses {
                    reuse.record_link(&link);
                }
                self.history.links.insert(link);
            }
            _ => {}
        }
        if !self.history.births.contains_key(&name) {
            for reuse in &mut self.reuses {
                reuse.record_birth(&name);
            }
            self.history.births.insert(name, self.started);
        }
        Ok(())
    }

    /// Returns what has happened to files since the previous call. `has_succeeded` says that an
    /// action has just ended successfully, in which case the action is added to the history.
    pub fn take(&mut self, has_succeeded: bool) -> Result<Vec<Effect>> {
        let mut events = self.watcher.take()?;
        let count = events.len();
        events.retain(|path, _| !git::is_in_repository(&self.name(path).0));
        let has_used_git = events.len() < count;
        let mut current = self.current.take();
        let (accesses, effects) = match current.as_mut().and_then(|action| action.restored.take()) {
            Some((accesses, effects)) => (Some(accesses.into_iter().cloned().collect()), effects),
            None => (None, self.files.take(&events, current.is_some())),
        };
        for effect in effects.iter().filter(|effect| effect.usage.changes()) {
            self.record_state(&effect.path)?;
        }
        // An action that has used git is never reused, because the history does not record the state
        // of the repository.
        if has_succeeded
            && !has_used_git
            && let Some(action) = current
        {
            let accesses: Vec<Access> = match accesses {
                Some(accesses) => accesses,
                None => self.accesses_of(&effects, action.since)?,
            };
            let accesses =
                accesses.into_iter().map(|access| self.history.accesses.insert_full(access).0);
            let past = PastAction { number: self.started, accesses: accesses.collect() };
            self.history.actions.entry(action.key).or_default().push(past);
        }
        Ok(effects)
    }

    /// Converts `effects` on files into `Access` records, the form in which the history keeps them.
    /// Also stores a copy of each changed file. `since` is the time at which the effects began.
    pub fn accesses_of(&self, effects: &[Effect], since: Time) -> Result<Vec<Access>> {
        let mut effects: Vec<&Effect> = effects.iter().collect();
        let is_folder = |effect: &Effect| {
            effect.usage.uses_folder || matches!(effect.before, FileState::Folder { .. })
        };
        // `None` sorts first, so the folders come first, and then the files in the order of their mtimes.
        effects.sort_by_key(|effect| {
            if is_folder(effect) { None } else { Some(self.files.modified(&effect.path)) }
        });
        let recent = since - TICK..=now() + TICK;
        let mtime_of = |path: &Path| match self.files.modified(path) {
            Some(time) if !recent.contains(&time) => {
                let model = effects.iter().find(|other| other.modified_before == Some(time));
                model.map_or(RecordedMtime::Fixed(time), |model| {
                    RecordedMtime::AsFile(self.name(&model.path))
                })
            }
            _ => RecordedMtime::Now,
        };
        let access = |Effect { path, usage, before, .. }: &Effect| {
            let state = self.files.state(path);
            let mut after = None;
            if usage.changes() || usage.sets_mode {
                self.store.save(path, state)?;
                after = Some((state.clone(), mtime_of(path)));
            }
            Ok(Access { name: self.name(path), usage: *usage, before: before.clone(), after })
        };
        effects.iter().copied().map(access).collect()
    }

    /// Records that the reference has looked up `file`, and so may have followed symbolic links in
    /// its path.
    pub fn record_lookup(&mut self, file: &Path) {
        self.files.links.record_lookup(file);
    }

    /// Handles the start of an action. If an earlier build ran the same action on the same inputs,
    /// this restores the outputs from that build and returns `true`. The action then need not run.
    pub fn start(&mut self, folder: &Path, target: &[u8], code: &[u8]) -> Result<bool> {
        self.started += 1;
        let folder_name = folder.as_os_str().as_encoded_bytes();
        let parts = [self.setting, folder_name, target, code, &variables_in(code)];
        let key = digest_of_bytes(&parts.join(&0));
        let mut restored = None;
        for reuse in &mut self.reuses {
            if let Some(accesses) = reuse.find(&key, code, &self.files) {
                let effects = reuse.restore(&accesses, &mut self.files)?;
                restored = Some((accesses, effects));
                break;
            }
        }
        let is_restored = restored.is_some();
        if !is_restored {
            self.files.links.reset(folder, code);
        }
        self.current = Some(Current { key, since: now(), restored });
        Ok(is_restored)
    }
}

/// Returns `NAME=VALUE` for each environment variable that `code` refers to. `PWD`, `OLDPWD` and `_`
/// are left out, because the shell sets them itself.
fn variables_in(code: &[u8]) -> Vec<u8> {
    let values = code.split_str("$").skip(1).filter_map(|rest| {
        let rest = rest.strip_prefix(b"{").unwrap_or(rest);
        let name = rest.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_').next()?;
        let name = name.to_str().ok().filter(|name| !["", "_", "PWD", "OLDPWD"].contains(name))?;
        Some([name.as_bytes(), b"=", env::var_os(name)?.as_encoded_bytes()].concat())
    });
    bstr::join("\0", values)
}
