//! The stored description of one real build: its runs, its actions and their outputs. The contents of
//! the output files are kept separately, in a `Store`.

use std::collections::{HashMap, VecDeque};
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bstr::{ByteSlice, ByteVec};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::support::scope::EDITION_VARIABLE;
use crate::support::text;
use crate::trees::copy::source::FileKind;
use crate::trees::copy::{Listing, git};
use crate::trees::observe::history::{FileState, RecordedMtime};
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of};
use crate::trees::tree_copy::TreeCopy;

#[derive(Deserialize, Serialize)]
pub struct Recording {
    pub origin: Origin,
    /// The date and time at which the recording was made, in RFC 3339 format.
    pub date: String,
    /// The temporary folder that held the copy of the tree during the recording. This path occurs in
    /// the code of actions and in output files, so a replay replaces it with its own folder.
    pub scratch: String,
    /// The runs of `mamake` that the build command started itself.
    pub runs: Vec<OuterRun>,
    /// The files that the build command wrote after its last run of `mamake`.
    pub final_outputs: Vec<RecordedOutput>,
    /// The time that the build command spent outside its runs of `mamake`.
    pub command_time: Duration,
    /// The actions and compiler probes, in the order in which they started.
    pub actions: Vec<RecordedAction>,
    /// The files that differed between the real build and the reference's replay of it.
    pub unfaithful_files: Vec<StoredPath>,
}

/// Identifies what was built. If any of these fields changes, the build is recorded again.
#[derive(Deserialize, PartialEq, Eq, Serialize)]
pub struct Origin {
    /// A hash of the names, execute permissions and contents of the tree's files.
    pub tree: String,
    pub command: Vec<StoredText>,
    pub edition: String,
}

/// A run of `mamake` that the build command started directly, and not through another run.
#[derive(Deserialize, Serialize)]
pub struct OuterRun {
    /// The files that the build command wrote between the end of the previous run and the start of
    /// this one. For the first run, the period begins when the command starts.
    pub earlier_outputs: Vec<RecordedOutput>,
    pub folder: StoredPath,
    pub arguments: Vec<StoredText>,
    /// The environment variables that the build command had set, or removed (`None`). Variables that
    /// the command only inherited are not stored, because they may hold secrets.
    pub variables: Vec<(StoredText, Option<StoredText>)>,
}

#[derive(Deserialize, Serialize)]
pub struct RecordedAction {
    pub folder: StoredPath,
    /// The name of the action's rule. It is empty for the compiler probe.
    pub target: StoredText,
    pub is_virtual: bool,
    /// The shim (code that the Mamfile puts before its actions), followed by the action's own code.
    /// Variables are expanded, and file names are already resolved through the viewpath.
    pub code: StoredText,
    pub duration: Duration,
    /// The files that the action wrote. This is `None` if the action must really run in a replay,
    /// because it started `mamake`, failed, or created a special file such as a FIFO.
    pub outputs: Option<Vec<RecordedOutput>>,
}

#[derive(Deserialize, Serialize)]
pub struct RecordedOutput {
    /// The path of the file, relative to the root of the copy of the tree.
    pub name: StoredPath,
    pub state: FileState,
    /// How a replay chooses the file's mtime.
    pub age: RecordedMtime,
    /// The file's mtime in the real build. A replay does not restore this time. It only uses it to
    /// give the outputs of one action mtimes in the same order as in the real build.
    pub modified: Time,
    /// Whether the output is a text file that contains the path in `Recording::scratch`.
    pub names_scratch: bool,
}

/// A string of arbitrary bytes. JSON has no byte strings, so bytes that are not valid UTF-8 are
/// stored as `\xNN`.
#[derive(Clone, Deserialize, PartialEq, Eq, Serialize)]
#[serde(from = "String", into = "String")]
pub struct StoredText(pub Vec<u8>);

impl From<String> for StoredText {
    fn from(escaped: String) -> StoredText {
        StoredText(Vec::unescape_bytes(escaped))
    }
}

impl From<StoredText> for String {
    fn from(text: StoredText) -> String {
        text.0.escape_bytes().to_string()
    }
}

impl StoredText {
    pub fn of(text: &OsStr) -> StoredText {
        StoredText(text.as_bytes().to_vec())
    }

    pub fn to_os_string(&self) -> OsString {
        OsString::from_vec(self.0.clone())
    }
}

impl Recording {
    pub fn all_outputs(&self) -> impl Iterator<Item = &RecordedOutput> {
        let of_runs = self.runs.iter().flat_map(|run| &run.earlier_outputs);
        let of_actions = self.actions.iter().filter_map(|action| action.outputs.as_ref());
        of_runs.chain(of_actions.flatten()).chain(&self.final_outputs)
    }

    /// Returns a warning to show in reports if a replay fails to reproduce some files of the real
    /// build.
    pub fn caveat(&self) -> Option<String> {
        if self.unfaithful_files.is_empty() {
            return None;
        }
        let files = text::file_list(self.unfaithful_files.iter().map(|file| &file.0));
        Some(format!("A replay does not give these files as they were recorded:\n{files}"))
    }

    /// Returns a copy of the recording in which `scratch` replaces the path of the recording's own
    /// temporary folder.
    pub fn moved_to(&self, scratch: &Path) -> Result<Recording> {
        // The path of a temporary folder has no character that JSON escapes, so a plain text
        // replacement finds it.
        let json = serde_json::to_string(self)?;
        Ok(serde_json::from_str(&json.replace(&self.scratch, &scratch.to_string_lossy()))?)
    }
}

/// The indices of the recorded actions, grouped by folder and by a second key, such as the target or
/// the code. `take` returns each action only once, in the recorded order.
#[derive(Default)]
pub struct ActionQueues(HashMap<(PathBuf, Vec<u8>), VecDeque<usize>>);

impl ActionQueues {
    pub fn new(recording: &Recording, key: fn(&RecordedAction) -> &StoredText) -> ActionQueues {
        let mut queues = ActionQueues::default();
        for (index, action) in recording.actions.iter().enumerate() {
            let key = (action.folder.0.clone(), key(action).0.clone());
            queues.0.entry(key).or_default().push_back(index);
        }
        queues
    }

    pub fn take(&mut self, folder: &Path, key: &[u8]) -> Option<usize> {
        self.0.get_mut(&(folder.to_owned(), key.to_vec()))?.pop_front()
    }
}

impl Origin {
    /// Identifies what `tree_copy` builds. `listing` names the files of the copy. The caller must
    /// already have removed the job count from the build command.
    pub fn of(tree_copy: &TreeCopy, listing: &Listing) -> Result<Origin> {
        let root = tree_copy.root.as_os_str().as_bytes();
        let mut hasher = Sha256::new();
        for (name, source) in &listing.sources {
            if git::is_in_repository(name) {
                continue;
            }
            let content = match (&source.kind, &source.original) {
                (FileKind::File, Some(file)) => {
                    let digest = digest_of(&file.path, &Stamp::of(&file.metadata))
                        .with_context(|| format!("cannot read {}", file.path.display()))?;
                    let is_executable = file.metadata.permissions().mode() & 0o100 != 0;
                    format!("file {digest} {is_executable}").into_bytes()
                }
                (FileKind::Link(target), _) => {
                    [b"link ", &target.as_os_str().as_bytes().replace(root, "")[..]].concat()
                }
                // Other entries, such as folders and the files that `mamtest` supplies, are hashed by
                // name only. `mamtest` supplies its own `mamake.c` in the copy, so an edit to the
                // tree's `mamake.c` does not invalidate the recording.
                _ => Vec::new(),
            };
            hasher.update([name.as_os_str().as_bytes(), b"\0", &content, b"\0"].concat());
        }
        let edition = match tree_copy.edition {
            Some(edition) => edition.to_string(),
            None => env::var(EDITION_VARIABLE).unwrap_or_default(),
        };
        let words = tree_copy.command.iter().map(|word| tree_copy.in_copy(word));
        let command = words.map(|word| StoredText(word.as_bytes().replace(root, "TREE")));
        let mut command: Vec<StoredText> = command.collect();
        if command.is_empty() {
            command.push(StoredText(b"mamake".to_vec()));
        }
        Ok(Origin { tree: format!("{:x}", hasher.finalize()), command, edition })
    }
}
