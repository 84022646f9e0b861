//! Writes to a stream whose reader may have stopped reading, as a pager does.
//!
//! A plain write would block, and so delay the handling of a signal. A plain write would also fail if
//! another process had made the stream non-blocking.

use std::cell::Cell;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

const POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// After a signal, all writes together wait at most two seconds for their readers.
const MAX_POLLS_AFTER_SIGNAL: u32 = 20;
/// A write of this size does not block once `poll` has reported room. This is `PIPE_BUF`, which POSIX
/// requires to be at least 512.
const ATOMIC_WRITE_BYTES: usize = if cfg!(target_os = "linux") { 4096 } else { 512 };

/// Limits how long writes may wait for a slow reader once a fatal signal has arrived. Before such a
/// signal, they may wait for ever.
#[derive(Default)]
pub struct WriteTimeout {
    /// The number of the fatal signal that has arrived, or 0 if none has. The run stops its jobs first,
    /// and then ends with this signal.
    pub signal: Arc<AtomicUsize>,
    polls_after_signal: Cell<u32>,
}

impl WriteTimeout {
    pub fn has_expired(&self) -> bool {
        self.polls_after_signal.get() >= MAX_POLLS_AFTER_SIGNAL
    }
}

pub struct OutputStream<'a> {
    pub stream: BorrowedFd<'a>,
    pub timeout: &'a WriteTimeout,
}

impl OutputStream<'_> {
    fn await_room(&self) -> io::Result<()> {
        let WriteTimeout { signal, polls_after_signal } = self.timeout;
        loop {
            let interval =
                if self.timeout.has_expired() { Timespec::default() } else { POLL_INTERVAL };
            let mut watched = [PollFd::from_borrowed_fd(self.stream, PollFlags::OUT)];
            if retry_on_intr(|| poll(&mut watched, Some(&interval)))? > 0 {
                return Ok(());
            }
            if self.timeout.has_expired() {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if signal.load(Ordering::SeqCst) != 0 {
                polls_after_signal.update(|polls| polls + 1);
            }
            // If the stream is the reading end of a pipe, `poll` never reports it as writable, and
            // this loop would not end. An empty write detects that case by failing with EBADF.
            if rustix::io::write(self.stream, b"") == Err(Errno::BADF) {
                return Err(Errno::BADF.into());
            }
        }
    }
}

impl Write for OutputStream<'_> {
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
