//! Passes code and variables to a shell, even when they exceed the system's limits on the size of
//! arguments and of the environment.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, thread};

use bstr::ByteSlice;
use mamake_common::text::{path, quoted};

use crate::error::{Error, Result};

/// The maximum length of one argument or environment variable that Linux accepts.
pub const MAX_STRING_BYTES: usize = 128 * 1024 - 1;
/// Once the environment has reached this size, long variables are no longer exported. This keeps the
/// arguments and the environment together below the limit that Linux sets on their total size.
const MAX_ENVIRONMENT_BYTES: usize = 1 << 20;
/// A variable of up to this many bytes is exported even if the environment is already too large.
const SHORT_VARIABLE_BYTES: usize = 4096;
/// The number of bytes that can be written to any pipe without blocking, before anything reads it.
const PIPE_BYTES: usize = 512;

/// The name and the value of an environment variable.
pub type NameAndValue<'a> = (&'a [u8], &'a [u8]);

pub struct Script<'a> {
    /// The shell and its options. If the last option is `-c`, the code is passed as the next
    /// argument. Otherwise the code is passed on standard input.
    pub shell: Vec<Vec<u8>>,
    pub code: &'a [u8],
    /// The shell's whole environment. If a name occurs twice, the later value is used.
    pub variables: Vec<NameAndValue<'a>>,
}

/// The arguments, environment and standard input of the process that runs a `Script`.
pub struct Invocation<'a> {
    pub words: Vec<Vec<u8>>,
    pub variables: Vec<NameAndValue<'a>>,
    pub input: Option<Vec<u8>>,
}

impl<'a> Script<'a> {
    /// Returns a script that runs `code` with `/bin/sh -c`, as C's `system` function does.
    pub fn command_line(code: &'a [u8], variables: Vec<NameAndValue<'a>>) -> Script<'a> {
        Script { shell: vec![b"/bin/sh".to_vec(), b"-c".to_vec()], code, variables }
    }

    /// Fits the script into the system's limits. A variable that is too long to export becomes an
    /// assignment at the start of the code. Code that is too long for an argument goes into a file,
    /// and only then is `scratch` called to get a temporary folder.
    pub fn invocation(self, scratch: impl Fn() -> Result<PathBuf>) -> Result<Invocation<'a>> {
        let mut variables = Vec::new();
        let mut code = Vec::new();
        let mut size = 0;
        for &(name, value) in &self.variables {
            let length = name.len() + 1 + value.len();
            let fits = length <= MAX_STRING_BYTES && size + length <= MAX_ENVIRONMENT_BYTES;
            if !fits && length > SHORT_VARIABLE_BYTES {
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
        if code.len() > MAX_STRING_BYTES {
            let file = scratch()?.join("long");
            fs::write(&file, code).map_err(Error::system("cannot write a temporary file"))?;
            code = [b". ", &quoted(file.as_os_str().as_encoded_bytes())[..]].concat();
        }
        words.push(code);
        Ok(Invocation { words, variables, input: None })
    }

    /// Returns code that sets a variable in the shell without exporting it. The result is empty if the
    /// script cannot be using the variable, because a shell is slow to parse a long value. It is also
    /// empty if the shell is neither rc nor a kind of sh, because its syntax is then unknown.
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
                // A write error is ignored, because the shell may exit before it has read all of
                // its input.
                thread::Builder::new().spawn(move || _ = writer.write_all(&input))?;
            }
            command.stdin(Stdio::from(reader));
        }
        Ok(command)
    }
}

/// Returns whether the command `shell` starts Plan 9's shell rc, judging by the program's name.
pub fn is_rc(shell: &[Vec<u8>]) -> bool {
    let name = shell.first().and_then(|program| program.rsplit_str("/").next()).unwrap_or_default();
    name.starts_with(b"rc") || name.ends_with(b"rc") || name.ends_with(b"rcsh")
}

pub fn quoted_for_rc(text: &[u8]) -> Vec<u8> {
    [b"'", &text.replace("'", "''")[..], b"'"].concat()
}

/// Returns whether `name` is a valid name for a shell variable.
pub fn is_name(name: &[u8]) -> bool {
    let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    name.first().is_some_and(|first| !first.is_ascii_digit()) && name.iter().all(is_part)
}

/// Splits shell code into words, approximately. Quotes and operators are treated as separators, and
/// are not interpreted.
pub fn command_words(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| b" \t\n;&|(){}`'\"=".contains(byte))
}

/// Returns whether `code` mentions `program`, or mentions a script, which might call the program.
pub fn may_call(code: &[u8], program: &str) -> bool {
    command_words(code).any(|word| {
        let is_script = [".sh", ".rc", ".scm"].iter().any(|suffix| word.ends_with_str(suffix));
        word == program.as_bytes()
            || word.starts_with(b"./")
            || word.starts_with(b"../")
            || is_script
    })
}
