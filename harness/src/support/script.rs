//! Starts an implementation that is a script. The script is started as its user would start it: by
//! its own path, with no shell in between.
//!
//! An implementation is normally installed as a symbolic link named `mamake`. That does not work for
//! a script, because the link would change `$0`, and a script uses `$0` to find its other files. A
//! shell wrapper does not work either, because it would change what the script inherits. For example,
//! it would correct a stale `PWD`.
//!
//! So `mamake` is a small executable file, the *stub*. Its `#!` line starts `mamtest` under the name
//! `STARTER`, and `mamtest` at once calls `exec` on the script. The command of `--wrapper`, such as
//! valgrind, is started in the same way. A `run` step of a case needs no stub for a script, because
//! `Implementation::command` knows the script's path.

use std::convert::Infallible;
use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail, ensure};
use mamake::Ending;
use mamake_common::files::programs_in;
use mamake_common::signals::{sigpipe_was_ignored, start_by_fork};
use mamake_common::text::shell_word;

use super::{process, progress, text};

/// The name of a symbolic link to this program. The link is in the same folder as the stub.
pub const STARTER: &str = "mamtest-starter";
/// The name of the file that holds the command to start, as JSON. It is in the same folder as the stub.
const COMMAND: &str = "mamtest-command";

/// Tells whether `file` is a script. Returns an error if its `#!` line cannot work.
pub fn is_script(file: &Path) -> Result<bool> {
    let mut start = Vec::new();
    let is_read = File::open(file).and_then(|file| file.take(256).read_to_end(&mut start)).is_ok();
    let words = start.strip_prefix(b"#!").unwrap_or_default().split(|byte| b" \t\n".contains(byte));
    if let Some(interpreter) = words.into_iter().find(|word| !word.is_empty()) {
        ensure!(!interpreter.ends_with(b"\r"), "its first line ends in CRLF: save it with LF");
        let interpreter = mamake_common::text::path(interpreter);
        ensure!(interpreter.exists(), "{} does not exist", text::path(interpreter));
    }
    Ok(is_read && !start.contains(&0) && !start.starts_with(b"\x7fELF"))
}

/// Creates the executable file `stub`, which runs `command`. The command is a script, or a wrapper
/// with its arguments. The path of `stub` must need no quoting.
pub fn install(command: &[OsString], stub: &Path, this_program: &Path) -> io::Result<()> {
    let starter = stub.with_file_name(STARTER);
    symlink(this_program, &starter)?;
    fs::write(stub.with_file_name(COMMAND), serde_json::to_vec(command)?)?;
    write_stub(stub, &starter)
}

/// Writes an executable file that runs `starter` with the stub's own path and arguments.
pub fn write_stub(stub: &Path, starter: &Path) -> io::Result<()> {
    // If the `#!` line is too long for the system, a shell reads the file and runs the second line.
    let code = format!("#!{0}\nexec {0} \"$0\" \"$@\"\n", starter.display());
    process::write_file(stub, code.as_bytes(), Some(0o755))
}

/// The entry point when this program is started under the name `STARTER`. The first of `arguments` is
/// the path of the stub file, and the rest are the stub's arguments. This function returns only if it
/// cannot start the implementation.
pub fn run_as_starter(starter: &Path, arguments: &[OsString]) -> Ending {
    let Err(error) = become_script(starter, arguments);
    progress::say(&format!("mamtest: cannot start the implementation: {error}"));
    Ending::Status(126)
}

fn become_script(starter: &Path, arguments: &[OsString]) -> Result<Infallible> {
    let words: Vec<OsString> = serde_json::from_slice(&fs::read(starter.with_file_name(COMMAND))?)?;
    let ([program, wrapped @ ..], [stub, arguments @ ..]) = (&words[..], arguments) else {
        bail!("there is nothing to start");
    };
    let mut command = Command::new(program);
    if !wrapped.is_empty() && env::var_os("MAMAKE").is_none() {
        // Unless `MAMAKE` is set, the implementation starts recursive runs by its own path, which
        // would bypass the `--wrapper` command. So point `MAMAKE` at the stub, which starts the
        // wrapper.
        command.env("MAMAKE", shortest_name(Path::new(stub)));
    }
    start_by_fork(&mut command, sigpipe_was_ignored());
    Err(command.args(wrapped).args(arguments).exec().into())
}

/// Returns shell code that starts `stub`. The code is the bare file name if a search of `PATH` finds
/// this stub first. Otherwise it is the full path.
fn shortest_name(stub: &Path) -> OsString {
    let name = stub.file_name().unwrap_or_default();
    let search_path = env::var_os("PATH").unwrap_or_default();
    let found = programs_in(&search_path, name.as_encoded_bytes());
    let word =
        if found.first().is_some_and(|first| first == stub) { name } else { stub.as_os_str() };
    OsString::from_vec(shell_word(word.as_encoded_bytes()))
}
