//! One file as lines of bytes, whatever its line ends: `input.bytes`, `input.last-line`,
//! `input.windows-text`, `input.bare-return`, `input.utf16` and `input.nul`. Also `limits.line`.

use std::io::{BufRead, Read};

use bstr::ByteSlice;

use super::command;
use crate::diagnostic::{Cause, Result, system};
use crate::limits::Limit;
use crate::text;

/// Reads the next line into `line`, without its end. Returns the number of bytes taken from
/// `reader`, which is 0 only at the end of the file.
pub fn read_line(reader: &mut impl BufRead, is_first: bool, line: &mut Vec<u8>) -> Result<usize> {
    // Enough to tell that a line is too long, without reading an endless one.
    let most = Limit::Line.most() + text::BYTE_ORDER_MARK.len() + b"\r\n".len();
    line.clear();
    // Before the line is cut off, since it may be empty.
    if is_first && text::saved_text(reader.fill_buf().map_err(system("read error"))?).is_none() {
        return Err(Cause::Utf16.alone().into());
    }
    let taken = reader.take(most as u64).read_until(b'\n', line).map_err(system("read error"))?;
    if is_first && line.starts_with(text::BYTE_ORDER_MARK) {
        line.drain(..text::BYTE_ORDER_MARK.len());
    }
    line.pop_if(|byte| *byte == b'\n');
    line.pop_if(|byte| *byte == b'\r');
    if line.find_byteset(b"\0\r").is_some() {
        if line.contains(&0) {
            return Err(Cause::NulByte.alone().into());
        }
        if hides_commands(line, is_first) {
            return Err(Cause::BareCarriageReturn.alone().into());
        }
    }
    Limit::Line.check(line.len())?;
    Ok(taken)
}

/// Whether a command follows a carriage return within `line`. In shell code that may be data.
fn hides_commands(line: &[u8], is_first: bool) -> bool {
    let mut names = text::trim_start(line).split_str("\r").map(|part| text::words(part).next());
    let is_code = matches!(names.next(), Some(Some(b"exec" | b"shim"))) && !is_first;
    !is_code && names.flatten().any(|name| command::NAMES.map(str::as_bytes).contains(&name))
}
