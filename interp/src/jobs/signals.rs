//! Turns signals into bytes on a socket. A byte waits there until it is read, so no wake-up is lost.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::{flag, low_level::pipe};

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
        for signal in [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal)) {
            flag::register_conditional_default(signal, signals.act_at_once.clone())?;
            flag::register_usize(signal, signals.received.clone(), signal as usize)?;
            pipe::register(signal, waker.try_clone()?)?;
        }
        pipe::register(SIGCHLD, waker)?;
        unblock(SIGCHLD);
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

#[allow(unsafe_code, reason = "no safe wrapper reads a signal's disposition without changing it")]
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

/// A parent may have left it blocked, and then no job's end would wake us.
#[allow(unsafe_code, reason = "neither std nor rustix offers a safe way to change the signal mask")]
fn unblock(signal: i32) {
    // SAFETY: `sigemptyset` initialises the set, and the calls keep no pointer to it.
    unsafe {
        let mut set: libc::sigset_t = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, std::ptr::null_mut());
    }
}
