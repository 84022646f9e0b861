//! Reads and sets the mtimes of files, and of archive members, which are named `archive(member)`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bstr::ByteSlice;
use mamake_common::mtime::{Mtime, NewMtime, Symlinks, mtime_of, set_mtime};
use mamake_common::text::path;
use object::read::archive::ArchiveFile;

use crate::error::{Error, Result};
use crate::graph::{Graph, NodeId, member_of};

#[derive(Clone, Copy)]
struct Member {
    mtime: Mtime,
    /// The byte offset of the member's mtime field in the archive.
    offset: u64,
}

type Members = HashMap<Vec<u8>, Member>;

/// A cache of mtimes for the front ends for am and Potato Make. Those makes read an mtime when they
/// need it, and not once at the start. So the caller must clear the cache after each recipe, which may
/// have changed any file.
#[derive(Default)]
pub struct MtimeCache(foldhash::HashMap<NodeId, Mtime>);

impl MtimeCache {
    pub fn of(&mut self, graph: &Graph, node: NodeId) -> Mtime {
        *self.0.entry(node).or_insert_with(|| mtime_of(&graph.nodes[node].name))
    }
}

/// Looks up the mtimes of files and of archive members. The members of each archive are cached
/// until the mtime of the archive itself changes.
#[derive(Default)]
pub struct Mtimes(RefCell<HashMap<Vec<u8>, (Mtime, Members)>>);

impl Mtimes {
    pub fn of(&self, name: &[u8]) -> Result<Mtime> {
        Ok(match member_of(name) {
            Some((archive, member)) => self.member(archive, member)?.and_then(|found| found.mtime),
            None => mtime_of(name),
        })
    }

    /// Sets the mtime of `name` to the current time. A missing file is created, but a missing
    /// archive member is not.
    pub fn touch(&self, name: &[u8]) -> Result<()> {
        let now = SystemTime::now();
        let touched = match member_of(name) {
            Some((archive, member)) => {
                self.member(archive, member)?.map_or(Ok(()), |Member { offset, .. }| {
                    let seconds = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
                    File::options()
                        .write(true)
                        .open(path(archive))?
                        .write_all_at(format!("{seconds:<12}").as_bytes(), offset)
                })
            }
            None if mtime_of(name).is_none() => File::create(path(name))
                .and_then(|_| set_mtime(path(name), NewMtime::At(now), Symlinks::Follow)),
            None => set_mtime(path(name), NewMtime::At(now), Symlinks::Follow),
        };
        touched.map_err(Error::system(format!("cannot touch {}", name.as_bstr())))
    }

    fn member(&self, archive: &[u8], member: &[u8]) -> Result<Option<Member>> {
        let mut known = self.0.borrow_mut();
        let mtime = mtime_of(archive);
        let (cached_mtime, members) = known.entry(archive.to_vec()).or_default();
        if *cached_mtime != mtime {
            let read = if mtime.is_some() { members_of(archive) } else { Ok(Members::new()) };
            *members =
                read.map_err(Error::system(format!("'{}' is not an archive", archive.as_bstr())))?;
            *cached_mtime = mtime;
        }
        Ok(members.get(member).copied())
    }
}

fn members_of(archive: &[u8]) -> io::Result<Members> {
    let content = fs::read(path(archive))?;
    let members = ArchiveFile::parse(&content[..]).map_err(io::Error::other)?.members();
    let described = members.map(|member| {
        let member = member.map_err(io::Error::other)?;
        let mtime = UNIX_EPOCH.checked_add(Duration::from_secs(member.date().unwrap_or(0)));
        let offset = member
            .header()
            .map_or(0, |header| header.date.as_ptr().addr() - content.as_ptr().addr());
        Ok((member.name().to_vec(), Member { mtime, offset: offset as u64 }))
    });
    described.collect()
}
