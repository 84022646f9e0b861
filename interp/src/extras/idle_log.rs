//! Lists the targets that were up to date, so that `mamtest` can tell whether a build was a clean
//! build. This is not a stable interface.
//!
//! The environment variable `MAMAKE_IDLE_LOG` names a file. Each run appends the absolute paths of
//! its up-to-date targets to that file. A NUL byte follows each path.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use mamake_common::text;

use crate::diagnostic::{Result, system};

pub const VARIABLE: &str = "MAMAKE_IDLE_LOG";
const CANNOT_WRITE: &str = "cannot write the list of idle targets";

pub struct IdleLog {
    file: File,
    folder: PathBuf,
}

impl IdleLog {
    /// `folder` is the run's working directory.
    pub fn from_environment(folder: &[u8]) -> Result<Option<IdleLog>> {
        let Some(name) = env::var_os(VARIABLE) else { return Ok(None) };
        let file = File::options().append(true).open(name).map_err(system(CANNOT_WRITE))?;
        Ok(Some(IdleLog { file, folder: text::path(folder).to_owned() }))
    }

    pub fn add(&mut self, target: &[u8]) -> Result<()> {
        let path = self.folder.join(text::path(target));
        let record = [path.as_os_str().as_encoded_bytes(), b"\0"].concat();
        self.file.write_all(&record).map_err(system(CANNOT_WRITE))
    }
}
