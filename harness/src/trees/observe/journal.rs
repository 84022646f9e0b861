//! Reads the reference's journal while the reference builds the copy. The journal is a stream of
//! records that say, among other things, when each action starts and ends.
//!
//! An inotify event does not say which process caused it. But the build is serial, and the reference
//! pauses at the start and at the end of each action until we reply. So each event belongs to the
//! action that is running, and a new folder is being watched before the next action starts.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Result, anyhow};
use mamake_common::journal::{self, RECORDS_FIFO, REPLIES_FIFO, Record, Reply};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use crate::trees::copy::source::{FileKind, Source};
use crate::trees::tree_copy::TreeCopy;

pub trait JournalReader: Send {
    /// Handles one record of the journal, and returns the reply for the reference interpreter. The
    /// reply is sent only if the interpreter waits for one after this kind of record.
    fn take(&mut self, record: &Record) -> Result<Reply>;

    /// Returns the descriptor of the reader's queue of file events, if it has one. `gather` is called
    /// whenever the descriptor is readable, so that the reader can empty the queue before it overflows.
    fn queue(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn gather(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Calls `build` with the variables that turn the journal on, and gives each record to `reader`.
/// Returns the result of `build`, and the first error of `reader`.
pub fn follow<T>(
    tree_copy: &TreeCopy,
    reader: &mut impl JournalReader,
    build: impl FnOnce(Vec<(&'static str, OsString)>) -> Result<T>,
) -> Result<(T, Result<()>)> {
    let [records, replies] = [RECORDS_FIFO, REPLIES_FIFO].map(|name| -> Result<File> {
        let fifo = tree_copy.scratch_path(name);
        let _ = fs::remove_file(&fifo);
        Source::ours(FileKind::Fifo).write(&fifo)?;
        // Open the FIFO for writing as well as reading. A build may start the reference interpreter
        // several times. Without a writer of our own, we would read an end of file when one of those
        // runs exits.
        Ok(File::options().read(true).write(true).open(fifo)?)
    });
    let records = records?;
    let replies = replies?;
    let (build_is_over, running) = std::io::pipe()?;
    let variables = vec![(journal::VARIABLE, tree_copy.scratch_path("").into())];
    let is_busy: &AtomicBool = &tree_copy.relay.is_pausing_a_run;
    let (built, followed) = thread::scope(|scope| {
        let thread = scope.spawn(|| read_records(reader, records, replies, build_is_over, is_busy));
        let built = build(variables);
        drop(running);
        (built, thread.join())
    });
    let followed = followed.map_err(|_| anyhow!("the reading of the journal has failed"))?;
    Ok((built?, followed))
}

/// Passes records to `reader` until the build is over. After the first error it stops calling
/// `reader` but still replies to the reference, so that the build can finish. It then returns that
/// error.
fn read_records(
    reader: &mut impl JournalReader,
    mut records: File,
    mut replies: File,
    build_is_over: PipeReader,
    is_busy: &AtomicBool,
) -> Result<()> {
    let mut outcome: Result<()> = Ok(());
    let mut unread = Vec::new();
    let mut piece = vec![0; 64 << 10];
    loop {
        let mut sources = vec![records.as_fd(), build_is_over.as_fd()];
        if outcome.is_ok() {
            sources.extend(reader.queue());
        }
        let mut polled: Vec<PollFd> = sources
            .into_iter()
            .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN))
            .collect();
        is_busy.store(false, Ordering::Relaxed);
        retry_on_intr(|| poll(&mut polled, None))?;
        let has_records = !polled[0].revents().is_empty();
        let is_over = !polled[1].revents().is_empty();
        if is_over {
            return outcome;
        }
        is_busy.store(true, Ordering::Relaxed);
        outcome = outcome.and_then(|()| reader.gather());
        if has_records {
            let length = records.read(&mut piece)?;
            unread.extend(&piece[..length]);
        }
        let mut rest = &unread[..];
        while let Some((fields, after)) = journal::split_fields(rest) {
            let record = Record::decode(&fields);
            let reply = outcome.and_then(|()| match &record {
                Some(record) => reader.take(record),
                None => Err(anyhow!("the journal is not of this release of mamake")),
            });
            // A record that cannot be decoded is answered too, in case the reference is waiting.
            if record.is_none_or(|record| record.needs_reply()) {
                let answer = *reply.as_ref().unwrap_or(&Reply::Continue);
                replies.write_all(&[answer as u8])?;
            }
            outcome = reply.map(drop);
            rest = after;
        }
        unread.drain(..unread.len() - rest.len());
    }
}
