//! Starts a script under test as its user would: by its own path, and with no shell in between.
//!
//! A link would change `$0`, by which a script finds its other files. A shell would mend what the
//! script is to inherit, such as a stale `PWD`. So `mamake` is a stub whose interpreter is this
//! program, which at once becomes the script. A wrapper, such as valgrind, is started in the same way.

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

/// Beside the stub lie a link to this program, and a file with the command to start.
pub const STARTER: &str = "mamtest-starter";
const COMMAND: &str = "mamtest-command";

/// It is an error if `file` is a script that cannot start.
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

/// `command` is a script, or a wrapper and its arguments. The path of `stub` must need no quotes.
pub fn install(command: &[OsString], stub: &Path, this_program: &Path) -> io::Result<()> {
    let starter = stub.with_file_name(STARTER);
    symlink(this_program, &starter)?;
    fs::write(stub.with_file_name(COMMAND), serde_json::to_vec(command)?)?;
    write_stub(stub, &starter)
}

/// Makes a program that runs `starter` with its own path and its arguments.
pub fn write_stub(stub: &Path, starter: &Path) -> io::Result<()> {
    // A first line that is too long for the system leaves the file to a shell.
    let code = format!("#!{0}\nexec {0} \"$0\" \"$@\"\n", starter.display());
    process::write_file(stub, code.as_bytes(), Some(0o755))
}

/// Takes what follows the starter's name: the stub, and the arguments. Returns only if it fails.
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
        // Under its own name, a recursive run would go round the wrapper.
        command.env("MAMAKE", shortest_name(Path::new(stub)));
    }
    start_by_fork(&mut command, sigpipe_was_ignored());
    Err(command.args(wrapped).args(arguments).exec().into())
}

/// Shell code that starts `stub`: its bare name, if `PATH` leads there.
fn shortest_name(stub: &Path) -> OsString {
    let name = stub.file_name().unwrap_or_default();
    let search_path = env::var_os("PATH").unwrap_or_default();
    let found = programs_in(&search_path, name.as_encoded_bytes());
    let word =
        if found.first().is_some_and(|first| first == stub) { name } else { stub.as_os_str() };
    OsString::from_vec(shell_word(word.as_encoded_bytes()))
}
