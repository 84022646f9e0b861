//! Knows the content of each file in the copy, and so turns events into what an action has done.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::ReadFlags;
use walkdir::WalkDir;

use super::events::{APPEARED, Events, VANISHED, is_overlooked};
use super::history::FileState;
use super::links::Links;
use super::usage::FileUsage;
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of};

pub struct Effect {
    pub path: PathBuf,
    pub usage: FileUsage,
    pub before: FileState,
    pub modified_before: Option<Time>,
}

#[derive(Default)]
pub struct FileStates {
    known: BTreeMap<PathBuf, (FileState, Stamp)>,
    by_inode: HashMap<u64, PathBuf>,
    pub links: Links,
    /// FIFOs that no action has made. ksh's script logs through one, and removes it in the background.
    script_pipes: BTreeSet<PathBuf>,
}

impl FileStates {
    pub fn scan(root: &Path) -> FileStates {
        let mut files = FileStates::default();
        let entries = WalkDir::new(root).into_iter();
        let wanted =
            entries.filter_entry(|entry| entry.depth() == 0 || !is_overlooked(entry.file_name()));
        wanted.flatten().for_each(|entry| files.look_at(entry.path(), None));
        files.links = Links::default();
        files
    }

    pub fn all(&self) -> impl Iterator<Item = (&PathBuf, &FileState)> {
        self.known.iter().map(|(path, (state, _))| (path, state))
    }

    pub fn state(&self, path: &Path) -> &FileState {
        self.known.get(path).map_or(&FileState::Absent, |(state, _)| state)
    }

    pub fn modified(&self, path: &Path) -> Option<Time> {
        self.known.get(path).map(|(_, stamp)| stamp.modified)
    }

    /// After a change. The file is not read if its `state` is given.
    pub fn look_at(&mut self, path: &Path, state: Option<&FileState>) {
        self.links.remove(path);
        // A link has taken the place of the file's folder, and may lead out of the tree.
        let is_behind_link = path.ancestors().any(|folder| self.links.contains(folder));
        let (Ok(metadata), false) = (path.symlink_metadata(), is_behind_link) else {
            self.known.remove(path);
            return;
        };
        let stamp = Stamp::of(&metadata);
        let state = state.cloned().or_else(|| state_of(path, &stamp)).unwrap_or(FileState::Unknown);
        if let FileState::Link(content) = &state {
            self.links.add(path, &content.0);
        }
        self.by_inode.insert(stamp.inode, path.to_owned());
        self.known.insert(path.to_owned(), (state, stamp));
    }

    /// `is_action` if the links were reset before these events.
    pub fn take(&mut self, events: &Events, is_action: bool) -> Vec<Effect> {
        let mut usages: BTreeMap<PathBuf, FileUsage> = BTreeMap::new();
        let mut add =
            |path: &Path, usage: FileUsage| usages.entry(path.to_owned()).or_default().add(usage);
        let (read, written) = (
            FileUsage { reads: true, ..FileUsage::default() },
            FileUsage { writes: true, ..FileUsage::default() },
        );
        if is_action {
            self.links.followed(events.keys()).iter().for_each(|link| add(link, read));
        }
        for (path, &flags) in events.iter().filter(|(path, _)| !self.script_pipes.contains(*path)) {
            let usage = self.usage_of(path, flags);
            add(path, usage);
            // A reader needs only its file, which has the folder with it.
            if let Some(folder) = path.parent().filter(|_| usage.changes()) {
                let alters_entries = flags.intersects(APPEARED | VANISHED);
                add(
                    folder,
                    FileUsage { uses_folder: true, alters_entries, ..FileUsage::default() },
                );
            }
            if flags.contains(ReadFlags::ISDIR) && flags.intersects(VANISHED) {
                self.below(path).for_each(|inner| add(inner, written));
            }
            if let Some(original) = self.linked_to(path).filter(|_| flags.intersects(APPEARED)) {
                add(original, read);
            }
        }
        let effects = usages.into_iter().map(|(path, usage)| {
            let (before, modified_before) = (self.state(&path).clone(), self.modified(&path));
            if usage.changes() || usage.sets_mode {
                self.look_at(&path, None);
            }
            if !is_action && self.known.get(&path).is_some_and(|(_, stamp)| stamp.kind().is_fifo())
            {
                self.script_pipes.insert(path.clone());
            }
            Effect { path, usage, before, modified_before }
        });
        effects.collect()
    }

    fn usage_of(&self, path: &Path, flags: ReadFlags) -> FileUsage {
        let sets_mode = flags.contains(ReadFlags::ATTRIB);
        if flags.contains(ReadFlags::ISDIR) {
            let makes_folder = flags.intersects(APPEARED);
            return FileUsage {
                makes_folder,
                sets_mode,
                writes: flags.intersects(VANISHED),
                uses_folder: true,
                // We list each new folder ourselves.
                lists: flags.contains(ReadFlags::ACCESS) && !makes_folder,
                ..FileUsage::default()
            };
        }
        // Neither `touch` nor a write through `mmap` raises MODIFY.
        let is_redated = || {
            let modified = path.symlink_metadata().ok().map(|file| Stamp::of(&file).modified);
            modified != self.modified(path)
        };
        let writes = flags.intersects(APPEARED | VANISHED)
            || flags.contains(ReadFlags::CLOSE_WRITE | ReadFlags::MODIFY)
            || flags.intersects(ReadFlags::CLOSE_WRITE | ReadFlags::ATTRIB) && is_redated();
        let reads = flags.contains(ReadFlags::CLOSE_NOWRITE)
            || flags.contains(ReadFlags::CLOSE_WRITE) && !writes;
        FileUsage { reads, writes, sets_mode, ..FileUsage::default() }
    }

    fn below(&self, folder: &Path) -> impl Iterator<Item = &PathBuf> {
        let later = self.known.range(folder.to_owned()..).map(|(path, _)| path);
        later.take_while(move |path| path.starts_with(folder))
    }

    /// The older name of a hard link, for which the system raises no event.
    fn linked_to(&self, path: &Path) -> Option<&PathBuf> {
        let file =
            path.symlink_metadata().ok().filter(|file| file.nlink() > 1 && !file.is_dir())?;
        let is_same = |other: &&PathBuf| {
            other.symlink_metadata().is_ok_and(|other| other.ino() == file.ino())
        };
        self.by_inode.get(&file.ino()).filter(is_same)
    }
}

fn state_of(path: &Path, stamp: &Stamp) -> Option<FileState> {
    let kind = stamp.kind();
    if kind.is_dir() {
        Some(FileState::Folder { mode: stamp.mode })
    } else if kind.is_symlink() {
        Some(FileState::Link(StoredPath(fs::read_link(path).ok()?)))
    } else {
        let digest = digest_of(path, stamp).ok().filter(|_| kind.is_file())?;
        Some(FileState::File { digest, mode: stamp.mode })
    }
}
