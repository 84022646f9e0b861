//! Turns signals into bytes on a socket. A byte waits there until it is read, so no wake-up is lost:
//! `parallel.no-hang`, `signals.ignored` and `signals.children`.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};
use signal_hook::{flag, low_level};

/// The signals by which people and programs ask a build to end.
pub const INTERRUPTIONS: [i32; 4] = [SIGINT, SIGTERM, SIGHUP, SIGQUIT];

static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

#[allow(unsafe_code, reason = "Rust ignores SIGPIPE before `main`, so this must run earlier still")]
mod before_main {
    // SAFETY: it makes one system call and sets an atomic, which needs nothing of the runtime.
    #[ctor::ctor(unsafe)]
    fn note_sigpipe() {
        super::SIGPIPE_WAS_IGNORED
            .store(super::is_ignored(super::SIGPIPE), super::Ordering::SeqCst);
    }
}

pub(super) struct Signals {
    wake_ups: UnixStream,
    received: Arc<AtomicUsize>,
    /// With no job to stop, a signal ends the process at once, even in a blocked read or write.
    act_at_once: Arc<AtomicBool>,
}

impl Signals {
    /// The number of a signal that ends the run goes to `received`.
    pub fn catch(received: Arc<AtomicUsize>) -> io::Result<Signals> {
        let (wake_ups, waker) = UnixStream::pair()?;
        let signals = Signals { wake_ups, received, act_at_once: Arc::new(AtomicBool::new(true)) };
        // A signal that `nohup` or the like has switched off stays off.
        for signal in INTERRUPTIONS.into_iter().filter(|&signal| !is_ignored(signal)) {
            let at_once = signals.act_at_once.clone();
            if is_immortal() {
                flag::register_conditional_shutdown(signal, killed_by(signal).into(), at_once)?;
            } else {
                flag::register_conditional_default(signal, at_once)?;
            }
            flag::register_usize(signal, signals.received.clone(), signal as usize)?;
            low_level::pipe::register(signal, waker.try_clone()?)?;
        }
        low_level::pipe::register(SIGCHLD, waker)?;
        // A parent may have left it blocked, and then no job's end would wake us.
        set_blocked(SIGCHLD, false);
        Ok(signals)
    }

    pub fn defer(&self, defer: bool) {
        self.act_at_once.store(!defer, Ordering::SeqCst);
    }

    pub fn received(&self) -> Option<i32> {
        let signal = self.received.load(Ordering::SeqCst);
        (signal != 0).then_some(signal as i32)
    }

    /// Returns when a signal has come since the last call, or when `pipe` can be read.
    pub fn sleep(&self, pipe: Option<&PipeReader>) -> io::Result<()> {
        if let Some(pipe) = pipe {
            let mut watched = [self.wake_ups.as_fd(), pipe.as_fd()]
                .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
            retry_on_intr(|| poll(&mut watched, None))?;
            if watched[0].revents().is_empty() {
                return Ok(());
            }
        }
        match (&self.wake_ups).read(&mut [0; 256]) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }
}

/// The status by which a shell tells of a death by `signal`.
pub fn killed_by(signal: i32) -> u8 {
    128 | signal as u8
}

/// Dies of `signal`. Where that cannot be, it returns the status to exit with.
pub fn die_of(signal: i32) -> u8 {
    if !is_immortal() {
        let _ = low_level::emulate_default_handler(signal);
    }
    killed_by(signal)
}

/// No signal that it sends itself ends the first process of a container.
fn is_immortal() -> bool {
    std::process::id() == 1
}

/// Makes `command` start through `fork`, and with SIGPIPE ignored if `ignores_sigpipe`.
///
/// The default way suspends the parent until the child runs its program. If Ctrl-Z stops the
/// child before that, the parent can neither go on nor stop, and the terminal hangs.
#[allow(unsafe_code, reason = "std has no safe way to ask for either")]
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

pub fn sigpipe_was_ignored() -> bool {
    SIGPIPE_WAS_IGNORED.load(Ordering::SeqCst)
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

/// For this thread, and the threads and children that it starts.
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
