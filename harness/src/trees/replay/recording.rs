//! What a recording holds. The content of its files is in a `Store`.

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
use crate::trees::observe::history::{FileState, RecordedAge};
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of};
use crate::trees::tree_copy::TreeCopy;

#[derive(Deserialize, Serialize)]
pub struct Recording {
    pub origin: Origin,
    /// When it was made, as in RFC 3339.
    pub date: String,
    /// The temporary folder that held the copy. Its path occurs in texts and in files.
    pub scratch: String,
    /// The runs of `mamake` that the build command started itself.
    pub runs: Vec<OuterRun>,
    /// What the command wrote after the last of these runs.
    pub final_outputs: Vec<RecordedOutput>,
    /// The time that the command spent outside these runs.
    pub command_time: Duration,
    /// The actions and compiler probes, in the order of their starts.
    pub actions: Vec<RecordedAction>,
    /// The files that a replay by the reference left otherwise than the real build did.
    pub unfaithful_files: Vec<StoredPath>,
}

/// What was built. A recording is made again if any of this changes.
#[derive(Deserialize, PartialEq, Eq, Serialize)]
pub struct Origin {
    /// A digest of the names, modes and contents of the tree's files.
    pub tree: String,
    pub command: Vec<StoredText>,
    pub edition: String,
}

#[derive(Deserialize, Serialize)]
pub struct OuterRun {
    /// What the command had written since the run before, or since its own start.
    pub earlier_outputs: Vec<RecordedOutput>,
    pub folder: StoredPath,
    pub arguments: Vec<StoredText>,
    /// The variables that the command had set or removed. Those that it merely inherited are not
    /// stored, because they may be secrets.
    pub variables: Vec<(StoredText, Option<StoredText>)>,
}

#[derive(Deserialize, Serialize)]
pub struct RecordedAction {
    pub folder: StoredPath,
    /// The compiler probe has an empty target.
    pub target: StoredText,
    pub is_virtual: bool,
    /// The shim and the action's own code, expanded and viewpathed.
    pub code: StoredText,
    pub duration: Duration,
    /// An action has none if it must really run: it started `mamake`, failed, or made a file such
    /// as a FIFO.
    pub outputs: Option<Vec<RecordedOutput>>,
}

#[derive(Deserialize, Serialize)]
pub struct RecordedOutput {
    /// The path within the copy.
    pub name: StoredPath,
    pub state: FileState,
    pub age: RecordedAge,
    /// The real modification time. A replay keeps only the order of these within one action.
    pub modified: Time,
    /// Whether it is a text file that holds the path of `Recording::scratch`.
    pub names_scratch: bool,
}

/// Any bytes. JSON has none, so those that are not UTF-8 are stored as `\xNN`.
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

    /// A sentence for reports, if a replay does not give all files as the real build did.
    pub fn caveat(&self) -> Option<String> {
        if self.unfaithful_files.is_empty() {
            return None;
        }
        let files = text::file_list(self.unfaithful_files.iter().map(|file| &file.0));
        Some(format!("A replay does not give these files as they were recorded:\n{files}"))
    }

    /// The recording as it would have been made in the temporary folder `scratch`.
    pub fn moved_to(&self, scratch: &Path) -> Result<Recording> {
        // The path of a temporary folder needs no quotes, so JSON spells it as it is.
        let json = serde_json::to_string(self)?;
        Ok(serde_json::from_str(&json.replace(&self.scratch, &scratch.to_string_lossy()))?)
    }
}

/// The recorded actions by their folder and one further key. Each is handed out once, in order.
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
    /// `listing` is that of `tree_copy`, whose command has no job count.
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
                // The stand-in for `mamake.c` is among these, so an edit there changes nothing.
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
