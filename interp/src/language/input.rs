//! A file that the interpreter is reading.
//!
//! MAM cannot be parsed ahead of running it, so a file is read as a stream of lines. A loop seeks
//! back to a mark in that stream.

use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::os::fd::AsFd;

use mamake_common::text;

use super::lines;
use super::viewpath::Viewpath;
use crate::diagnostic::{Cause, Location, Result, system};

const STANDARD_INPUT: &[u8] = b"/dev/stdin";
const BUFFER_BYTES: usize = 64 << 10;

pub struct Source {
    reader: BufReader<File>,
    offset: i64,
    /// The location of the current line, which is the one that was read last.
    pub location: Location,
    /// The length of the current line after expansion. If that line is an `incl`, it stays in memory
    /// while the included file is read, so its length counts towards the memory limit.
    pub expanded_length: usize,
}

/// A position between two lines of a source.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    offset: i64,
    line: usize,
}

impl Source {
    /// Opens the file `name`. Returns `None` if it does not exist.
    /// `viewpath.mamfile`: Mamfiles and included files are looked for in the source folders too.
    pub fn find(name: &[u8], viewpath: &Viewpath) -> Result<Option<Source>> {
        // `options.file`: `-f -` reads standard input.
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

    /// Returns the position before the next line, or `None` if the input cannot seek, as with a pipe.
    pub fn mark(&mut self) -> Option<Mark> {
        self.reader.stream_position().ok()?;
        Some(Mark { offset: self.offset, line: self.location.line })
    }

    /// Seeks back to `mark`. `loop.lines`: the line number goes back too.
    pub fn go_back(&mut self, mark: Mark) -> Result<()> {
        self.reader
            .seek_relative(mark.offset - self.offset)
            .map_err(system("cannot read the loop again"))?;
        self.offset = mark.offset;
        self.location.line = mark.line;
        Ok(())
    }
}
