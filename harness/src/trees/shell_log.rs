//! Stands in for the implementation's `SHELL`, to learn the exact text of each script.
//!
//! For `compare`, the stand-in logs the script and becomes the real shell. The shell's own trace would
//! not do, since the members of a pipeline write theirs into each other. A replay's player is a
//! stand-in too.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use bstr::ByteSlice;
use mamake::Ending;
use mamake_common::text::path;

pub const STANDARD_SHELL: &str = "/bin/sh";
/// Holds what `SHELL` was before a stand-in replaced it, unless it was not set.
const REAL_SHELL_VARIABLE: &str = "MAMTEST_SHELL";

/// A call of a stand-in, as the real shell would have got it.
pub struct ShellCall {
    pub shell: Command,
    pub script: Option<Vec<u8>>,
}

impl ShellCall {
    pub fn of(stand_in: &OsStr, arguments: &[OsString]) -> ShellCall {
        let real_shell = env::var_os(REAL_SHELL_VARIABLE).unwrap_or_else(|| STANDARD_SHELL.into());
        // The implementation has expanded `%{SHELL}` to the stand-in.
        let unmasked = |text: &[u8]| text.replace(stand_in.as_bytes(), real_shell.as_bytes());
        let mut shell = Command::new(&real_shell);
        shell.arg0("sh");
        shell.args(arguments.iter().map(|word| OsString::from_vec(unmasked(word.as_bytes()))));
        ShellCall { shell, script: script_in(arguments).map(|script| unmasked(&script)) }
    }
}

/// Appends the script to `log`, with a NUL after it, and has the real shell run it.
pub fn log_and_run(log: &Path, stand_in: &OsStr, arguments: &[OsString]) -> Result<Ending> {
    let ShellCall { mut shell, script } = ShellCall::of(stand_in, arguments);
    if let Some(script) = script {
        fs::File::options().append(true).open(log)?.write_all(&[&script[..], b"\0"].concat())?;
    }
    match env::var_os(REAL_SHELL_VARIABLE) {
        Some(real_shell) => shell.env("SHELL", real_shell),
        None => shell.env_remove("SHELL"),
    };
    Err(shell.exec().into())
}

/// The code that a shell would run for `arguments`. Long code comes in a file.
fn script_in(arguments: &[OsString]) -> Option<Vec<u8>> {
    let is_option = |word: &OsStr| word.as_bytes().starts_with(b"-");
    let options = arguments.iter().take_while(|word| is_option(word)).count();
    let operand = arguments.get(options)?;
    if !arguments[..options].iter().any(|option| option.as_bytes().contains(&b'c')) {
        return fs::read(operand).ok();
    }
    let words = operand.as_bytes().strip_prefix(b". ").and_then(shlex::bytes::split);
    let file_content = match words.as_deref() {
        Some([file]) if file.starts_with(b"/") => fs::read(path(file)).ok(),
        _ => None,
    };
    Some(file_content.unwrap_or_else(|| operand.as_bytes().to_vec()))
}

/// `SHELL` may come from the environment or from an operand. `stand_in` replaces both.
pub fn add_arguments_and_shell(command: &mut Command, arguments: &[OsString], stand_in: &Path) {
    let mut real_shell = env::var_os("SHELL");
    for word in arguments {
        if let Some(shell) = word.as_bytes().strip_prefix(b"SHELL=") {
            real_shell = Some(path(shell).into());
            command.arg(OsString::from_vec([b"SHELL=", stand_in.as_os_str().as_bytes()].concat()));
        } else {
            command.arg(word);
        }
    }
    if let Some(shell) = real_shell.filter(|shell| shell != stand_in) {
        command.env(REAL_SHELL_VARIABLE, shell);
    }
    command.env("SHELL", stand_in);
}
