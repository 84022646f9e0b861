//! Replaces the implementation's `SHELL` with a program of ours, the *stand-in*, in order to learn
//! the exact text of each script.
//!
//! For `compare`, the stand-in logs the script and then executes the real shell. The shell's own trace
//! (`set -x`) is not good enough, because the traces of the commands in a pipeline get mixed up. A
//! replay uses another stand-in, the *player*, which imitates recorded actions.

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
/// `mamtest` sets `SHELL` to its own wrapper program, and saves the previous value in this environment
/// variable. The variable is unset if `SHELL` was unset.
const REAL_SHELL_VARIABLE: &str = "MAMTEST_SHELL";

/// The command that starts the real shell, and the script that this shell would run. Both are derived
/// from the arguments that an implementation has passed to our replacement for `SHELL`.
pub struct ShellCall {
    pub shell: Command,
    pub script: Option<Vec<u8>>,
}

impl ShellCall {
    pub fn of(stand_in: &OsStr, arguments: &[OsString]) -> ShellCall {
        let real_shell = env::var_os(REAL_SHELL_VARIABLE).unwrap_or_else(|| STANDARD_SHELL.into());
        // `SHELL` is set to `stand_in`, our replacement for the shell. So `%{SHELL}` in a Mamfile has
        // been expanded to that path. Change it back to the path of the real shell.
        let with_real_shell =
            |text: &[u8]| text.replace(stand_in.as_bytes(), real_shell.as_bytes());
        let mut shell = Command::new(&real_shell);
        shell.arg0("sh");
        shell.args(
            arguments.iter().map(|word| OsString::from_vec(with_real_shell(word.as_bytes()))),
        );
        ShellCall { shell, script: script_in(arguments).map(|script| with_real_shell(&script)) }
    }
}

/// Appends the script and a NUL byte to the file `log`, and then executes the real shell.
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

/// Returns the code that a shell would run if it were given `arguments`. An implementation passes long
/// code in a file, either as `sh FILE` or as `sh -c '. FILE'`. In that case the code is read from the
/// file.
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

/// Adds `arguments` to `command`, and sets `SHELL` to `stand_in`, our replacement for the shell. The
/// variable is replaced both in the environment and in any `SHELL=...` operand.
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
