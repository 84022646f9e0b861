//! The messages between the relay, which wraps one run of `mamake`, and the server of
//! `mamtest build`. Each message is one line of JSON, and each request gets one reply.

use std::io::{BufRead, Write};

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::trees::stamp::StoredPath;

/// What a dry run of the reference has found out about one run of `mamake`. Each path that the dry
/// run has resolved is absolute.
#[derive(Default, Deserialize, PartialEq, Serialize)]
pub struct Survey {
    /// The working folder of the run.
    pub folder: StoredPath,
    /// The name of the Mamfile, as the command line gives it.
    pub mamfile: StoredPath,
    /// The canonical path of the Mamfile, followed by that of each file that is read by one of its
    /// lines, such as an `incl`.
    pub files_read: Vec<StoredPath>,
    /// The rules of the run. A prerequisite comes before the rules that need it, unless the Mamfile
    /// defines a rule more than once.
    pub rules: Vec<Rule>,
    /// The error that stopped the survey before the end of the Mamfile, if there was one.
    pub error: Option<String>,
    pub install_root: StoredPath,
    pub jobs: usize,
    /// Whether `%{?}` also lists a prerequisite that is newer than the target but was made by an
    /// earlier run of `mamake`. If false, it lists only the prerequisites that this run has made.
    pub lists_newer_prerequisites: bool,
}

#[derive(Deserialize, PartialEq, Serialize)]
pub struct Rule {
    /// The name of the rule, escaped in the same way as a `StoredPath`.
    pub name: String,
    /// The path at which an action would write the rule's file. Symbolic links in the folder part of
    /// the path are resolved. A virtual rule has no such path.
    pub target: Option<StoredPath>,
    /// The canonical path of the existing file, which was found in the run's folder or through the
    /// viewpath.
    pub found: Option<StoredPath>,
    /// Whether the rule has the attribute `ignore`, and so does not pass its mtime on.
    pub is_ignored: bool,
    /// Whether the rule has the attribute `dontcare`.
    pub is_optional: bool,
    /// The prerequisites, as indexes into `Survey::rules`.
    pub prerequisites: Vec<usize>,
    pub action: Action,
}

#[derive(Deserialize, PartialEq, Serialize)]
pub enum Action {
    None,
    /// The rule has an action, but the targets on the command line do not select it.
    NotSelected,
    Selected {
        /// The digest of the expanded script, including the code that `shim` puts before it.
        digest: String,
        /// Whether the block refers to `%{?}`.
        uses_updated_list: bool,
    },
}

#[derive(Deserialize, Serialize)]
pub enum Request {
    Surveyed(Survey),
    Ended(Outcome),
}

#[derive(Clone, Copy, Deserialize, PartialEq, Eq, Serialize)]
pub enum Outcome {
    Succeeded,
    Failed,
    Interrupted,
    /// The run crashed or got SIGKILL, so it had no chance to clean up.
    Killed,
}

/// What the relay (the wrapper around one run of `mamake`) must do next.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq, Serialize)]
pub enum Reply {
    Run,
    Survey,
    Finish,
    /// The relay must end the whole build. The main process then restarts the build or reports an
    /// error.
    Abort,
}

pub fn send(stream: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(stream.write_all(&line)?)
}

pub fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> Result<T> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}
