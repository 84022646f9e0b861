//! What the relay and the server of `build` say to each other. Each message is a line of JSON, and
//! each request has one reply.

use std::io::{BufRead, Write};

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::trees::stamp::StoredPath;

/// The reference's answer for one run. All paths are absolute.
#[derive(Default, Deserialize, PartialEq, Serialize)]
pub struct Survey {
    pub folder: StoredPath,
    /// As the command line names it.
    pub mamfile: StoredPath,
    /// The real paths of the Mamfile, and then of each file that its lines read.
    pub files_read: Vec<StoredPath>,
    /// A prerequisite comes before the rules that need it, unless a rule is repeated.
    pub rules: Vec<Rule>,
    /// Why the survey has ended before the end of the Mamfile.
    pub error: Option<String>,
    pub install_root: StoredPath,
    pub jobs: usize,
    /// Whether `%{?}` lists a newer prerequisite that an earlier run has made.
    pub lists_newer_prerequisites: bool,
}

#[derive(Deserialize, PartialEq, Serialize)]
pub struct Rule {
    /// Escaped as a stored path is.
    pub name: String,
    /// Where an action would write the file, without links in its folders. A virtual rule has none.
    pub target: Option<StoredPath>,
    /// The real path of the file that was found, here or through the viewpath.
    pub found: Option<StoredPath>,
    /// Whether it has the attribute `ignore`, and so passes on no modification time.
    pub is_ignored: bool,
    /// Whether it has the attribute `dontcare`.
    pub is_optional: bool,
    /// Indexes of other rules.
    pub prerequisites: Vec<usize>,
    pub action: Action,
}

#[derive(Deserialize, PartialEq, Serialize)]
pub enum Action {
    None,
    /// The targets on the command line leave the rule out.
    NotSelected,
    Selected {
        /// The digest of the expanded script, with the shim.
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
    /// The run had no chance to clean up.
    Killed,
}

/// What the relay is to do next.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq, Serialize)]
pub enum Reply {
    Run,
    Survey,
    Finish,
    /// End the whole build, which the main process will start again.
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
