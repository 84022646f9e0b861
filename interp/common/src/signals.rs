//! Reads and changes how this process and its children handle signals.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};
use signal_hook::low_level;

/// The signals with which people and programs interrupt a build.
pub const INTERRUPTIONS: [i32; 4] = [SIGINT, SIGTERM, SIGHUP, SIGQUIT];

static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

#[allow(unsafe_code, reason = "Rust ignores SIGPIPE before `main`, so this must run earlier still")]
mod before_main {
    // SAFETY: this function makes one system call and sets an atomic. Neither needs Rust's runtime.
    #[ctor::ctor(unsafe)]
    fn note_sigpipe() {
        super::SIGPIPE_WAS_IGNORED
            .store(super::is_ignored(super::SIGPIPE), super::Ordering::SeqCst);
    }
}

/// Whether SIGPIPE was already ignored when this process started.
pub fn sigpipe_was_ignored() -> bool {
    SIGPIPE_WAS_IGNORED.load(Ordering::SeqCst)
}

/// Returns the exit status that a shell reports for a process that `signal` has killed.
pub fn killed_by(signal: i32) -> u8 {
    128 | signal as u8
}

/// Kills this process with `signal`. If that is impossible, returns the status to exit with instead.
pub fn die_of(signal: i32) -> u8 {
    if !is_init_process() {
        let _ = low_level::emulate_default_handler(signal);
    }
    killed_by(signal)
}

/// Whether this is process 1, as it can be in a container. That process cannot kill itself with a signal.
pub fn is_init_process() -> bool {
    std::process::id() == 1
}

/// Makes `command` start through `fork`, and with SIGPIPE ignored if `ignores_sigpipe` is true.
///
/// By default Rust uses `posix_spawn`, which suspends the parent until the child calls `exec`. If
/// Ctrl-Z stops the child before that, the parent can neither continue nor stop, and the terminal hangs.
#[allow(unsafe_code, reason = "std has no safe way to ask for `fork` or to leave SIGPIPE ignored")]
pub fn start_by_fork(command: &mut Command, ignores_sigpipe: bool) {
    // SAFETY: `signal` may be called between `fork` and `exec`, and nothing else is done there.
    unsafe {
        command.pre_exec(move || {
            if ignores_sigpipe {
                libc::signal(SIGPIPE, libc::SIG_IGN);
            }
            Ok(())
        });
    }
}

#[allow(unsafe_code, reason = "no safe wrapper reads a signal's disposition without changing it")]
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

/// Blocks or unblocks `signal` in this thread. Threads and children that it starts inherit the mask.
#[allow(unsafe_code, reason = "neither std nor rustix offers a safe way to change the signal mask")]
pub fn set_blocked(signal: i32, is_blocked: bool) {
    let change = if is_blocked { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK };
    // SAFETY: `sigemptyset` initialises the set, and the calls keep no pointer to it.
    unsafe {
        let mut set: libc::sigset_t = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(change, &set, std::ptr::null_mut());
    }
}
