//! Input for the makefile readers. The trait `World` gives them access to the system, and the
//! function `text` converts the bytes of a file to plain text.

use std::io;

use bstr::ByteSlice;
use indexmap::IndexMap;
use mamake_common::mtime::Mtime;
use mamake_common::text::saved_text;

use crate::error::{Origin, Result};
use crate::script::{NameAndValue, Script};

/// The size limit for a makefile, for the output of a command, and for one line after expansion.
pub const MAX_BYTES: usize = 64 << 20;

pub type Environment = IndexMap<Vec<u8>, Vec<u8>>;

pub struct Output {
    pub text: Vec<u8>,
    pub has_succeeded: bool,
}

/// Gives the code that reads makefiles access to the environment, files and commands. `Session` is the
/// real implementation, and `FakeWorld` is the one for fuzzing.
pub trait World {
    fn environment(&self) -> Environment;
    /// Reads at most `MAX_BYTES + 1` bytes of `file`, so that the caller can detect a file that is
    /// too long.
    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>>;
    fn mtime(&self, file: &[u8]) -> Result<Mtime>;
    /// Returns a value for `PATH` in which `mk` can be found. If `search_path` has no `mk`, a
    /// folder is appended in which `mk` is a symlink to this program.
    fn path_with_mk(&self, search_path: &[u8]) -> Result<Vec<u8>>;
    fn output_of(&self, script: Script) -> Result<Output>;
}

/// A `World` without side effects. Every file has the bytes in this struct as its content. A command
/// does not run, and its own text is returned as its output.
pub struct FakeWorld<'a>(pub &'a [u8]);

impl World for FakeWorld<'_> {
    fn environment(&self) -> Environment {
        Environment::from([(b"HOME".to_vec(), b"/home".to_vec())])
    }

    fn read(&self, _: &[u8]) -> io::Result<Vec<u8>> {
        Ok(self.0.to_vec())
    }

    fn mtime(&self, file: &[u8]) -> Result<Mtime> {
        Ok(if file.ends_with(b"c") { Some(std::time::UNIX_EPOCH) } else { None })
    }

    fn path_with_mk(&self, search_path: &[u8]) -> Result<Vec<u8>> {
        Ok(search_path.to_vec())
    }

    fn output_of(&self, script: Script) -> Result<Output> {
        Ok(Output { text: script.code.to_vec(), has_succeeded: true })
    }
}

pub fn variables_of(environment: &Environment) -> Vec<NameAndValue<'_>> {
    environment.iter().map(|(name, value)| (&name[..], &value[..])).collect()
}

/// Returns `content` without a byte-order mark, and with LF at the end of every line. Content that
/// cannot be a makefile, such as UTF-16, gives an error that names `file`.
pub fn text(file: &[u8], content: &[u8]) -> Result<Vec<u8>> {
    let error_at = |at: usize, cause: &str| {
        let line = content[..at].find_iter("\n").count() + 1;
        Err(Origin::new(file, line).error(cause))
    };
    let Some(text) = saved_text(content) else {
        return error_at(0, "the file is in UTF-16: save it as UTF-8");
    };
    if let Some(at) = content.find_byte(0) {
        return error_at(at, "NUL byte in text");
    }
    if content.len() > MAX_BYTES {
        return error_at(MAX_BYTES, "file too long: the limit is 64 MiB");
    }
    if content.trim_ascii_end().contains(&b'\r') && !content.trim_ascii_end().contains(&b'\n') {
        return error_at(
            0,
            "a line ends in a carriage return (CR) alone: save the file with LF or CRLF",
        );
    }
    let mut text = text.to_vec();
    if text.last().is_some_and(|&last| last != b'\n') {
        text.push(b'\n');
    }
    Ok(text.replace("\r\n", "\n"))
}
