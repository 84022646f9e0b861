//! The player, which is this program under another name. It is the implementation's `SHELL`.
//!
//! It asks the server what its script is. In a recorded action, it replaces the action's code with
//! a wait for the server, and has a real shell run the result. So the prelude that the
//! implementation has put around the code keeps its effects.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::text::path;
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};

use super::protocol::{self, Answer, Message, PLAYER_VARIABLE, REAL_SHELL_VARIABLE};
use crate::support::process::End;

pub const NAME: &str = "mamtest-player";
const STANDARD_SHELL: &str = "/bin/sh";

/// A shell can name only descriptors of one digit. A prelude is least likely to use the last ones.
const GATE_DESCRIPTORS: Range<i32> = 8..10;

/// Takes what follows the player's name: the stub that was run, and the arguments for a shell.
pub fn run(starter: &Path, arguments: &[OsString]) -> Result<Ending> {
    let [stub, arguments @ ..] = arguments else { bail!("this is no command of its own") };
    let real_shell = env::var_os(REAL_SHELL_VARIABLE).unwrap_or_else(|| STANDARD_SHELL.into());
    // The reference has expanded `%{SHELL}` to the real shell.
    let unmasked = |text: &[u8]| text.replace(stub.as_bytes(), real_shell.as_bytes());
    let mut shell = Command::new(&real_shell);
    shell.arg0("sh").env(PLAYER_VARIABLE, process::id().to_string());
    shell.args(arguments.iter().map(|word| OsString::from_vec(unmasked(word.as_bytes()))));
    let Some(script) = script_in(arguments) else { return Err(shell.exec().into()) };
    let script = unmasked(&script);

    let mut server = protocol::with_address(&starter.with_file_name(""), UnixStream::connect)
        .context("the replay is over")?;
    let folder = env::current_dir().unwrap_or_default();
    let folder = folder.as_os_str().as_bytes();
    Message::Script { pid: process::id(), folder, script: &script }.send(&mut server)?;
    match Answer::receive(&mut server).context("the replay is over")? {
        Answer::Play(code) => play(&script, code, server),
        Answer::PassOn => Err(shell.exec().into()),
        Answer::Refuse => {
            bail!("too many actions differ from the recording, so this one is not run")
        }
        Answer::RunAndReport => {
            let status = shell.status()?;
            Message::ScriptEnded.send(&mut server)?;
            await_release(&mut server)?;
            Ok(End::from(status).into())
        }
    }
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

/// The shell starts up and runs the prelude while the action's recorded time passes.
fn play(script: &[u8], code: Range<usize>, mut server: UnixStream) -> Result<Ending> {
    let (Some(before), Some(after)) = (script.get(..code.start), script.get(code.end..)) else {
        bail!("the server's answer does not fit the script");
    };
    let gate = fcntl_dupfd_cloexec(&server, GATE_DESCRIPTORS.start)?;
    let wait = if GATE_DESCRIPTORS.contains(&gate.as_raw_fd()) {
        fcntl_setfd(&gate, FdFlags::empty())?;
        format!("read mamtest_replayed <&{}", gate.as_raw_fd())
    } else {
        await_release(&mut server)?;
        ":".to_owned()
    };
    let script = [before, wait.as_bytes(), after].concat();
    Err(Command::new(STANDARD_SHELL).arg0("sh").arg("-c").arg(path(&script)).exec().into())
}

fn await_release(server: &mut UnixStream) -> Result<()> {
    server.read_exact(&mut [0; protocol::RELEASE.len()]).context("the replay is over")
}
