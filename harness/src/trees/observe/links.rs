//! Tells which symbolic links an action has followed.
//!
//! Following a link raises no event, but renews the link's access time. So that time is set back
//! before an action, and is looked at afterwards. With few links this is done for all of them. With
//! many, it is done only for those that the action's code names, or whose targets it has used.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, mem};

use mamake_common::text::path;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, utimensat};

use super::clock::{TICK, now};
use super::names::{possible_names, without_dots};
use crate::trees::stamp::{SECOND, Time};

/// The access time that we give a link, in seconds.
const NOT_FOLLOWED: i64 = 1;
/// Up to this number, every link is looked at for every action.
const FEW_LINKS: usize = 64;

/// The links that the build has made.
#[derive(Default)]
pub struct Links {
    all: BTreeSet<PathBuf>,
    /// The links that lead to each path. Some may have gone or been changed since.
    by_target: HashMap<PathBuf, Vec<PathBuf>>,
    /// The links that may have been followed since their access time was set back.
    to_reset: BTreeSet<PathBuf>,
    /// The links that the code of the running action names.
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
        self.to_reset.extend(self.on_the_way_to(&target));
        let real_target = link.canonicalize().ok().filter(|real| *real != target);
        for target in real_target.into_iter().chain([target]) {
            self.by_target.entry(target).or_default().push(link.to_owned());
        }
    }

    pub fn remove(&mut self, path: &Path) {
        self.all.remove(path);
    }

    /// The reference has looked `file` up between two actions.
    pub fn note_lookup(&mut self, file: &Path) {
        if !self.all.is_empty() {
            self.to_reset.extend(self.on_the_way_to(&without_dots(file)));
        }
    }

    /// To be called before an action, which runs `code` in `folder`.
    pub fn reset(&mut self, folder: &Path, code: &[u8]) {
        self.named.clear();
        if self.all.len() <= FEW_LINKS {
            self.named.clone_from(&self.all);
        } else {
            for name in possible_names(code) {
                self.named.extend(self.on_the_way_to(&without_dots(&folder.join(path(name)))));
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

    /// The links that the action has followed. It has raised events for the files `used`.
    pub fn followed<'a>(&mut self, used: impl Iterator<Item = &'a PathBuf>) -> Vec<PathBuf> {
        let named = mem::take(&mut self.named);
        let mut candidates = named.clone();
        if self.all.len() > FEW_LINKS {
            let mut targets: Vec<&Path> = used.map(PathBuf::as_path).collect();
            let mut seen: BTreeSet<&Path> = BTreeSet::new();
            while let Some(target) = targets.pop() {
                for way in target.ancestors().take_while(|way| seen.insert(way)) {
                    let links = self.by_target.get(way).into_iter().flatten();
                    candidates.extend(links.clone().cloned());
                    targets.extend(links.map(PathBuf::as_path));
                }
            }
        }
        let mut followed: Vec<PathBuf> = Vec::new();
        for link in candidates.into_iter().filter(|link| self.all.contains(link)) {
            let Some(time) = accessed(&link) else { continue };
            // An earlier action may have followed it without our notice.
            if named.contains(&link) || time >= self.action_started - TICK {
                followed.push(link.clone());
            }
            self.to_reset.insert(link);
        }
        followed
    }

    fn on_the_way_to(&self, file: &Path) -> Vec<PathBuf> {
        file.ancestors().filter(|way| self.all.contains(*way)).map(Path::to_owned).collect()
    }
}

/// When `link` was followed, if that was after its access time was set back.
fn accessed(link: &Path) -> Option<Time> {
    let link = link.symlink_metadata().ok().filter(|link| link.atime() != NOT_FOLLOWED)?;
    Some(Time::from(link.atime()) * SECOND + Time::from(link.atime_nsec()))
}

/// Whether the file system of `folder` tells when a link is followed. One mounted `noatime` does not.
pub fn are_dated_in(folder: &Path) -> bool {
    let (mut links, link) = (Links::default(), folder.join(".mamtest-link"));
    let _ = symlink(".", &link);
    links.add(&link, Path::new("."));
    links.reset(folder, b"");
    let is_told = link.exists() && accessed(&link).is_some();
    let _ = fs::remove_file(link);
    is_told
}
