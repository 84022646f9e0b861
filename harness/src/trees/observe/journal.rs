//! Follows the reference's journal while it builds the copy.
//!
//! An event names no process. But the build is serial, and the reference holds still at each end of
//! an action until we reply. So each event belongs to the action that is running, and a new
//! folder has its watch before the next one starts.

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
    /// Takes one record. The reply is ignored unless the record needs one.
    fn take(&mut self, record: &Record) -> Result<Reply>;

    /// A queue of file events that must not overflow. `gather` is called when it is readable.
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
        // With both ends open, it outlasts each run of the reference.
        Ok(File::options().read(true).write(true).open(fifo)?)
    });
    let (records, replies) = (records?, replies?);
    let (build_is_over, running) = std::io::pipe()?;
    let variables = vec![(journal::VARIABLE, tree_copy.scratch_path("").into())];
    let is_busy: &AtomicBool = &tree_copy.relay.is_holding_a_run;
    let (built, followed) = thread::scope(|scope| {
        let thread = scope.spawn(|| read_records(reader, records, replies, build_is_over, is_busy));
        let built = build(variables);
        drop(running);
        (built, thread.join())
    });
    let followed = followed.map_err(|_| anyhow!("the reading of the journal has failed"))?;
    Ok((built?, followed))
}

/// After an error it only answers, so that the build comes to its end.
fn read_records(
    reader: &mut impl JournalReader,
    mut records: File,
    mut replies: File,
    build_is_over: PipeReader,
    is_busy: &AtomicBool,
) -> Result<()> {
    let mut outcome: Result<()> = Ok(());
    let (mut unread, mut piece) = (Vec::new(), vec![0; 64 << 10]);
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
        let [has_records, is_over] = [0, 1].map(|index| !polled[index].revents().is_empty());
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
