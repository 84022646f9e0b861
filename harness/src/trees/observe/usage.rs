//! The ways in which an action can use a file or a folder.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub struct FileUsage {
    pub reads: bool,
    /// Whether the action writes, creates, renames or removes the file.
    pub writes: bool,
    pub sets_mode: bool,
    pub makes_folder: bool,
    /// Whether the action needs the folder to exist.
    pub uses_folder: bool,
    /// Whether the action reads the folder's list of entries.
    pub lists: bool,
    /// Whether the action adds an entry to the folder or removes one.
    pub alters_entries: bool,
}

impl FileUsage {
    pub fn changes(self) -> bool {
        self.writes || self.makes_folder
    }

    /// Whether the action reads the file without writing it. An action that does both is assumed to
    /// read only what it has written itself.
    pub fn only_reads(self) -> bool {
        self.reads && !self.writes
    }

    pub fn add(&mut self, other: FileUsage) {
        self.reads |= other.reads;
        self.writes |= other.writes;
        self.sets_mode |= other.sets_mode;
        self.makes_folder |= other.makes_folder;
        self.uses_folder |= other.uses_folder;
        self.lists |= other.lists;
        self.alters_entries |= other.alters_entries;
    }
}
