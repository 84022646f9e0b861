//! Decides whether an action would do what it did in an earlier build, and then restores its files.
//!
//! Every build starts from a fresh copy, so the reference reads each Mamfile just as in a clean build.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;

use super::files::{Effect, FileStates};
use super::history::{Access, ActionHistory, FileState, PastAction, RecordedAge, Store};
use super::restore::{Content, Output, restore, restore_mtime};
use crate::trees::stamp::StoredPath;

/// If more files have come or gone, an action is not searched for their names, but run.
const MAX_DIFFERENCES: usize = 200;

/// A file, after the number of actions that had begun when it first existed in the earlier build.
type Birth = (usize, StoredPath);

pub struct Reuse<'a> {
    root: &'a Path,
    store: &'a Store,
    past: &'a ActionHistory,
    present: BTreeSet<Birth>,
    missing: BTreeSet<Birth>,
    /// What was read through a link is on record under its old target.
    has_other_link: bool,
    /// By the digest of a file and a name, whether the one holds the other.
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
            has_other_link: false,
            mentions: HashMap::new(),
        }
    }

    pub fn note_birth(&mut self, name: &StoredPath) {
        let birth = (self.past.births.get(name).copied().unwrap_or(usize::MAX), name.clone());
        self.missing.remove(&birth);
        self.present.insert(birth);
    }

    pub fn note_link(&mut self, link: &(StoredPath, StoredPath)) {
        self.has_other_link |= !self.past.links.contains(link);
    }

    /// What the action would do, if that is known.
    pub fn find(&mut self, key: &str, code: &[u8], files: &FileStates) -> Option<Vec<&'a Access>> {
        let past = self.past;
        past.actions.get(key).filter(|_| !self.has_other_link)?.iter().find_map(|action| {
            let accesses = action.accesses.iter().map(|&index| past.accesses.get_index(index));
            let accesses: Vec<&Access> = accesses.collect::<Option<_>>()?;
            let holds = accesses.iter().all(|access| self.still_holds(access, files))
                && !self.may_notice_other_files(action, &accesses, code);
            holds.then_some(accesses)
        })
    }

    fn still_holds(&self, access: &Access, files: &FileStates) -> bool {
        access.before != FileState::Unknown
            && *files.state(&self.root.join(&access.name.0)) == access.before
            && access.after.as_ref().is_none_or(|(state, _)| self.store.has(state))
    }

    /// A lookup leaves no event. So a file that has come or gone counts if the action may have
    /// sought it: by a name in its code or in what it has read, or in a folder that it has listed.
    fn may_notice_other_files(
        &mut self,
        action: &PastAction,
        accesses: &[&'a Access],
        code: &[u8],
    ) -> bool {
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

    /// Leaves the files as the action would.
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
            let (state, age) = access.after.as_ref()?;
            let modified = match age {
                RecordedAge::Now => None,
                RecordedAge::AsFile(name) => files.modified(&path_of(name)),
                RecordedAge::Fixed(time) => Some(*time),
            };
            let content = self.store.file_for(state).map(Content::CopyOf);
            Some(Output { path: path_of(&access.name), state, modified, content })
        });
        let outputs: Vec<Output> = outputs.collect();
        restore(&outputs)?;
        for output in outputs.iter().rev() {
            files.look_at(&output.path, Some(output.state));
        }
        for folder in effects.iter().filter(|effect| effect.usage.alters_entries) {
            let _ = restore_mtime(&folder.path, None);
        }
        Ok(effects)
    }
}
