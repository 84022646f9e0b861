//! Keeps track of the state of each file in the copy, and uses it to turn inotify events into a list
//! of what an action did to each file.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::ReadFlags;
use walkdir::WalkDir;

use super::events::{APPEARED, Events, VANISHED, is_ignored};
use super::history::FileState;
use super::links::Links;
use super::usage::FileUsage;
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of};

/// What happened to one file or folder, and its state and mtime before that.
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
    /// The FIFOs that were used while no action was running. All later events for them are ignored. For
    /// example, ksh's build script writes its log through a FIFO and removes the FIFO in the
    /// background. That removal must not be attributed to the action that happens to be running.
    script_pipes: BTreeSet<PathBuf>,
}

impl FileStates {
    pub fn scan(root: &Path) -> FileStates {
        let mut files = FileStates::default();
        let entries = WalkDir::new(root).into_iter();
        let wanted =
            entries.filter_entry(|entry| entry.depth() == 0 || !is_ignored(entry.file_name()));
        for entry in wanted.flatten() {
            files.refresh(entry.path(), None);
        }
        // Only the symbolic links that the build makes are tracked, so forget those of the tree.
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

    /// Updates the known state of `path` after a change. If the caller knows the new `state` and
    /// passes it, the file is not read and hashed.
    pub fn refresh(&mut self, path: &Path, state: Option<&FileState>) {
        self.links.remove(path);
        // If a symbolic link has replaced one of the file's folders, the path may now lead out of the
        // tree. The file is then treated as gone.
        let is_behind_link = path.ancestors().any(|folder| self.links.contains(folder));
        if is_behind_link {
            self.known.remove(path);
            return;
        }
        let Ok(metadata) = path.symlink_metadata() else {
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

    /// Turns inotify `events` into one `Effect` for each file, and updates the known states of the
    /// files. Pass `is_action` if an action has caused the events. The symbolic links that it has
    /// followed then count as read. To detect those links, call `Links::reset` before the action
    /// starts.
    pub fn take(&mut self, events: &Events, is_action: bool) -> Vec<Effect> {
        let mut usages: BTreeMap<PathBuf, FileUsage> = BTreeMap::new();
        let mut add =
            |path: &Path, usage: FileUsage| usages.entry(path.to_owned()).or_default().add(usage);
        let read = FileUsage { reads: true, ..FileUsage::default() };
        let written = FileUsage { writes: true, ..FileUsage::default() };
        if is_action {
            for link in self.links.followed(events.keys()) {
                add(&link, read);
            }
        }
        for (path, &flags) in events.iter().filter(|(path, _)| !self.script_pipes.contains(*path)) {
            let usage = self.usage_of(path, flags);
            add(path, usage);
            // If an action changes a file, record that it also uses the file's folder. A read needs no
            // such record: if the file exists, then so does its folder.
            if usage.changes()
                && let Some(folder) = path.parent()
            {
                let alters_entries = flags.intersects(APPEARED | VANISHED);
                add(
                    folder,
                    FileUsage { uses_folder: true, alters_entries, ..FileUsage::default() },
                );
            }
            if flags.contains(ReadFlags::ISDIR) && flags.intersects(VANISHED) {
                for inner in self.below(path) {
                    add(inner, written);
                }
            }
            if flags.intersects(APPEARED)
                && let Some(original) = self.linked_to(path)
            {
                add(original, read);
            }
        }
        let mut effects: Vec<Effect> = Vec::new();
        for (path, usage) in usages {
            let before = self.state(&path).clone();
            let modified_before = self.modified(&path);
            if usage.changes() || usage.sets_mode {
                self.refresh(&path, None);
            }
            if !is_action && self.known.get(&path).is_some_and(|(_, stamp)| stamp.kind().is_fifo())
            {
                self.script_pipes.insert(path.clone());
            }
            effects.push(Effect { path, usage, before, modified_before });
        }
        effects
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
                // Our own watcher lists each new folder (in `Watcher::gather`), which causes an ACCESS
                // event. So for a new folder, this event does not show that the action has listed it.
                lists: flags.contains(ReadFlags::ACCESS) && !makes_folder,
                ..FileUsage::default()
            };
        }
        // Neither `touch` nor a write through `mmap` causes a MODIFY event, so check the mtime too.
        let mtime_has_changed = || {
            let modified = path.symlink_metadata().ok().map(|file| Stamp::of(&file).modified);
            modified != self.modified(path)
        };
        let writes = flags.intersects(APPEARED | VANISHED)
            || flags.contains(ReadFlags::CLOSE_WRITE | ReadFlags::MODIFY)
            || flags.intersects(ReadFlags::CLOSE_WRITE | ReadFlags::ATTRIB) && mtime_has_changed();
        let reads = flags.contains(ReadFlags::CLOSE_NOWRITE)
            || flags.contains(ReadFlags::CLOSE_WRITE) && !writes;
        FileUsage { reads, writes, sets_mode, ..FileUsage::default() }
    }

    fn below(&self, folder: &Path) -> impl Iterator<Item = &PathBuf> {
        let later = self.known.range(folder.to_owned()..).map(|(path, _)| path);
        later.take_while(move |path| path.starts_with(folder))
    }

    /// If `path` is a hard link to a known file, returns the name under which that file is known.
    /// Making a hard link causes no event for the existing name.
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
    } else if kind.is_file() {
        Some(FileState::File { digest: digest_of(path, stamp).ok()?, mode: stamp.mode })
    } else {
        None
    }
}
