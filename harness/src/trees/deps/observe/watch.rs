//! Follows the reference's journal while it builds the copy.
//!
//! An event names no process. But the build is serial, and the reference holds still at each end of
//! an action until we reply. So each event belongs to the action that is running, and a new
//! folder has its watch before the next one starts.

use std::fs::{self, File};
use std::io::{PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::thread;

use anyhow::{Result, anyhow};
use mamake::internals::{JOURNAL_SKIP, JOURNAL_VARIABLE};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::io::retry_on_intr;

use super::recorder::Recorder;
use crate::support::implementation::Implementation;
use crate::trees::build_dir::BuildDir;
use crate::trees::deps::build_log::BuildLog;
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy};

const GO_ON: u8 = b'\n';

struct Follower<'a, 'r> {
    build_log: BuildLog,
    recorder: Option<&'a mut Recorder<'r>>,
}

/// Builds the copy as it is. Without a `recorder`, the build log tells nothing of files.
pub fn build(
    tree_copy: &TreeCopy,
    copy: &mut BuildDir,
    recorder: Option<&mut Recorder>,
) -> Result<(Built, Result<BuildLog>)> {
    let reference = Implementation::reference()?;
    let [records, replies] = ["records", "replies"].map(|name| -> Result<File> {
        let _ = fs::remove_file(tree_copy.scratch_path(name));
        mkfifoat(CWD, tree_copy.scratch_path(name), Mode::RUSR | Mode::WUSR)?;
        // With both ends open, it outlasts each run of the reference.
        Ok(File::options().read(true).write(true).open(tree_copy.scratch_path(name))?)
    });
    let (records, replies) = (records?, replies?);
    let (build_is_over, running) = std::io::pipe()?;
    let mut build_log = BuildLog::default();
    build_log.files.extend(recorder.iter().flat_map(|recorder| recorder.sources()));
    let mut follower = Follower { build_log, recorder };
    let variables = vec![(JOURNAL_VARIABLE, tree_copy.scratch_path("").into())];
    let (built, followed) = thread::scope(|scope| {
        let thread = scope.spawn(|| follower.follow(records, replies, build_is_over));
        let extras = CommandAdditions { variables, ..CommandAdditions::default() };
        let built = copy.build_as_it_is(tree_copy, &reference, extras);
        drop(running);
        (built, thread.join())
    });
    let followed = followed.map_err(|_| anyhow!("the watching of files has failed"))?;
    Ok((built?, followed.map(|()| follower.build_log)))
}

impl Follower<'_, '_> {
    /// After an error it only answers, so that the build comes to its end.
    fn follow(
        &mut self,
        mut records: File,
        mut replies: File,
        build_is_over: PipeReader,
    ) -> Result<()> {
        let mut outcome: Result<()> = Ok(());
        let (mut unread, mut piece) = (Vec::new(), vec![0; 64 << 10]);
        loop {
            let mut sources = vec![records.as_fd(), build_is_over.as_fd()];
            sources.extend(
                self.recorder
                    .iter()
                    .filter(|_| outcome.is_ok())
                    .map(|recorder| recorder.watcher.queue()),
            );
            let mut polled: Vec<PollFd> = sources
                .into_iter()
                .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN))
                .collect();
            retry_on_intr(|| poll(&mut polled, None))?;
            let [has_records, is_over] = [0, 1].map(|index| !polled[index].revents().is_empty());
            if is_over {
                return outcome.and_then(|()| self.take_effects(false));
            }
            if let Some(recorder) = &mut self.recorder {
                outcome = outcome.and_then(|()| recorder.watcher.gather());
            }
            if has_records {
                let length = records.read(&mut piece)?;
                unread.extend(&piece[..length]);
            }
            let mut rest = &unread[..];
            while let Some((record, after)) = split_record(rest) {
                let fields: Vec<&[u8]> = record.split(|&byte| byte == 0).collect();
                if matches!(fields[0], b"run" | b"start" | b"end" | b"over") {
                    let reply = outcome.and_then(|()| self.take_halt(&fields));
                    replies.write_all(&[*reply.as_ref().unwrap_or(&GO_ON)])?;
                    outcome = reply.map(drop);
                } else {
                    outcome = outcome.and_then(|()| self.build_log.take(&fields));
                }
                rest = after;
            }
            unread.drain(..unread.len() - rest.len());
        }
    }

    fn take_effects(&mut self, has_succeeded: bool) -> Result<()> {
        if let Some(recorder) = &mut self.recorder {
            for effect in recorder.take(has_succeeded)? {
                self.build_log.note(&effect.path, effect.usage);
            }
        }
        Ok(())
    }

    /// Returns the reply.
    fn take_halt(&mut self, fields: &[&[u8]]) -> Result<u8> {
        self.take_effects(matches!(fields, [b"end", [_, ..]]))?;
        self.build_log.take(fields)?;
        let Some(recorder) = &mut self.recorder else { return Ok(GO_ON) };
        let is_restored = match (fields, self.build_log.working_directory()) {
            ([b"start", target, _, code], Some(folder)) => recorder.start(folder, target, code)?,
            _ => false,
        };
        recorder.watcher.discard()?;
        if is_restored {
            self.build_log.note_reuse();
        }
        Ok(if is_restored { JOURNAL_SKIP } else { GO_ON })
    }
}

fn split_record(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::from_ne_bytes(*length))
}
