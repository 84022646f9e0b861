//! Catches the signals that interrupt a run, and SIGCHLD.
//!
//! `Signals` writes a byte to a socket for each signal, and the interpreter sleeps by reading that
//! socket. The byte stays there until it is read, so a signal that arrives just before the interpreter
//! goes to sleep still wakes it.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use mamake_common::signals::{INTERRUPTIONS, is_ignored, is_init_process, killed_by, set_blocked};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::consts::SIGCHLD;
use signal_hook::{flag, low_level};

pub(super) struct Signals {
    wake_ups: UnixStream,
    received: Arc<AtomicUsize>,
    /// This is true while no job is running. A signal then ends the process at once, even during a
    /// blocked read or write.
    act_at_once: Arc<AtomicBool>,
}

impl Signals {
    /// Installs the handlers. They store the number of an interrupting signal in `received`.
    pub fn catch(received: Arc<AtomicUsize>) -> io::Result<Signals> {
        let (wake_ups, waker) = UnixStream::pair()?;
        let signals = Signals { wake_ups, received, act_at_once: Arc::new(AtomicBool::new(true)) };
        // `signals.ignored`: a signal that was ignored at the start, as under `nohup`, stays ignored.
        for signal in INTERRUPTIONS.into_iter().filter(|&signal| !is_ignored(signal)) {
            let at_once = signals.act_at_once.clone();
            if is_init_process() {
                flag::register_conditional_shutdown(signal, killed_by(signal).into(), at_once)?;
            } else {
                flag::register_conditional_default(signal, at_once)?;
            }
            flag::register_usize(signal, signals.received.clone(), signal as usize)?;
            low_level::pipe::register(signal, waker.try_clone()?)?;
        }
        // `signals.children`: SIGCHLD is caught even if our parent had set it to be ignored. While it
        // is ignored, the system discards the exit status of each job.
        low_level::pipe::register(SIGCHLD, waker)?;
        // Our parent may have blocked SIGCHLD, in which case the end of a job would never wake us.
        set_blocked(SIGCHLD, false);
        Ok(signals)
    }

    /// Sets whether an interrupting signal is deferred. A deferred signal ends the process only after
    /// the running jobs have been stopped.
    pub fn defer(&self, defer: bool) {
        self.act_at_once.store(!defer, Ordering::SeqCst);
    }

    pub fn received(&self) -> Option<i32> {
        let signal = self.received.load(Ordering::SeqCst);
        if signal == 0 { None } else { Some(signal as i32) }
    }

    /// Sleeps until a signal arrives or `pipe` is readable.
    /// `parallel.no-hang`: if a signal has arrived since the last call, this returns at once.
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
