//! Ends the run on a signal. A thread takes it, and holds the lock until the process dies.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::process::{self, Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use mamake_common::signals::{self, INTERRUPTIONS};
use mamake_common::{descendants, process_table, text};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

/// How long a recipe is awaited after a signal. Then it is left to go on, as its own make leaves it.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Watch(Arc<Mutex<Processes>>);

pub struct RunningRecipe {
    /// The files to remove if the run is interrupted.
    pub unfinished: Vec<Vec<u8>>,
    /// Under `--mamake`, where its Mamfile lies.
    pub mam_folder: Option<TempDir>,
}

#[derive(Default)]
pub struct Processes {
    pub recipes: HashMap<Pid, RunningRecipe>,
    /// The other children that a wait for a recipe has collected.
    pub ended: HashMap<Pid, ExitStatus>,
    pub scratch: Option<TempDir>,
    /// The children that a shell has left us by `exec`.
    strangers: Vec<Pid>,
    /// An idle shell. If a signal has killed it, that went to the whole group, so the recipes have
    /// it already. A second one would hit the commands of their traps.
    sentinel: Option<Child>,
}

impl Watch {
    pub fn new() -> io::Result<Watch> {
        // Where SIGCHLD is ignored, no status can be had.
        signal_hook::flag::register(signal_hook::consts::SIGCHLD, Arc::default())?;
        let mut signals =
            Signals::new(INTERRUPTIONS.into_iter().filter(|&one| !signals::is_ignored(one)))?;
        let strangers = descendants::inherited_children();
        let mut shell = Command::new("/bin/sh");
        shell.env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let state = Processes { strangers, sentinel: Some(spawn(shell)?), ..Processes::default() };
        let watch = Watch(Arc::new(Mutex::new(state)));
        let shared = Watch(watch.0.clone());
        thread::Builder::new()
            .spawn(move || signals.forever().for_each(|one| shared.lock().die(one)))?;
        Ok(watch)
    }

    pub fn lock(&self) -> MutexGuard<'_, Processes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut state = self.lock();
        state.scratch = None;
        // This closes its input first.
        state.sentinel.as_mut().map(Child::wait);
    }
}

impl Processes {
    pub fn sentinel_lives(&mut self) -> bool {
        let Some(Child { stdin: Some(input), stdout: Some(output), .. }) = &mut self.sentinel
        else {
            return false;
        };
        input.write_all(b"echo\n").and_then(|()| output.read_exact(&mut [0])).is_ok()
    }

    fn die(&mut self, signal: i32) {
        if !self.recipes.is_empty() && self.sentinel_lives() {
            let signal = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
            let all = descendants::generations(&self.strangers).into_iter().flatten();
            all.for_each(|process| _ = kill_process(process, signal));
        }
        let is_running = |&shell: &Pid| matches!(process_table::has_ended(Some(shell)), Ok(false));
        let deadline = Instant::now() + PATIENCE;
        while self.recipes.keys().any(is_running) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        if !self.recipes.keys().any(is_running) {
            descendants::stop_all(signal, &self.strangers, std::iter::empty());
        }
        for file in self.recipes.values().flat_map(|recipe| &recipe.unfinished) {
            let _ = fs::remove_file(text::path(file));
        }
        self.scratch = None;
        process::exit(signals::die_of(signal).into());
    }
}

pub fn spawn(mut command: Command) -> io::Result<Child> {
    // It makes a small recipe a quarter slower, and without a terminal there is no Ctrl-Z.
    static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| fs::File::open("/dev/tty").is_ok());
    if *HAS_TERMINAL || signals::sigpipe_was_ignored() {
        signals::start_by_fork(&mut command, signals::sigpipe_was_ignored());
    }
    command.spawn()
}
