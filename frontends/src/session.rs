//! The processes and the scratch folder of one run, of which nothing stays, even after Ctrl-C.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::symlink;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{self, Path, PathBuf};
use std::process::{self, Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{env, thread};

use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::descendants;
use mamake::internals::files::Age;
use mamake::internals::signals::{
    INTERRUPTIONS, die_of, is_ignored, sigpipe_was_ignored, start_by_fork,
};
use mamake::internals::text::path;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

use crate::dates::Dates;
use crate::fault::{Fault, Result};
use crate::source::{Environment, MOST_BYTES, Output, World};

/// As the first argument, it makes this program the reference interpreter.
pub const AS_REFERENCE: &str = "--as-mamake";
/// It takes `--mamake` to the make that a recipe starts.
pub const MAMAKE_VARIABLE: &str = "MAMFROM_MAMAKE";

pub struct Session {
    pub dates: Dates,
    /// None for the reference.
    mamake: Option<PathBuf>,
    /// Made when it is first needed, which a run with nothing to do is spared.
    scratch: OnceCell<PathBuf>,
    state: Arc<Mutex<State>>,
}

/// What the thread that takes signals must know.
#[derive(Default)]
struct State {
    scratch: Option<TempDir>,
    /// Those that are being awaited, and whether each ends its own children on a signal.
    children: Vec<(Pid, bool)>,
    /// The children that a shell has left us by `exec`.
    strangers: Vec<Pid>,
    signal: Option<i32>,
}

impl Session {
    pub fn new(mamake: Option<&Path>) -> Result<Session> {
        let mamake = mamake.map(|given| {
            let is_bare = given.components().count() == 1 && !given.is_file();
            let search_path = env::var_os("PATH").filter(|_| is_bare).unwrap_or_default();
            let found = env::split_paths(&search_path)
                .map(|folder| folder.join(given))
                .find(|file| file.is_file());
            let file = path::absolute(found.as_deref().unwrap_or(given));
            let checked = file.and_then(|file| {
                Ok(rustix::fs::access(&file, rustix::fs::Access::EXEC_OK).map(|()| file)?)
            });
            checked
                .map_err(Fault::system(format!("cannot run {}", given.display())))
                .map_err(|fault| fault.with_status(2))
        });
        let (dates, scratch, state) = Default::default();
        Ok(Session { dates, mamake: mamake.transpose()?, scratch, state })
    }

    pub fn scratch(&self) -> Result<&Path> {
        if let Some(folder) = self.scratch.get() {
            return Ok(folder);
        }
        let folder =
            self.make_scratch().map_err(Fault::system("cannot make a temporary folder"))?;
        Ok(self.scratch.get_or_init(|| folder))
    }

    fn make_scratch(&self) -> io::Result<PathBuf> {
        let mut state = lock(&self.state);
        state.strangers = descendants::inherited_children();
        let mut signals =
            Signals::new(INTERRUPTIONS.into_iter().filter(|&signal| !is_ignored(signal)))?;
        let shared = self.state.clone();
        thread::Builder::new()
            .spawn(move || signals.forever().for_each(|signal| lock(&shared).take(signal)))?;
        // A colon would split the folder in `PATH`.
        let preferred = path::absolute(env::temp_dir())
            .ok()
            .filter(|top| !top.as_os_str().as_bytes().contains(&b':'));
        let preferred = preferred.and_then(|top| TempDir::with_prefix_in("mamfrom-", top).ok());
        let scratch = preferred.map_or_else(|| TempDir::with_prefix_in("mamfrom-", "/tmp"), Ok)?;
        Ok(state.scratch.insert(scratch).path().to_owned())
    }

    /// `environment`, in which a recipe that calls `name` finds this program. A run has one such name.
    pub fn with_own(&self, name: &str, mut environment: Environment) -> Result<Environment> {
        let folder = self.scratch()?.join("bin");
        if !folder.exists() {
            let linked = fs::create_dir(&folder)
                .and_then(|()| symlink(env::current_exe()?, folder.join(name)));
            linked.map_err(Fault::system("cannot write a temporary file"))?;
        }
        let search_path = environment.entry(b"PATH".to_vec()).or_insert(b"/usr/bin:/bin".to_vec());
        *search_path = [folder.as_os_str().as_bytes(), b":", search_path].concat();
        let mamake = self.mamake.iter().map(|file| file.as_os_str().as_bytes().to_vec());
        environment.extend(mamake.map(|file| (MAMAKE_VARIABLE.into(), file)));
        Ok(environment)
    }

    /// It is named `sh`, since that name is what the shells of actions begin their messages with.
    pub fn mamake(&self) -> Result<Command> {
        let program = self.mamake.clone().map_or_else(env::current_exe, Ok);
        let mut command =
            Command::new(program.map_err(Fault::system("cannot find the running program"))?);
        command.arg0("sh").args(self.mamake.is_none().then_some(AS_REFERENCE));
        Ok(command)
    }

    /// Runs `command` to its end, and `meanwhile` beside it. `is_tidy` if a signal is left to it.
    pub fn attend<T>(
        &self,
        mut command: Command,
        is_tidy: bool,
        meanwhile: impl FnOnce(&mut Child) -> io::Result<T>,
    ) -> Result<(ExitStatus, T)> {
        self.scratch()?;
        let task = format!("cannot run {}", command.get_program().display());
        start_by_fork(&mut command, sigpipe_was_ignored());
        let mut state = lock(&self.state);
        let mut child = command.spawn().map_err(Fault::system(&task))?;
        state.children.push((Pid::from_child(&child), is_tidy));
        drop((state, command));
        let (result, status) = (meanwhile(&mut child), child.wait());
        let mut state = lock(&self.state);
        state.children.pop();
        let (status, result) =
            status.and_then(|status| Ok((status, result?))).map_err(Fault::system(&task))?;
        // The terminal's signal may reach the child before it reaches us.
        match state.signal.or(status.signal().filter(|signal| INTERRUPTIONS.contains(signal))) {
            Some(signal) => Err(Fault::silent(Ending::Signal(signal))),
            None => Ok((status, result)),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        lock(&self.state).scratch = None;
    }
}

impl State {
    fn take(&mut self, signal: i32) {
        self.signal = Some(signal);
        if let ([(child, true)], Some(signal)) =
            (&self.children[..], Signal::from_named_raw(signal))
        {
            let _ = kill_process(*child, signal);
            return;
        }
        let children = || self.children.iter().map(|(child, _)| *child);
        descendants::stop_all(signal, &self.strangers, children());
        children().for_each(|child| _ = waitpid(Some(child), WaitOptions::NOHANG));
        self.scratch = None;
        process::exit(die_of(signal).into());
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn set_environment(command: &mut Command, environment: &Environment) {
    let passable = environment.iter().filter(|(name, _)| !name.is_empty() && !name.contains(&b'='));
    command.env_clear().envs(passable.map(|(name, value)| (path(name), path(value))));
}

fn read_within_limit(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    reader.take(MOST_BYTES as u64 + 1).read_to_end(&mut content).map(|_| content)
}

impl World for Session {
    fn environment(&self) -> Environment {
        env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec())).collect()
    }

    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        read_within_limit(File::open(path(file))?)
    }

    fn date(&self, file: &[u8]) -> Result<Age> {
        self.dates.of(file)
    }

    fn output_of(
        &self,
        shell: &[Vec<u8>],
        code: &[u8],
        environment: &Environment,
    ) -> Result<Output> {
        let (program, options) =
            shell.split_first().ok_or_else(|| Fault::new("the shell has no name"))?;
        let mut command = Command::new(path(program));
        command.args(options.iter().map(|word| path(word))).arg("-c").arg(path(code));
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        set_environment(&mut command, &self.with_own("mk", environment.clone())?);
        let read =
            |child: &mut Child| child.stdout.take().map_or(Ok(Vec::new()), read_within_limit);
        let (status, output) = self.attend(command, false, read)?;
        Ok((output.replace("\0", ""), status.success()))
    }
}
