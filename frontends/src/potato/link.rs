//! The connection to the Guile process that runs the script, over two pipes. The other end is
//! implemented in `scheme/link.scm`.

use std::env;
use std::io::{BufReader, PipeReader, PipeWriter, Write};

use bstr::{BString, ByteSlice};
use mamake_common::text::path;
use rustix::fs::Mode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::message::{Answer, PotatoRule};
use crate::error::{Error, Result};
use crate::source::Environment;

/// The changes that the script has made so far to the state of its process. Every message from
/// Guile begins with them.
#[derive(Deserialize)]
struct Changes {
    /// The script's working folder, or `None` if the script has never changed it.
    folder: Option<BString>,
    umask: u16,
    /// The `NAME=VALUE` entries of the initial environment that are no longer present.
    removed: Vec<BString>,
    /// The `NAME=VALUE` entries that are new or have a new value.
    added: Vec<BString>,
}

pub struct Link {
    requests: PipeWriter,
    replies: BufReader<PipeReader>,
    first_environment: Environment,
    /// The current environment of the Guile process. `mamfrom` also adopts Guile's working folder
    /// and umask. Shell commands therefore inherit the changes that Scheme procedures make.
    pub environment: Environment,
    /// Whether the script has changed its environment, working folder or umask.
    pub has_changed: bool,
    /// Whether Guile has closed the pipe. If that happened in the middle of a message, Guile has
    /// already printed the reason.
    pub has_ended: bool,
}

impl Link {
    pub fn new(requests: PipeWriter, replies: PipeReader, environment: Environment) -> Link {
        Link {
            requests,
            replies: BufReader::new(replies),
            first_environment: environment.clone(),
            environment,
            has_changed: false,
            has_ended: false,
        }
    }

    /// Sends `request` to Guile. A write error is ignored: it means that Guile has exited, and the
    /// next `receive` detects that.
    pub fn send(&mut self, request: &[u8]) {
        let _ = self.requests.write_all(request);
    }

    /// Asks Guile to call the recipe with the index `recipe` in `rule`. `newer` holds the indices
    /// of the prerequisites for `$?`. Returns `None` if the script exits instead of answering.
    pub fn ask(
        &mut self,
        rule: &PotatoRule,
        recipe: usize,
        newer: &[usize],
    ) -> Result<Option<Answer>> {
        let newer: String = newer.iter().map(|index| format!(" {index}")).collect();
        self.send(format!("({} {recipe}{newer})\n", rule.number).as_bytes());
        self.receive()
    }

    /// Reads the next message and applies its `Changes`. Returns `None` if the script has ended.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        match Deserialize::deserialize(&mut serde_json::Deserializer::from_reader(
            &mut self.replies,
        )) {
            Ok((changes, message)) => self.follow(changes).map(|()| Some(message)),
            Err(error) if error.is_eof() => {
                self.has_ended = true;
                Ok(None)
            }
            Err(error) => Err(Error::new(format!("cannot read the script's rules: {error}"))),
        }
    }

    fn follow(&mut self, Changes { folder, umask, removed, added }: Changes) -> Result<()> {
        self.environment.clone_from(&self.first_environment);
        for (name, _) in removed.iter().filter_map(|entry| entry.split_once_str("=")) {
            self.environment.shift_remove(name);
        }
        for (name, value) in added.iter().filter_map(|entry| entry.split_once_str("=")) {
            self.environment.insert(name.to_vec(), value.to_vec());
        }
        let umask = Mode::from_bits_truncate(umask as _);
        self.has_changed |= rustix::process::umask(umask) != umask;
        self.has_changed |= folder.is_some() || self.environment != self.first_environment;
        let Some(folder) = folder else { return Ok(()) };
        env::set_current_dir(path(&folder)).map_err(Error::system(format!("cannot enter {folder}")))
    }
}
