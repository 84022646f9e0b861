//! Makefiles as people save them, and all else that a reader needs from outside.

use std::io;

use bstr::ByteSlice;
use indexmap::IndexMap;
use mamake_common::mtime::Mtime;
use mamake_common::text::saved_text;

use crate::fault::{Origin, Result};
use crate::script::{NameAndValue, Script};

/// Of a makefile, of a command's output, and of what one line expands to.
pub const MAX_BYTES: usize = 64 << 20;

pub type Environment = IndexMap<Vec<u8>, Vec<u8>>;

pub struct Output {
    pub text: Vec<u8>,
    pub has_succeeded: bool,
}

pub trait World {
    fn environment(&self) -> Environment;
    /// Up to just past `MAX_BYTES`.
    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>>;
    fn date(&self, file: &[u8]) -> Result<Mtime>;
    /// `search_path`, and if that has no `mk`, a folder in which this program is one.
    fn path_with_mk(&self, search_path: &[u8]) -> Result<Vec<u8>>;
    fn output_of(&self, script: Script) -> Result<Output>;
}

/// A world whose every file has this content, and whose commands print their code.
pub struct FakeWorld<'a>(pub &'a [u8]);

impl World for FakeWorld<'_> {
    fn environment(&self) -> Environment {
        Environment::from([(b"HOME".to_vec(), b"/home".to_vec())])
    }

    fn read(&self, _: &[u8]) -> io::Result<Vec<u8>> {
        Ok(self.0.to_vec())
    }

    fn date(&self, file: &[u8]) -> Result<Mtime> {
        Ok(file.ends_with(b"c").then_some(std::time::UNIX_EPOCH))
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

/// `content` without a byte-order mark, and with a plain newline after every line.
pub fn text(file: &[u8], content: &[u8]) -> Result<Vec<u8>> {
    let fault = |at: usize, cause: &str| {
        let line = content[..at].find_iter("\n").count() + 1;
        Err(Origin::new(file, line).fault(cause))
    };
    let Some(text) = saved_text(content) else {
        return fault(0, "the file is in UTF-16: save it as UTF-8");
    };
    if let Some(at) = content.find_byte(0) {
        return fault(at, "NUL byte in text");
    }
    if content.len() > MAX_BYTES {
        return fault(MAX_BYTES, "file too long: the limit is 64 MiB");
    }
    if content.trim_ascii_end().contains(&b'\r') && !content.trim_ascii_end().contains(&b'\n') {
        return fault(
            0,
            "a line ends in a carriage return (CR) alone: save the file with LF or CRLF",
        );
    }
    let mut text = text.to_vec();
    text.extend(text.last().filter(|&&last| last != b'\n').map(|_| b'\n'));
    Ok(text.replace("\r\n", "\n"))
}
