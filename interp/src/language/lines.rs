//! Reads one line of a file, with Unix or Windows line ends and with or without a byte-order mark.
//! Refuses files that are not text.

use std::io::{BufRead, Read};

use bstr::ByteSlice;
use mamake_common::text;

use super::command;
use crate::diagnostic::{Cause, Result, system};
use crate::limits::Limit;

/// Reads the next line into `line`, without its line end. Returns the number of bytes taken from
/// `reader`, which is 0 only at the end of the file.
///
/// `input.bytes`: nothing is decoded. `input.last-line`: the last line needs no newline.
pub fn read_line(reader: &mut impl BufRead, is_first: bool, line: &mut Vec<u8>) -> Result<usize> {
    // `limits.line`: read only enough bytes to tell that a line is too long. An input such as
    // `/dev/zero` has a line that never ends.
    let max_bytes = Limit::Line.max() + text::BYTE_ORDER_MARK.len() + b"\r\n".len();
    line.clear();
    // `input.utf16`: a file in UTF-16 is an error. Detecting that takes up to four bytes, and the
    // first line may be shorter, so look at the reader's buffer instead of the line.
    if is_first && text::saved_text(reader.fill_buf().map_err(system("read error"))?).is_none() {
        return Err(Cause::Utf16.alone().into());
    }
    let taken =
        reader.take(max_bytes as u64).read_until(b'\n', line).map_err(system("read error"))?;
    // `input.windows-text`: a byte-order mark, and a CR at the end of the line, are dropped.
    if is_first && line.starts_with(text::BYTE_ORDER_MARK) {
        line.drain(..text::BYTE_ORDER_MARK.len());
    }
    line.pop_if(|byte| *byte == b'\n');
    line.pop_if(|byte| *byte == b'\r');
    if line.find_byteset(b"\0\r").is_some() {
        // `input.nul`: text cannot hold a NUL byte.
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

/// `input.bare-return`: whether a command follows a carriage return (CR) within `line`. If so, the
/// file uses CR alone as its line end. An `exec` or `shim` line may have a CR as data, so such a line
/// is checked only if it is the first line of the file.
fn hides_commands(line: &[u8], is_first: bool) -> bool {
    let mut names = text::trim_start(line).split_str("\r").map(|part| text::words(part).next());
    let is_code = matches!(names.next(), Some(Some(b"exec" | b"shim"))) && !is_first;
    !is_code && names.flatten().any(|name| command::NAMES.map(str::as_bytes).contains(&name))
}
