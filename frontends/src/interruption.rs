//! Ends the run when a signal arrives.
//!
//! A background thread receives the signal, locks `Processes`, and keeps the lock until the process
//! exits. The main thread therefore cannot start another recipe while the run is being cleaned up.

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

/// How long to wait for the running recipes after a signal. A recipe that takes longer is left
/// running. The real makes also leave their recipes running.
const RECIPE_EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Starts the thread that handles signals, and gives access to the state shared with that thread.
pub struct SignalWatcher(Arc<Mutex<Processes>>);

pub struct RunningRecipe {
    /// The files to remove if the run is interrupted.
    pub unfinished: Vec<Vec<u8>>,
    /// Under `--mamake`, the temporary folder that holds the Mamfile for this recipe.
    pub mam_folder: Option<TempDir>,
}

/// The child processes and temporary files that must be cleaned up after a signal.
#[derive(Default)]
pub struct Processes {
    pub recipes: HashMap<Pid, RunningRecipe>,
    /// The exit statuses of children that are not recipes, but were reaped while waiting for a
    /// recipe.
    pub ended: HashMap<Pid, ExitStatus>,
    pub scratch: Option<TempDir>,
    /// The children of the shell that started this program with `exec`. This process has inherited
    /// them, but they are not part of the build. They are therefore never signalled.
    inherited_children: Vec<Pid>,
    /// An idle shell, used to find out whether a signal was sent to the whole process group. If the
    /// signal has killed this shell, the recipes have received the signal too. In that case the
    /// signal must not be forwarded to them. A second signal would kill the commands that their trap
    /// handlers run.
    sentinel: Option<Child>,
}

impl SignalWatcher {
    pub fn new() -> io::Result<SignalWatcher> {
        // If SIGCHLD is ignored, `wait` cannot return exit statuses. Installing a handler makes
        // sure that the signal is not ignored.
        signal_hook::flag::register(signal_hook::consts::SIGCHLD, Arc::default())?;
        let mut signals =
            Signals::new(INTERRUPTIONS.into_iter().filter(|&one| !signals::is_ignored(one)))?;
        let inherited_children = descendants::inherited_children();
        let mut shell = Command::new("/bin/sh");
        shell.env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let state =
            Processes { inherited_children, sentinel: Some(spawn(shell)?), ..Processes::default() };
        let watcher = SignalWatcher(Arc::new(Mutex::new(state)));
        let shared = SignalWatcher(watcher.0.clone());
        thread::Builder::new()
            .spawn(move || signals.forever().for_each(|one| shared.lock().die(one)))?;
        Ok(watcher)
    }

    pub fn lock(&self) -> MutexGuard<'_, Processes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for SignalWatcher {
    fn drop(&mut self) {
        let mut state = self.lock();
        state.scratch = None;
        // Stop the sentinel, the idle shell that detects signals to the process group. `Child::wait`
        // first closes its standard input, which makes it exit.
        if let Some(sentinel) = &mut state.sentinel {
            let _ = sentinel.wait();
        }
    }
}

impl Processes {
    /// Returns whether the idle shell in `sentinel` still answers a command.
    pub fn sentinel_is_alive(&mut self) -> bool {
        let Some(Child { stdin: Some(input), stdout: Some(output), .. }) = &mut self.sentinel
        else {
            return false;
        };
        input.write_all(b"echo\n").and_then(|()| output.read_exact(&mut [0])).is_ok()
    }

    /// Forwards `signal` to the recipes if they have not received it, waits for them, removes
    /// unfinished and temporary files, and ends this process with the same signal.
    fn die(&mut self, signal: i32) {
        if !self.recipes.is_empty() && self.sentinel_is_alive() {
            let signal = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
            for process in descendants::generations(&self.inherited_children).into_iter().flatten()
            {
                let _ = kill_process(process, signal);
            }
        }
        let is_running = |&shell: &Pid| matches!(process_table::has_ended(Some(shell)), Ok(false));
        let deadline = Instant::now() + RECIPE_EXIT_TIMEOUT;
        while self.recipes.keys().any(is_running) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        if !self.recipes.keys().any(is_running) {
            descendants::stop_all(signal, &self.inherited_children, std::iter::empty());
        }
        for file in self.recipes.values().flat_map(|recipe| &recipe.unfinished) {
            let _ = fs::remove_file(text::path(file));
        }
        self.scratch = None;
        process::exit(signals::die_of(signal).into());
    }
}

pub fn spawn(mut command: Command) -> io::Result<Child> {
    // If a child is started with `posix_spawn`, a Ctrl-Z just afterwards can hang the terminal.
    // `fork` avoids that, but makes a small recipe a quarter slower. So `fork` is used only when
    // there is a terminal, or when SIGPIPE must stay ignored in the child.
    static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| fs::File::open("/dev/tty").is_ok());
    if *HAS_TERMINAL || signals::sigpipe_was_ignored() {
        signals::start_by_fork(&mut command, signals::sigpipe_was_ignored());
    }
    command.spawn()
}
