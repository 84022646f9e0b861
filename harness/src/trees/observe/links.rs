//! Finds out which symbolic links an action has followed.
//!
//! Following a link causes no inotify event, but it updates the link's access time (atime). So the
//! atime is reset to a fixed old value before an action, and checked afterwards. If there are few
//! links, all of them are checked. If there are many, a link is checked only if the action's code
//! names it or the action has used its target.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, mem};

use mamake_common::text::path;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, utimensat};

use super::clock::{TICK, now};
use super::names::{possible_names, without_dots};
use crate::trees::stamp::{SECOND, Time};

/// The atime to which a link is reset, in seconds since 1970.
const NOT_FOLLOWED: i64 = 1;
/// With at most this many links, every link is checked after every action.
const FEW_LINKS: usize = 64;

/// The symbolic links that the build has made.
#[derive(Default)]
pub struct Links {
    all: BTreeSet<PathBuf>,
    /// For each path, the links that point to it. Some of these links may have been removed or changed
    /// since they were recorded.
    by_target: HashMap<PathBuf, Vec<PathBuf>>,
    /// The links that may have been followed since their atime was last reset.
    to_reset: BTreeSet<PathBuf>,
    /// The links whose names occur in the code of the running action. If there are at most
    /// `FEW_LINKS` links, it holds all of them.
    named: BTreeSet<PathBuf>,
    action_started: Time,
}

impl Links {
    pub fn contains(&self, path: &Path) -> bool {
        self.all.contains(path)
    }

    pub fn add(&mut self, link: &Path, content: &Path) {
        let target = without_dots(&link.with_file_name(content));
        self.all.insert(link.to_owned());
        self.to_reset.insert(link.to_owned());
        self.to_reset.extend(self.links_in_path(&target));
        let real_target = link.canonicalize().ok().filter(|real| *real != target);
        for target in real_target.into_iter().chain([target]) {
            self.by_target.entry(target).or_default().push(link.to_owned());
        }
    }

    pub fn remove(&mut self, path: &Path) {
        self.all.remove(path);
    }

    /// Records that the reference has looked up `file` between two actions, and so has followed any
    /// links in its path.
    pub fn record_lookup(&mut self, file: &Path) {
        if !self.all.is_empty() {
            self.to_reset.extend(self.links_in_path(&without_dots(file)));
        }
    }

    /// Resets the atimes of links. Call this before an action that runs `code` in `folder`.
    pub fn reset(&mut self, folder: &Path, code: &[u8]) {
        self.named.clear();
        if self.all.len() <= FEW_LINKS {
            self.named.clone_from(&self.all);
        } else {
            for name in possible_names(code) {
                self.named.extend(self.links_in_path(&without_dots(&folder.join(path(name)))));
            }
        }
        let last_access = Timespec { tv_sec: NOT_FOLLOWED, tv_nsec: 0 };
        let last_modification = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
        for link in mem::take(&mut self.to_reset).union(&self.named) {
            if self.all.contains(link) && accessed(link).is_some() {
                let times = Timestamps { last_access, last_modification };
                let _ = utimensat(CWD, link, &times, AtFlags::SYMLINK_NOFOLLOW);
            }
        }
        self.action_started = now();
    }

    /// Returns the links that the action has followed. `used` are the files that inotify has reported
    /// the action to use.
    pub fn followed<'a>(&mut self, used: impl Iterator<Item = &'a PathBuf>) -> Vec<PathBuf> {
        let named = mem::take(&mut self.named);
        let mut candidates = named.clone();
        if self.all.len() > FEW_LINKS {
            let mut targets: Vec<&Path> = used.map(PathBuf::as_path).collect();
            let mut seen: BTreeSet<&Path> = BTreeSet::new();
            while let Some(target) = targets.pop() {
                for ancestor in target.ancestors().take_while(|ancestor| seen.insert(ancestor)) {
                    let links = self.by_target.get(ancestor).into_iter().flatten();
                    candidates.extend(links.clone().cloned());
                    targets.extend(links.map(PathBuf::as_path));
                }
            }
        }
        let mut followed: Vec<PathBuf> = Vec::new();
        for link in candidates.into_iter().filter(|link| self.all.contains(link)) {
            let Some(time) = accessed(&link) else { continue };
            // The atime of a link in `named` was reset just before this action, so any access is by
            // this action. Any other link may have been followed by an earlier action. It counts only
            // if its atime is from after the start of this action. `TICK` allows for the lag of the
            // file system's clock.
            if named.contains(&link) || time >= self.action_started - TICK {
                followed.push(link.clone());
            }
            self.to_reset.insert(link);
        }
        followed
    }

    /// Returns the known links among `file` and the folders above it.
    fn links_in_path(&self, file: &Path) -> Vec<PathBuf> {
        file.ancestors()
            .filter(|ancestor| self.all.contains(*ancestor))
            .map(Path::to_owned)
            .collect()
    }
}

/// Returns the atime of `link`, or `None` if the link has not been followed since its atime was
/// reset.
fn accessed(link: &Path) -> Option<Time> {
    let link = link.symlink_metadata().ok().filter(|link| link.atime() != NOT_FOLLOWED)?;
    Some(Time::from(link.atime()) * SECOND + Time::from(link.atime_nsec()))
}

/// Whether the file system of `folder` updates a link's atime when the link is followed. A file
/// system that is mounted with `noatime` does not.
pub fn updates_link_atimes(folder: &Path) -> bool {
    let mut links = Links::default();
    let link = folder.join(".mamtest-link");
    let _ = symlink(".", &link);
    links.add(&link, Path::new("."));
    links.reset(folder, b"");
    let updates_atime = link.exists() && accessed(&link).is_some();
    let _ = fs::remove_file(link);
    updates_atime
}
