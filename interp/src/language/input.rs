//! The files that are being read: `options.file`, `viewpath.mamfile`, `loop.seekable` and `loop.lines`.
//!
//! MAM cannot be parsed ahead, so a file is a stream. A loop goes back to a mark in it.

use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::os::fd::AsFd;

use super::lines;
use super::viewpath::Viewpath;
use crate::diagnostic::{Cause, Location, Result, system};
use crate::text;

const STANDARD_INPUT: &[u8] = b"/dev/stdin";
const BUFFER_BYTES: usize = 64 << 10;

pub struct Source {
    reader: BufReader<File>,
    offset: i64,
    /// The line that was read last.
    pub location: Location,
    /// That of the same line, which stays in memory while it includes another file.
    pub expanded_length: usize,
}

/// A position between two lines of a source.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    offset: i64,
    line: usize,
}

impl Source {
    /// Opens `name` wherever the viewpath finds it, or standard input for `-`.
    pub fn find(name: &[u8], viewpath: &Viewpath) -> Result<Option<Source>> {
        if name == b"-" || name == STANDARD_INPUT {
            let stdin = io::stdin().as_fd().try_clone_to_owned();
            return Source::new(STANDARD_INPUT, stdin.map(File::from)).map(Some);
        }
        viewpath
            .find(name)
            .map(|found| Source::open(found.elsewhere.as_deref().unwrap_or(name)))
            .transpose()
    }

    pub fn open(name: &[u8]) -> Result<Source> {
        Source::new(name, File::open(text::path(name)))
    }

    fn new(name: &[u8], file: io::Result<File>) -> Result<Source> {
        let file = file.map_err(|error| Cause::System("cannot read", error).about(name))?;
        Ok(Source {
            reader: BufReader::with_capacity(BUFFER_BYTES, file),
            offset: 0,
            expanded_length: 0,
            location: Location { file: name.into(), line: 0 },
        })
    }

    /// Reads the next line into `line`. Returns false at the end of the file.
    pub fn read_line(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        self.location.line += 1;
        let taken = lines::read_line(&mut self.reader, self.offset == 0, line)
            .map_err(|stop| stop.or_at(&self.location))?;
        if taken == 0 {
            self.location.line -= 1;
        }
        self.offset += taken as i64;
        Ok(taken > 0)
    }

    /// The position before the next line, unless this is a pipe or the like, which cannot go back.
    pub fn mark(&mut self) -> Option<Mark> {
        self.reader
            .stream_position()
            .ok()
            .map(|_| Mark { offset: self.offset, line: self.location.line })
    }

    pub fn go_back(&mut self, mark: Mark) -> Result<()> {
        self.reader
            .seek_relative(mark.offset - self.offset)
            .map_err(system("cannot read the loop again"))?;
        self.offset = mark.offset;
        self.location.line = mark.line;
        Ok(())
    }
}
