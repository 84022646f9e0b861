//! The dates of files, and of the members of archives.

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

use crate::fault::{Fault, Result};
use crate::graph::{Graph, NodeId, member_of};

#[derive(Clone, Copy)]
struct Member {
    date: Mtime,
    /// Where that stands in the archive.
    offset: u64,
}

type Members = HashMap<Vec<u8>, Member>;

/// For a make that looks at a file when its turn has come. Start anew after each command.
#[derive(Default)]
pub struct CurrentDates(foldhash::HashMap<NodeId, Mtime>);

impl CurrentDates {
    pub fn of(&mut self, graph: &Graph, node: NodeId) -> Mtime {
        *self.0.entry(node).or_insert_with(|| mtime_of(&graph.nodes[node].name))
    }
}

/// Each archive is read again only when its own date has changed.
#[derive(Default)]
pub struct Dates(RefCell<HashMap<Vec<u8>, (Mtime, Members)>>);

impl Dates {
    pub fn of(&self, name: &[u8]) -> Result<Mtime> {
        Ok(match member_of(name) {
            Some((archive, member)) => self.member(archive, member)?.and_then(|found| found.date),
            None => mtime_of(name),
        })
    }

    /// Creates a file that is missing, but no member.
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
        touched.map_err(Fault::system(format!("cannot touch {}", name.as_bstr())))
    }

    fn member(&self, archive: &[u8], member: &[u8]) -> Result<Option<Member>> {
        let (mut known, date) = (self.0.borrow_mut(), mtime_of(archive));
        let (date_read, members) = known.entry(archive.to_vec()).or_default();
        if *date_read != date {
            let read = if date.is_some() { members_of(archive) } else { Ok(Members::new()) };
            *members =
                read.map_err(Fault::system(format!("'{}' is not an archive", archive.as_bstr())))?;
            *date_read = date;
        }
        Ok(members.get(member).copied())
    }
}

fn members_of(archive: &[u8]) -> io::Result<Members> {
    let content = fs::read(path(archive))?;
    let members = ArchiveFile::parse(&content[..]).map_err(io::Error::other)?.members();
    let described = members.map(|member| {
        let member = member.map_err(io::Error::other)?;
        let date = UNIX_EPOCH.checked_add(Duration::from_secs(member.date().unwrap_or(0)));
        let offset = member
            .header()
            .map_or(0, |header| header.date.as_ptr().addr() - content.as_ptr().addr());
        Ok((member.name().to_vec(), Member { date, offset: offset as u64 }))
    });
    described.collect()
}
