//! Writes to a stream whose reader may have stalled, as a pager does.
//!
//! A plain write would block there and keep a signal waiting, or fail if another process has
//! made the stream non-blocking.

use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

/// How long a stalled reader is awaited after a signal.
const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

pub struct Outlet<'a> {
    pub stream: BorrowedFd<'a>,
    pub is_interrupted: &'a AtomicBool,
}

impl Write for Outlet<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A pipe that has any room has room for this much.
        let piece = &bytes[..bytes.len().min(libc::PIPE_BUF)];
        loop {
            let mut watched = [PollFd::from_borrowed_fd(self.stream, PollFlags::OUT)];
            if retry_on_intr(|| poll(&mut watched, Some(&PATIENCE)))? > 0 {
                match rustix::io::write(self.stream, piece) {
                    Err(Errno::AGAIN) => continue,
                    written => return Ok(written?),
                }
            }
            if self.is_interrupted.load(Ordering::SeqCst) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            // The reading end of a pipe never has room, but says so only when it is written to.
            if rustix::io::write(self.stream, b"") == Err(Errno::BADF) {
                return Err(Errno::BADF.into());
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
