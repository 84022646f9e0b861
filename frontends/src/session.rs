//! The state of one run of `mamfrom`: its child processes and its temporary folder.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::MutexGuard;
use std::time::Duration;
use std::{env, thread};

use bstr::ByteSlice;
use mamake_common::files::programs_in;
use mamake_common::mtime::Mtime;
use mamake_common::text::path;
use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::process::{Pid, WaitOptions, wait};
use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::interruption::{Processes, RunningRecipe, SignalWatcher, spawn};
use crate::mtimes::Mtimes;
use crate::script::Script;
use crate::source::{Environment, MAX_BYTES, Output, World};
use crate::through_mam::{self, Implementation};

pub struct Session {
    pub mtimes: Mtimes,
    /// The implementation of MAM that runs each recipe, if `--mamake` was given.
    mamake: Option<Implementation>,
    /// The signal handling. It is set up only when first needed, so that a run with nothing to do
    /// does not pay for it.
    watcher: OnceCell<SignalWatcher>,
}

impl Session {
    pub fn new(mamake: Option<&OsStr>) -> Result<Session> {
        let mamake = mamake.map(Implementation::find).transpose()?;
        Ok(Session { mtimes: Mtimes::default(), mamake, watcher: OnceCell::new() })
    }

    fn state(&self) -> Result<MutexGuard<'_, Processes>> {
        if let Some(watcher) = self.watcher.get() {
            return Ok(watcher.lock());
        }
        let watcher = SignalWatcher::new().map_err(Error::system("cannot catch signals"))?;
        Ok(self.watcher.get_or_init(|| watcher).lock())
    }

    /// Locks and returns the table of child processes, after a child has ended with `status`.
    ///
    /// A signal such as Ctrl-C goes to the whole process group, and may kill a child before our signal
    /// thread wakes up. That must not be reported as a failure of the child. To detect this case, we
    /// keep an idle shell running, the sentinel, which the same signal kills. If the sentinel is dead,
    /// this function sleeps so that the signal thread has time to end the run.
    fn state_after(&self, status: ExitStatus) -> Result<MutexGuard<'_, Processes>> {
        if !status.success() && !self.state()?.sentinel_is_alive() {
            thread::sleep(Duration::from_secs(1));
        }
        self.state()
    }

    /// Returns the run's temporary folder, and creates it on first use. The folder is in `TMPDIR`
    /// if that is usable, and otherwise in `/tmp`.
    fn scratch(&self) -> Result<PathBuf> {
        let mut state = self.state()?;
        let top = std::path::absolute(env::temp_dir()).ok();
        // A subfolder of this folder may be added to `PATH`, so the path must not contain a colon.
        let top = top.filter(|top| !top.as_os_str().as_bytes().contains(&b':'));
        let folder =
            state.scratch.take().or_else(|| TempDir::with_prefix_in("mamfrom-", top?).ok());
        let folder = folder.map_or_else(|| TempDir::with_prefix_in("mamfrom-", "/tmp"), Ok);
        let folder = folder.map_err(Error::system("cannot make a temporary folder"))?;
        Ok(state.scratch.insert(folder).path().to_owned())
    }

    /// Returns a folder to add to `PATH`. The folder contains a symlink that is called `name` and
    /// points to this program.
    pub fn folder_with_link(&self, name: &str) -> Result<Vec<u8>> {
        let folder = self.scratch()?.join(name);
        if !folder.exists() {
            let link = |()| std::os::unix::fs::symlink(env::current_exe()?, folder.join(name));
            fs::create_dir(&folder).and_then(link).map_err(Error::system("cannot make a link"))?;
        }
        Ok(folder.into_os_string().into_vec())
    }

    /// Starts a recipe and returns its process ID. If a signal interrupts the run while the recipe
    /// is running, the files in `unfinished` are removed.
    pub fn start_recipe(&self, script: Script, unfinished: Vec<Vec<u8>>) -> Result<Pid> {
        let invocation = script.invocation(|| self.scratch())?;
        let task = format!("cannot run {}", invocation.words[0].as_bstr());
        let mut mam_folder = None;
        let command = match &self.mamake {
            None => invocation.command(),
            Some(mamake) => TempDir::new_in(self.scratch()?)
                .and_then(|folder| mamake.command(&invocation, mam_folder.insert(folder).path())),
        };
        let mut state = self.state()?;
        let shell = Pid::from_child(&command.and_then(spawn).map_err(Error::system(task))?);
        state.recipes.insert(shell, RunningRecipe { unfinished, mam_folder });
        Ok(shell)
    }

    /// Waits until any recipe ends, and returns its process ID and its exit status.
    pub fn await_recipe(&self) -> Result<(Pid, Result<ExitStatus>)> {
        loop {
            let ended = retry_on_intr(|| wait(WaitOptions::empty())).map_err(io::Error::from);
            let Some((child, status)) = ended.map_err(Error::system("cannot wait"))? else {
                continue;
            };
            let status = ExitStatus::from_raw(status.as_raw());
            let mut state = self.state_after(status)?;
            match state.recipes.remove(&child).map(|recipe| recipe.mam_folder) {
                Some(Some(folder)) => {
                    return Ok((child, through_mam::status(folder.path(), status)));
                }
                Some(None) => return Ok((child, Ok(status))),
                None => state.ended.insert(child, status),
            };
        }
    }

    /// Runs `command`, which is not a recipe, and waits for it to end. The child inherits `pipes`.
    /// The closure `meanwhile` is called while the child is running.
    pub fn run_child<T>(
        &self,
        command: Command,
        pipes: Vec<OwnedFd>,
        meanwhile: impl FnOnce(&mut Child) -> Result<T>,
    ) -> Result<(ExitStatus, T)> {
        let task = format!("cannot run {}", command.get_program().display());
        let state = self.state()?;
        let inherited = pipes.iter().try_for_each(|pipe| Ok(fcntl_setfd(pipe, FdFlags::empty())?));
        let mut child = inherited.and_then(|()| spawn(command)).map_err(Error::system(&task))?;
        drop(state);
        drop(pipes);
        let result = meanwhile(&mut child);
        let reaped = self.state()?.ended.remove(&Pid::from_child(&child));
        let status = reaped.map_or_else(|| child.wait(), Ok).map_err(Error::system(&task))?;
        drop(self.state_after(status)?);
        Ok((status, result?))
    }
}

fn read_within_limit(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    reader.take(MAX_BYTES as u64 + 1).read_to_end(&mut content).map(|_| content)
}

impl World for Session {
    fn environment(&self) -> Environment {
        env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec())).collect()
    }

    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        read_within_limit(File::open(path(file))?)
    }

    fn mtime(&self, file: &[u8]) -> Result<Mtime> {
        self.mtimes.of(file)
    }

    fn path_with_mk(&self, search_path: &[u8]) -> Result<Vec<u8>> {
        if !programs_in(OsStr::from_bytes(search_path), b"mk").is_empty() {
            return Ok(search_path.to_vec());
        }
        Ok([search_path, b":", &self.folder_with_link("mk")?].concat())
    }

    fn output_of(&self, script: Script) -> Result<Output> {
        let command = script.invocation(|| self.scratch())?.command();
        let mut command = command.map_err(Error::system("cannot make a pipe"))?;
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        let (status, text) = self.run_child(command, Vec::new(), |child| {
            let text = child.stdout.take().map_or(Ok(Vec::new()), read_within_limit);
            text.map_err(Error::system("cannot read a command's output"))
        })?;
        Ok(Output { text: text.replace("\0", ""), has_succeeded: status.success() })
    }
}
