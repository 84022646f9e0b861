//! A program under test, installed under the name `mamake` in a folder of its own.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, iter};

use anyhow::{Context, Result, ensure};
use mamake::internals::text::quoted;
use rustix::fs::{Access, access};

use super::cleanup::Scratch;
use super::{process, text};

pub const NAME: &str = "mamake";

/// What `--impl` calls the built-in interpreter.
pub const REFERENCE: &str = "reference";

pub struct Implementation {
    /// As the user named it, unless it is the reference.
    pub given: Option<PathBuf>,
    pub label: String,
    folder: Scratch,
}

impl Implementation {
    pub fn reference() -> Result<Implementation> {
        // Without /proc, only our name tells.
        let by_name = |_| locate(Path::new(&env::args_os().next().unwrap_or_default()));
        let executable =
            env::current_exe().or_else(by_name).context("cannot find the running program")?;
        Implementation::install(None, REFERENCE.to_owned(), &executable)
    }

    /// The one that `--impl` names, or else the reference.
    pub fn named(given: Option<&Path>) -> Result<Implementation> {
        let Some(given) = given.filter(|given| given.as_os_str() != REFERENCE) else {
            return Implementation::reference();
        };
        let label = text::path(given);
        let executable = locate(given).with_context(|| format!("cannot run {label}"))?;
        Implementation::install(Some(given.to_owned()), label, &executable)
    }

    pub fn all_named(given: &[PathBuf]) -> Result<Vec<Implementation>> {
        if given.is_empty() {
            return Ok(vec![Implementation::reference()?]);
        }
        given.iter().map(|path| Implementation::named(Some(path))).collect()
    }

    fn install(given: Option<PathBuf>, label: String, executable: &Path) -> Result<Implementation> {
        let implementation = Implementation { given, label, folder: Scratch::new()? };
        let mut start = Vec::new();
        let is_read =
            File::open(executable).and_then(|file| file.take(256).read_to_end(&mut start)).is_ok();
        if let Some(interpreter) = start.strip_prefix(b"#!").and_then(|rest| {
            rest.split(|byte| b" \t\n".contains(byte)).find(|word| !word.is_empty())
        }) {
            let (label, has_crlf) = (&implementation.label, interpreter.ends_with(b"\r"));
            ensure!(!has_crlf, "cannot run {label}: its first line ends in CRLF: save it with LF");
            let file = mamake::internals::text::path(interpreter);
            ensure!(file.exists(), "cannot run {label}: {} does not exist", text::path(file));
        }
        if is_read && !start.contains(&0) && !start.starts_with(b"\x7fELF") {
            // A script finds its other files by `$0`, which a link would change.
            let script =
                [b"#!/bin/sh\nexec ", &quoted(executable.as_os_str().as_bytes())[..], b" \"$@\"\n"];
            process::write_file(&implementation.program(), &script.concat(), Some(0o755))?;
        } else {
            symlink(executable, implementation.program())?;
            implementation
                .check_start()
                .with_context(|| format!("cannot run {}", implementation.label))?;
        }
        Ok(implementation)
    }

    /// Later runs start through `fork`, after which a damaged program is taken for a script.
    fn check_start(&self) -> io::Result<()> {
        let mut command = Command::new(self.program());
        command.arg("-V").current_dir(self.workroom());
        let mut trial =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        trial.kill()?;
        trial.wait().map(drop)
    }

    pub fn is_reference(&self) -> bool {
        self.given.is_none()
    }

    pub fn program(&self) -> PathBuf {
        self.folder.path().join(NAME)
    }

    /// Where its sandboxes go, so that they are removed with it at the latest.
    pub fn workroom(&self) -> &Path {
        self.folder.path()
    }

    /// A value for `PATH` that finds this implementation, then what is in `folders`, then what ours finds.
    pub fn search_path(&self, folders: &[&Path]) -> Result<OsString> {
        let ours = env::var_os("PATH").unwrap_or_default();
        let inherited = env::split_paths(&ours).filter(|folder| folder.is_absolute());
        let first =
            iter::once(self.folder.path()).chain(folders.iter().copied()).map(Path::to_owned);
        Ok(env::join_paths(first.chain(inherited))?)
    }
}

/// A bare name that is no file here is looked up in `PATH`.
fn locate(given: &Path) -> Result<PathBuf> {
    let is_bare = !given.as_os_str().as_bytes().contains(&b'/');
    let search_path =
        env::var_os("PATH").filter(|_| is_bare && !given.is_file()).unwrap_or_default();
    let mut in_path = env::split_paths(&search_path).map(|folder| folder.join(given));
    let executable =
        path::absolute(in_path.find(|file| file.is_file()).as_deref().unwrap_or(given))?;
    ensure!(executable.metadata()?.is_file(), "it is not a file");
    ensure!(access(&executable, Access::EXEC_OK).is_ok(), "it is not executable");
    Ok(executable)
}
