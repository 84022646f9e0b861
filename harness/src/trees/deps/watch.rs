//! Watches every folder of the copy through inotify, while the reference builds it.
//!
//! An event names no process. But the build is serial, and the reference holds still at each end of
//! an action until the queue is empty. So each event belongs to the action that is running, and a new
//! folder has its watch before the next one starts.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mamake::internals::JOURNAL_VARIABLE;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::io::{Errno, retry_on_intr};
use walkdir::WalkDir;

use super::account::{Access, Account};
use crate::support::implementation::Implementation;
use crate::support::progress;
use crate::trees::workshop::{Extras, Workshop};

/// A file is closed once however it was read, even if it is empty, mapped or run.
const WANTED: WatchFlags = WatchFlags::CLOSE
    .union(WatchFlags::MOVE)
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW);

struct Watcher {
    inotify: OwnedFd,
    folders: HashMap<i32, PathBuf>,
    account: Account,
}

pub fn build(workshop: &Workshop) -> Result<Account> {
    let reference = Implementation::reference()?;
    workshop.lay_out_faithfully()?;
    let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
        .context("this system gives us no inotify, which deps needs; 'mamtest races' needs none")?;
    let mut watcher = Watcher { inotify, folders: HashMap::new(), account: Account::default() };
    watcher.watch_all_in(&workshop.root, false)?;
    let [records, replies] = ["records", "replies"].map(|name| -> Result<File> {
        mkfifoat(CWD, workshop.place(name), Mode::RUSR | Mode::WUSR)?;
        // With both ends open, it outlasts each run of the reference.
        Ok(File::options().read(true).write(true).open(workshop.place(name))?)
    });
    let (records, replies) = (records?, replies?);
    let (build_is_over, running) = std::io::pipe()?;
    progress::say("building once, serially");
    let variables = vec![(JOURNAL_VARIABLE, workshop.place("").into())];
    let (built, watched) = thread::scope(|scope| {
        let thread = scope.spawn(|| watcher.follow(records, replies, build_is_over.into()));
        let built = workshop.build(&reference, Extras { variables, ..Extras::default() });
        drop(running);
        (built, thread.join())
    });
    watched.map_err(|_| anyhow!("the watching of files has failed"))??;
    workshop.require_success(&built?, "too little to examine")?;
    Ok(watcher.account)
}

impl Watcher {
    /// After an error it only answers, so that the build comes to its end.
    fn follow(
        &mut self,
        mut records: File,
        mut replies: File,
        build_is_over: OwnedFd,
    ) -> Result<()> {
        let (mut outcome, mut unread, mut piece) = (Ok(()), Vec::new(), vec![0; 64 << 10]);
        loop {
            let mut watched = [records.as_fd(), build_is_over.as_fd(), self.inotify.as_fd()]
                .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
            let count = if outcome.is_ok() { 3 } else { 2 };
            retry_on_intr(|| poll(&mut watched[..count], None))?;
            let [has_records, is_over, _] = watched.map(|source| !source.revents().is_empty());
            outcome = outcome.and_then(|()| self.take_events());
            if is_over {
                return outcome;
            }
            if has_records {
                let length = records.read(&mut piece)?;
                unread.extend(&piece[..length]);
            }
            let mut rest = &unread[..];
            while let Some((record, after)) = split_record(rest) {
                let fields: Vec<&[u8]> = record.split(|&byte| byte == 0).collect();
                outcome = outcome.and_then(|()| self.account.take(&fields));
                if matches!(fields[0], b"run" | b"start" | b"end" | b"over") {
                    replies.write_all(b"\n")?;
                }
                rest = after;
            }
            unread.drain(..unread.len() - rest.len());
        }
    }

    fn take_events(&mut self) -> Result<()> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        loop {
            let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
            let mut new_folders = Vec::new();
            loop {
                let event = match reader.next() {
                    Err(Errno::AGAIN) => break,
                    Err(Errno::INTR) => continue,
                    event => event?,
                };
                let flags = event.events();
                ensure!(
                    !flags.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT),
                    "the system has lost events, so nothing is known: \
                     raise the sysctl fs.inotify.max_queued_events"
                );
                let Some((folder, name)) = self.folders.get(&event.wd()).zip(event.file_name())
                else {
                    continue;
                };
                let path = folder.join(OsStr::from_bytes(name.to_bytes()));
                let is_new = flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO);
                match (flags.contains(ReadFlags::ISDIR), flags.contains(ReadFlags::CLOSE_NOWRITE)) {
                    (true, _) if is_new => new_folders.push(path),
                    (true, true) => self.account.note(&path, Access::UseFolder),
                    (true, false) => {}
                    (false, true) => self.account.note(&path, Access::Read),
                    (false, false) => self.account.note(&path, Access::Write),
                }
            }
            if new_folders.is_empty() {
                return Ok(());
            }
            new_folders.iter().try_for_each(|folder| self.watch_all_in(folder, true))?;
        }
    }

    /// What a new folder holds was put there before it had its watch.
    fn watch_all_in(&mut self, top: &Path, is_new: bool) -> Result<()> {
        let mut unseen = vec![top.to_owned()];
        while let Some(folder) = unseen.pop() {
            if is_new {
                self.account.note(&folder, Access::MakeFolder);
            }
            match inotify::add_watch(&self.inotify, &folder, WANTED) {
                Ok(watch) => self.folders.insert(watch, folder.clone()),
                Err(Errno::NOENT | Errno::NOTDIR) => continue,
                Err(Errno::NOSPC) => bail!(
                    "the tree has more folders than may be watched: \
                     raise the sysctl fs.inotify.max_user_watches"
                ),
                Err(error) => bail!("cannot watch {}: {error}", folder.display()),
            };
            for entry in WalkDir::new(&folder).min_depth(1).max_depth(1).into_iter().flatten() {
                match entry.file_type().is_dir() {
                    true if entry.file_name() == ".git" => {}
                    true => unseen.push(entry.into_path()),
                    false if is_new => self.account.note(entry.path(), Access::Write),
                    false => drop(self.account.files.insert(entry.into_path())),
                }
            }
            if !is_new {
                // Our own reading of the folders would fill the queue.
                self.take_events()?;
            }
        }
        Ok(())
    }
}

fn split_record(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::from_ne_bytes(*length))
}
