//! The talk with the script's Guile, whose side is `scheme/link.scm`.

use std::env;
use std::io::{BufReader, PipeReader, PipeWriter, Write};

use bstr::{BString, ByteSlice};
use mamake_common::text::path;
use rustix::fs::Mode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::message::{Answer, PotatoRule};
use crate::fault::{Fault, Result};
use crate::source::Environment;

/// What the script has done to its process so far. Every message begins with it.
#[derive(Deserialize)]
struct Changes {
    /// If it has ever moved.
    folder: Option<BString>,
    umask: u16,
    /// Entries of the environment.
    removed: Vec<BString>,
    added: Vec<BString>,
}

pub struct Link {
    requests: PipeWriter,
    replies: BufReader<PipeReader>,
    first_environment: Environment,
    /// Guile's. Our own folder and umask follow its too, so commands inherit what procedures do.
    pub environment: Environment,
    /// Whether the script has changed any of the three.
    pub has_changed: bool,
    /// Whether the script has ended, even within a message: then it has said why.
    pub has_ended: bool,
}

impl Link {
    pub fn new(requests: PipeWriter, replies: PipeReader, environment: Environment) -> Link {
        let (replies, first_environment) = (BufReader::new(replies), environment.clone());
        let (has_changed, has_ended) = (false, false);
        Link { requests, replies, first_environment, environment, has_changed, has_ended }
    }

    /// If Guile has ended, the next message tells.
    pub fn send(&mut self, request: &[u8]) {
        let _ = self.requests.write_all(request);
    }

    /// Has the recipe with the index `recipe` called.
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

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        match Deserialize::deserialize(&mut serde_json::Deserializer::from_reader(
            &mut self.replies,
        )) {
            Ok((changes, message)) => self.follow(changes).map(|()| Some(message)),
            Err(error) if error.is_eof() => {
                self.has_ended = true;
                Ok(None)
            }
            Err(error) => Err(Fault::new(format!("cannot read the script's rules: {error}"))),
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
        env::set_current_dir(path(&folder)).map_err(Fault::system(format!("cannot enter {folder}")))
    }
}
