//! Uses inotify to watch every folder in the copy of a tree, and collects the file events that a
//! build causes there.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

/// The events that must not be lost. A close event reveals every use of a file, even if the file is
/// empty, mapped into memory or executed. There is only one close event each time that a file is
/// opened.
const ESSENTIAL: WatchFlags = WatchFlags::CLOSE
    .union(WatchFlags::MOVE)
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::ATTRIB);
/// The events that come with every single read and write. There are many of them, so they have a
/// separate queue, which is allowed to overflow.
const DETAILS: WatchFlags = WatchFlags::MODIFY.union(WatchFlags::ACCESS);

pub const APPEARED: ReadFlags = ReadFlags::CREATE.union(ReadFlags::MOVED_TO);
pub const VANISHED: ReadFlags = ReadFlags::DELETE.union(ReadFlags::MOVED_FROM);

/// For each path, the union of all the events that it has had.
pub type Events = BTreeMap<PathBuf, ReadFlags>;

struct Queue {
    inotify: OwnedFd,
    wanted: WatchFlags,
    folders: HashMap<i32, PathBuf>,
}

pub struct Watcher {
    essential: Queue,
    details: Queue,
    events: Events,
}

/// Whether events for a file of this name are ignored. Git repositories and the files of `mamtest` are
/// ignored, because they are not part of the build. The exception is the folder into which `mamtest`
/// copies files from outside the tree.
pub fn is_ignored(name: &OsStr) -> bool {
    name == ".git"
        || name.as_bytes().starts_with(b".mamtest-") && name != crate::trees::copy::OUTSIDE
}

impl Queue {
    fn new(wanted: WatchFlags) -> Result<Queue> {
        let inotify = match inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK) {
            Err(Errno::MFILE) => bail!(
                "this user's inotify instances are used up, as by editors and file watchers: \
                 close some, or raise the sysctl fs.inotify.max_user_instances"
            ),
            other => other.context(
                "this system gives us no inotify, which deps needs; 'mamtest races' needs none",
            )?,
        };
        Ok(Queue { inotify, wanted, folders: HashMap::new() })
    }

    fn watch(&mut self, folder: &Path) -> Result<()> {
        let flags = self.wanted | WatchFlags::ONLYDIR | WatchFlags::DONT_FOLLOW;
        match inotify::add_watch(&self.inotify, folder, flags) {
            Ok(watch) => drop(self.folders.insert(watch, folder.to_owned())),
            Err(Errno::NOENT | Errno::NOTDIR) => {}
            Err(Errno::NOSPC) => bail!(
                "the tree has more folders than may be watched: \
                 raise the sysctl fs.inotify.max_user_watches"
            ),
            Err(error) => bail!("cannot watch {}: {error}", folder.display()),
        }
        Ok(())
    }

    /// Empties the queue, and calls `take` for each event. Returns `false` if any event was lost.
    fn drain(&self, mut take: impl FnMut(PathBuf, ReadFlags)) -> Result<bool> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut is_complete = true;
        loop {
            let event = match reader.next() {
                Err(Errno::AGAIN) => return Ok(is_complete),
                Err(Errno::INTR) => continue,
                event => event?,
            };
            let flags = event.events();
            is_complete &= !flags.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT);
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            match (self.folders.get(&event.wd()), name) {
                (Some(folder), Some(name)) if !is_ignored(name) => take(folder.join(name), flags),
                (Some(folder), None) if flags.contains(ReadFlags::ISDIR) => {
                    take(folder.clone(), flags)
                }
                _ => {}
            }
        }
    }
}

impl Watcher {
    pub fn new() -> Result<Watcher> {
        let essential = Queue::new(ESSENTIAL)?;
        let details = Queue::new(DETAILS)?;
        Ok(Watcher { essential, details, events: Events::new() })
    }

    pub fn watch(&mut self, folder: &Path) -> Result<()> {
        self.essential.watch(folder)?;
        self.details.watch(folder)
    }

    /// Returns a file descriptor that becomes readable when there are events for `gather` to read.
    pub fn queue(&self) -> BorrowedFd<'_> {
        self.essential.inotify.as_fd()
    }

    /// Reads the pending `ESSENTIAL` events (close, move, create, delete and attribute changes), and
    /// starts to watch each folder that has appeared.
    pub fn gather(&mut self) -> Result<()> {
        let mut new_folders: Vec<PathBuf> = Vec::new();
        loop {
            let is_complete = self.essential.drain(|path, flags| {
                if flags.contains(ReadFlags::ISDIR) && flags.intersects(APPEARED) {
                    new_folders.push(path.clone());
                }
                add_event(&mut self.events, path, flags);
            })?;
            ensure!(
                is_complete,
                "the inotify queue has overflowed, so the file accesses of the build are not known: \
                 raise the sysctl fs.inotify.max_queued_events"
            );
            // Take one new folder in each round. Listing a folder causes events too, so listing many
            // of them without draining the queue could overflow it.
            let Some(folder) = new_folders.pop() else { return Ok(()) };
            self.watch(&folder)?;
            // Files that were created before the folder was watched have caused no events, so add an
            // event for each entry.
            let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
            for entry in entries.filter(|entry| !is_ignored(&entry.file_name())) {
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    new_folders.push(entry.path());
                    add_event(&mut self.events, entry.path(), ReadFlags::CREATE | ReadFlags::ISDIR);
                } else {
                    add_event(&mut self.events, entry.path(), ReadFlags::CREATE);
                }
            }
        }
    }

    /// Returns all events since the last call. If the queue of read and write events (`DETAILS`) has
    /// overflowed, we cannot tell which folders were read. Every folder that was opened then gets an
    /// `ACCESS` event, as if its entries had been listed.
    pub fn take(&mut self) -> Result<Events> {
        self.gather()?;
        // A read or write event counts only if its path also has an `ESSENTIAL` event, such as a
        // close. A file that stays open, such as the build's log, has no such event, and so is not
        // attributed to the action.
        let has_all_details = self.details.drain(|path, flags| {
            self.events.entry(path).and_modify(|known| *known |= flags);
        })?;
        let opened_folder = ReadFlags::ISDIR | ReadFlags::CLOSE_NOWRITE;
        for flags in self.events.values_mut() {
            if !has_all_details && flags.contains(opened_folder) {
                *flags |= ReadFlags::ACCESS;
            }
        }
        Ok(mem::take(&mut self.events))
    }

    /// Discards the pending events. Call this after `mamtest` itself has read or written files in the
    /// tree, so that those accesses are not attributed to an action.
    pub fn discard(&mut self) -> Result<()> {
        self.essential.drain(|_, _| {})?;
        self.details.drain(|_, _| {}).map(drop)
    }
}

fn add_event(events: &mut Events, path: PathBuf, flags: ReadFlags) {
    *events.entry(path).or_insert(ReadFlags::empty()) |= flags;
}
