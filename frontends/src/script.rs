//! Code for a shell, and how it gets there when it or a variable is too long for a program.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, thread};

use bstr::ByteSlice;
use mamake_common::text::{path, quoted};

use crate::fault::{Fault, Result};

/// Linux starts no program with a longer argument or variable.
pub const LONGEST_STRING: usize = 128 * 1024 - 1;
/// Nor with much more in all. Short variables are exported even so.
const LARGEST_ENVIRONMENT: usize = 1 << 20;
const SHORT_VARIABLE: usize = 4096;
/// What every pipe takes without a reader.
const PIPE_BYTES: usize = 512;

/// A name and a value.
pub type NameAndValue<'a> = (&'a [u8], &'a [u8]);

pub struct Script<'a> {
    /// The program and its options. If the last is `-c`, the code follows it. Otherwise it is the
    /// standard input.
    pub shell: Vec<Vec<u8>>,
    pub code: &'a [u8],
    /// The whole environment. Of two with one name, the later counts.
    pub variables: Vec<NameAndValue<'a>>,
}

/// A script as the system takes it.
pub struct Invocation<'a> {
    pub words: Vec<Vec<u8>>,
    pub variables: Vec<NameAndValue<'a>>,
    pub input: Option<Vec<u8>>,
}

impl<'a> Script<'a> {
    /// As C's `system` runs it.
    pub fn command_line(code: &'a [u8], variables: Vec<NameAndValue<'a>>) -> Script<'a> {
        Script { shell: vec![b"/bin/sh".to_vec(), b"-c".to_vec()], code, variables }
    }

    /// `scratch`, a folder, is asked for only if the code is too long for an argument.
    pub fn invocation(self, scratch: impl Fn() -> Result<PathBuf>) -> Result<Invocation<'a>> {
        let (mut variables, mut code, mut size) = (Vec::new(), Vec::new(), 0);
        for &(name, value) in &self.variables {
            let length = name.len() + 1 + value.len();
            let fits = length <= LONGEST_STRING && size + length <= LARGEST_ENVIRONMENT;
            if !fits && length > SHORT_VARIABLE {
                code.extend(self.assignment(name, value));
            } else if !name.is_empty() && !name.contains(&b'=') {
                variables.push((name, value));
                size += length;
            }
        }
        code.extend(self.code);
        let mut words = self.shell;
        if words.last().is_none_or(|last| last != b"-c") {
            return Ok(Invocation { words, variables, input: Some(code) });
        }
        if code.len() > LONGEST_STRING {
            let file = scratch()?.join("long");
            fs::write(&file, code).map_err(Fault::system("cannot write a temporary file"))?;
            code = [b". ", &quoted(file.as_os_str().as_encoded_bytes())[..]].concat();
        }
        words.push(code);
        Ok(Invocation { words, variables, input: None })
    }

    /// Gives the variable to the shell alone. It is slow to read, so only if the code can use it.
    fn assignment(&self, name: &[u8], value: &[u8]) -> Vec<u8> {
        let may_use = self.code.contains_str(name)
            || command_words(self.code).any(|word| matches!(word, b"eval" | b"." | b"source"));
        if !may_use || !is_name(name) {
            Vec::new()
        } else if is_rc(&self.shell) {
            let list = bstr::join(" ", value.split_str("\x01").map(quoted_for_rc));
            [name, b"=(", &list, b"); "].concat()
        } else if self.shell.first().is_some_and(|program| program.ends_with(b"sh")) {
            [name, b"=", &quoted(value), b"; "].concat()
        } else {
            Vec::new()
        }
    }
}

impl Invocation<'_> {
    pub fn command(self) -> io::Result<Command> {
        let mut command = Command::new(path(self.words.first().map_or(b"", |program| program)));
        command.args(self.words.iter().skip(1).map(|word| path(word))).env_clear();
        command.envs(self.variables.iter().map(|(name, value)| (path(name), path(value))));
        if let Some(input) = self.input {
            let (reader, mut writer) = io::pipe()?;
            if input.len() <= PIPE_BYTES {
                writer.write_all(&input)?;
            } else {
                // The shell may end before it has read all.
                thread::Builder::new().spawn(move || _ = writer.write_all(&input))?;
            }
            command.stdin(Stdio::from(reader));
        }
        Ok(command)
    }
}

pub fn is_rc(shell: &[Vec<u8>]) -> bool {
    let name = shell.first().and_then(|program| program.rsplit_str("/").next()).unwrap_or_default();
    name.starts_with(b"rc") || name.ends_with(b"rc") || name.ends_with(b"rcsh")
}

pub fn quoted_for_rc(text: &[u8]) -> Vec<u8> {
    [b"'", &text.replace("'", "''")[..], b"'"].concat()
}

/// Whether a shell can have a variable of this name.
pub fn is_name(name: &[u8]) -> bool {
    let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    name.first().is_some_and(|first| !first.is_ascii_digit()) && name.iter().all(is_part)
}

/// Roughly: quotes and operators only separate them.
pub fn command_words(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| b" \t\n;&|(){}`'\"=".contains(byte))
}

/// Whether `code` names `program`, or a script that may call it.
pub fn may_call(code: &[u8], program: &str) -> bool {
    command_words(code).any(|word| {
        let is_script = [".sh", ".rc", ".scm"].iter().any(|suffix| word.ends_with_str(suffix));
        word == program.as_bytes()
            || word.starts_with(b"./")
            || word.starts_with(b"../")
            || is_script
    })
}
