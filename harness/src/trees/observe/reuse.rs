//! Decides whether an action would do the same as it did in an earlier build. If so, its outputs are
//! restored and the action need not run.
//!
//! Every build starts from a fresh copy, so the reference reads each Mamfile just as in a clean
//! build.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;

use super::files::{Effect, FileStates};
use super::history::{Access, ActionHistory, FileState, PastAction, RecordedMtime, Store};
use super::restore::{Content, Output, restore, restore_mtime};
use crate::trees::stamp::StoredPath;

/// Before an action's result is reused, its code and inputs are searched for the name of each file that
/// has appeared or disappeared since the earlier build. If there are more such files than this limit,
/// the search is skipped and the action runs again.
const MAX_DIFFERENCES: usize = 200;

/// When a file first appeared in the earlier build, and the file's name. The time is given as the
/// number of actions that had started by then. It is `usize::MAX` if the earlier build never had the
/// file.
type Birth = (usize, StoredPath);

/// Compares the current build with one earlier build, `past`.
pub struct Reuse<'a> {
    root: &'a Path,
    store: &'a Store,
    past: &'a ActionHistory,
    /// The files that have existed so far in the current build.
    present: BTreeSet<Birth>,
    /// The files of the earlier build that have not yet existed in the current one.
    missing: BTreeSet<Birth>,
    /// Whether the current build has made a symbolic link that is new or has a new target. If so, no
    /// action is reused. The history names the files that an action reached through the old links, and
    /// the action might now reach different files.
    has_new_link: bool,
    /// A cache of whether a file contains a name. The key is the hash of the file's content, and the
    /// name.
    mentions: HashMap<(&'a str, Vec<u8>), bool>,
}

impl<'a> Reuse<'a> {
    pub fn new(root: &'a Path, store: &'a Store, past: &'a ActionHistory) -> Reuse<'a> {
        Reuse {
            root,
            store,
            past,
            present: BTreeSet::new(),
            missing: past.births.iter().map(|(name, &birth)| (birth, name.clone())).collect(),
            has_new_link: false,
            mentions: HashMap::new(),
        }
    }

    pub fn record_birth(&mut self, name: &StoredPath) {
        let birth = (self.past.births.get(name).copied().unwrap_or(usize::MAX), name.clone());
        self.missing.remove(&birth);
        self.present.insert(birth);
    }

    pub fn record_link(&mut self, link: &(StoredPath, StoredPath)) {
        self.has_new_link |= !self.past.links.contains(link);
    }

    /// Looks up the action `key` in the earlier build. Returns its recorded file accesses if running it
    /// now would read and write the same. Returns `None` if the action has to run.
    pub fn find(&mut self, key: &str, code: &[u8], files: &FileStates) -> Option<Vec<&'a Access>> {
        if self.has_new_link {
            return None;
        }
        let past = self.past;
        past.actions.get(key)?.iter().find_map(|action| {
            let accesses = action.accesses.iter().map(|&index| past.accesses.get_index(index));
            let accesses: Vec<&Access> = accesses.collect::<Option<_>>()?;
            let is_reusable = accesses.iter().all(|access| self.is_still_valid(access, files))
                && !self.may_notice_other_files(action, &accesses, code);
            if is_reusable { Some(accesses) } else { None }
        })
    }

    fn is_still_valid(&self, access: &Access, files: &FileStates) -> bool {
        access.before != FileState::Unknown
            && *files.state(&self.root.join(&access.name.0)) == access.before
            && access.after.as_ref().is_none_or(|(state, _)| self.store.has(state))
    }

    /// Whether the action may be affected by a file that has appeared or disappeared since the earlier
    /// build. Looking up a file causes no inotify event, so this has to guess. Such a file counts in
    /// any of these cases:
    ///
    /// - Its name is in the action's code, or in a file that the action read.
    /// - The action used a file of the same name, or listed the file's folder.
    /// - The file was a symbolic link.
    fn may_notice_other_files(
        &mut self,
        action: &PastAction,
        accesses: &[&'a Access],
        code: &[u8],
    ) -> bool {
        // Compare the current files with those that existed just before this action in the earlier
        // build. A file is a difference if it exists now but did not then, or if it existed then but
        // has not appeared yet.
        let start: Birth = (action.number, StoredPath(PathBuf::new()));
        let differences = self.present.range(&start..).chain(self.missing.range(..&start));
        let differences: Vec<PathBuf> =
            differences.take(MAX_DIFFERENCES + 1).map(|(_, name)| name.0.clone()).collect();
        differences.len() > MAX_DIFFERENCES
            || differences.iter().any(|file| {
                let name = file.file_name().unwrap_or_default().as_encoded_bytes();
                let first_possible = (StoredPath(file.clone()), StoredPath(PathBuf::new()));
                let mut later_links = self.past.links.range(first_possible..);
                let is_link = later_links.next().is_some_and(|(link, _)| link.0 == *file);
                is_link
                    || code.contains_str(name)
                    || accesses.iter().any(|access| {
                        let other = &access.name.0;
                        access.usage.lists && file.parent() == Some(other)
                            || other.file_name() == file.file_name()
                            || self.mentions(access, name)
                    })
            })
    }

    fn mentions(&mut self, access: &'a Access, name: &[u8]) -> bool {
        let FileState::File { digest, .. } = &access.before else { return false };
        let search = || {
            fs::read(self.root.join(&access.name.0)).map_or(true, |text| text.contains_str(name))
        };
        access.usage.reads && *self.mentions.entry((digest, name.to_vec())).or_insert_with(search)
    }

    /// Puts the files into the state in which the action would leave them, and returns the action's
    /// effects.
    pub fn restore(&self, accesses: &[&Access], files: &mut FileStates) -> Result<Vec<Effect>> {
        let path_of = |name: &StoredPath| self.root.join(&name.0);
        let effects = accesses.iter().map(|access| Effect {
            path: path_of(&access.name),
            usage: access.usage,
            before: access.before.clone(),
            modified_before: files.modified(&path_of(&access.name)),
        });
        let effects: Vec<Effect> = effects.collect();
        let outputs = accesses.iter().filter_map(|access| {
            let (state, mtime) = access.after.as_ref()?;
            let modified = match mtime {
                RecordedMtime::Now => None,
                RecordedMtime::AsFile(name) => files.modified(&path_of(name)),
                RecordedMtime::Fixed(time) => Some(*time),
            };
            let content = self.store.file_for(state).map(Content::CopyOf);
            Some(Output { path: path_of(&access.name), state, modified, content })
        });
        let outputs: Vec<Output> = outputs.collect();
        restore(&outputs)?;
        for output in outputs.iter().rev() {
            files.refresh(&output.path, Some(output.state));
        }
        for folder in effects.iter().filter(|effect| effect.usage.alters_entries) {
            let _ = restore_mtime(&folder.path, None);
        }
        Ok(effects)
    }
}
