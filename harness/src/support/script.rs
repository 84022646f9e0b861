//! Starts a script under test as its user would: by its own path, and with no shell in between.
//!
//! A link would change `$0`, by which a script finds its other files. A shell would mend what the
//! script is to inherit, such as a stale `PWD`. So `mamake` is a stub whose interpreter is this
//! program, which at once becomes the script.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use mamake::internals::signals::{sigpipe_was_ignored, start_by_fork};

use super::{process, text};

/// The names of two links beside the stub: to this program, and to the script.
pub const STARTER: &str = "mamtest-starter";
const SCRIPT: &str = "mamtest-script";

/// It is an error if `file` is a script that cannot start.
pub fn is_script(file: &Path) -> Result<bool> {
    let mut start = Vec::new();
    let is_read = File::open(file).and_then(|file| file.take(256).read_to_end(&mut start)).is_ok();
    let words = start.strip_prefix(b"#!").unwrap_or_default().split(|byte| b" \t\n".contains(byte));
    if let Some(interpreter) = words.into_iter().find(|word| !word.is_empty()) {
        ensure!(!interpreter.ends_with(b"\r"), "its first line ends in CRLF: save it with LF");
        let interpreter = mamake::internals::text::path(interpreter);
        ensure!(interpreter.exists(), "{} does not exist", text::path(interpreter));
    }
    Ok(is_read && !start.contains(&0) && !start.starts_with(b"\x7fELF"))
}

/// The path of `stub` must need no quotes.
pub fn install(script: &Path, stub: &Path, this_program: &Path) -> io::Result<()> {
    let starter = stub.with_file_name(STARTER);
    symlink(this_program, &starter)?;
    symlink(script, stub.with_file_name(SCRIPT))?;
    write_stub(stub, &starter)
}

/// Makes a program that runs `starter` with its own path and its arguments.
pub fn write_stub(stub: &Path, starter: &Path) -> io::Result<()> {
    // A first line that is too long for the system leaves the file to a shell.
    let code = format!("#!{0}\nexec {0} \"$0\" \"$@\"\n", starter.display());
    process::write_file(stub, code.as_bytes(), Some(0o755))
}

/// Takes what follows the starter's name: the stub, and the arguments. Returns only if it fails.
pub fn become_script(starter: &Path, arguments: &[OsString]) -> io::Error {
    let mut command = match fs::read_link(starter.with_file_name(SCRIPT)) {
        Ok(script) => Command::new(script),
        Err(error) => return error,
    };
    start_by_fork(&mut command, sigpipe_was_ignored());
    command.args(arguments.iter().skip(1)).exec()
}
