//! Finds out what happens to files between two halts of the reference, and keeps the history of it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;

use super::clock::{TICK, now};
use super::events::Watcher;
use super::files::{Effect, FileStates};
use super::history::{Access, ActionHistory, FileState, PastAction, RecordedAge, Store};
use super::reuse::Reuse;
use crate::trees::copy::git;
use crate::trees::stamp::{StoredPath, Time, digest_of_bytes};

pub struct Recorder<'a> {
    root: &'a Path,
    store: &'a Store,
    /// All that bears on every action, such as the command.
    setting: &'a [u8],
    pub watcher: Watcher,
    files: FileStates,
    /// One for each earlier build.
    reuses: Vec<Reuse<'a>>,
    pub history: ActionHistory,
    started: usize,
    /// The action or probe that has begun last, unless it has ended or started a run.
    current: Option<Current<'a>>,
}

struct Current<'a> {
    key: String,
    since: Time,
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
            recorder.note_state(&path)?;
        }
        Ok(recorder)
    }

    pub fn sources(&self) -> Vec<PathBuf> {
        self.files.all().map(|(path, _)| path.clone()).collect()
    }

    fn name(&self, path: &Path) -> StoredPath {
        StoredPath(path.strip_prefix(self.root).unwrap_or(path).to_owned())
    }

    fn note_state(&mut self, path: &Path) -> Result<()> {
        let name = self.name(path);
        match self.files.state(path) {
            FileState::Absent => return Ok(()),
            FileState::Folder { .. } => {
                self.watcher.watch(path)?;
                self.watcher.watch(&path.join(".git"))?;
            }
            FileState::Link(target) => {
                let link = (name.clone(), target.clone());
                self.reuses.iter_mut().for_each(|reuse| reuse.note_link(&link));
                self.history.links.insert(link);
            }
            _ => {}
        }
        if !self.history.births.contains_key(&name) {
            self.reuses.iter_mut().for_each(|reuse| reuse.note_birth(&name));
            self.history.births.insert(name, self.started);
        }
        Ok(())
    }

    /// What has happened since the last halt. `has_succeeded` if an action has just ended well.
    pub fn take(&mut self, has_succeeded: bool) -> Result<Vec<Effect>> {
        let mut events = self.watcher.take()?;
        let count = events.len();
        events.retain(|path, _| !git::is_in_repository(&self.name(path).0));
        let has_asked_git = events.len() < count;
        let mut current = self.current.take();
        let (accesses, effects) = match current.as_mut().and_then(|action| action.restored.take()) {
            Some((accesses, effects)) => (Some(accesses.into_iter().cloned().collect()), effects),
            None => (None, self.files.take(&events, current.is_some())),
        };
        for effect in effects.iter().filter(|effect| effect.usage.changes()) {
            self.note_state(&effect.path)?;
        }
        // What git answers is not on record.
        if let Some(action) = current.filter(|_| has_succeeded && !has_asked_git) {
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

    /// Also keeps a copy of each file that `effects` have changed. They began at the time `since`.
    pub fn accesses_of(&self, effects: &[Effect], since: Time) -> Result<Vec<Access>> {
        let mut effects: Vec<&Effect> = effects.iter().collect();
        let is_folder = |effect: &Effect| {
            effect.usage.uses_folder || matches!(effect.before, FileState::Folder { .. })
        };
        effects
            .sort_by_key(|effect| (!is_folder(effect)).then(|| self.files.modified(&effect.path)));
        let recent = since - TICK..=now() + TICK;
        let mtime_of = |path: &Path| match self.files.modified(path) {
            Some(time) if !recent.contains(&time) => {
                let model = effects.iter().find(|other| other.modified_before == Some(time));
                model.map_or(RecordedAge::Fixed(time), |model| {
                    RecordedAge::AsFile(self.name(&model.path))
                })
            }
            _ => RecordedAge::Now,
        };
        let access = |Effect { path, usage, before, .. }: &Effect| {
            let (state, is_changed) = (self.files.state(path), usage.changes() || usage.sets_mode);
            if is_changed {
                self.store.save(path, state)?;
            }
            let after = is_changed.then(|| (state.clone(), mtime_of(path)));
            Ok(Access { name: self.name(path), usage: *usage, before: before.clone(), after })
        };
        effects.iter().copied().map(access).collect()
    }

    /// The reference has looked `file` up, and may have followed links on the way.
    pub fn note_lookup(&mut self, file: &Path) {
        self.files.links.note_lookup(file);
    }

    /// Returns whether the action's files are restored, so that it need not run.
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

/// The values of the variables that `code` names. The shell sets `PWD` itself.
fn variables_in(code: &[u8]) -> Vec<u8> {
    let values = code.split_str("$").skip(1).filter_map(|rest| {
        let rest = rest.strip_prefix(b"{").unwrap_or(rest);
        let name = rest.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_').next()?;
        let name = name.to_str().ok().filter(|name| !["", "_", "PWD", "OLDPWD"].contains(name))?;
        Some([name.as_bytes(), b"=", env::var_os(name)?.as_encoded_bytes()].concat())
    });
    bstr::join("\0", values)
}
