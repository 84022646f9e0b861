//! What an action can do to a file or a folder.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub struct FileUsage {
    pub reads: bool,
    /// Or creates, renames or removes it.
    pub writes: bool,
    pub sets_mode: bool,
    pub makes_folder: bool,
    /// Needs the folder to exist.
    pub uses_folder: bool,
    pub lists: bool,
    /// Adds a name to the folder, or takes one away.
    pub alters_entries: bool,
}

impl FileUsage {
    pub fn changes(self) -> bool {
        self.writes || self.makes_folder
    }

    /// What an action reads after it has written the file is its own.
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
