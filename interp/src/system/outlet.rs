//! Writes to a stream whose reader may have stalled, as a pager does.
//!
//! A plain write would block there and keep a signal waiting, or fail if another process has
//! made the stream non-blocking.

use std::cell::Cell;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

const NAP: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// After a signal, readers may keep us waiting for two seconds in all.
const MOST_NAPS_AFTER_SIGNAL: u32 = 20;
/// A pipe that has any room has room for this much. That is `PIPE_BUF`, which POSIX makes at least 512.
const ATOMIC_WRITE_BYTES: usize = if cfg!(target_os = "linux") { 4096 } else { 512 };

#[derive(Default)]
pub struct Patience {
    /// The signal that waits until the jobs have been stopped, or 0.
    pub signal: Arc<AtomicUsize>,
    naps_after_signal: Cell<u32>,
}

impl Patience {
    pub fn has_run_out(&self) -> bool {
        self.naps_after_signal.get() >= MOST_NAPS_AFTER_SIGNAL
    }
}

pub struct Outlet<'a> {
    pub stream: BorrowedFd<'a>,
    pub patience: &'a Patience,
}

impl Outlet<'_> {
    fn await_room(&self) -> io::Result<()> {
        let Patience { signal, naps_after_signal } = self.patience;
        loop {
            let nap = if self.patience.has_run_out() { Timespec::default() } else { NAP };
            let mut watched = [PollFd::from_borrowed_fd(self.stream, PollFlags::OUT)];
            if retry_on_intr(|| poll(&mut watched, Some(&nap)))? > 0 {
                return Ok(());
            }
            if self.patience.has_run_out() {
                return Err(io::ErrorKind::TimedOut.into());
            }
            naps_after_signal.update(|naps| naps + u32::from(signal.load(Ordering::SeqCst) != 0));
            // A pipe that is open only for reading never has room. Only a write tells that apart.
            if rustix::io::write(self.stream, b"") == Err(Errno::BADF) {
                return Err(Errno::BADF.into());
            }
        }
    }
}

impl Write for Outlet<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(ATOMIC_WRITE_BYTES)];
        loop {
            self.await_room()?;
            match rustix::io::write(self.stream, piece) {
                Err(Errno::AGAIN) => {}
                written => return Ok(written?),
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
