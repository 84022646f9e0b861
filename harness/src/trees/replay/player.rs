//! The player is the implementation's `SHELL` in a replay. It is the `mamtest` executable, started
//! under another name.
//!
//! The player sends its script to the replay server, which identifies the action in the script. If the
//! action is recorded, the player replaces the action's code with a command that waits for the server.
//! It then runs the changed script in a real shell. So any commands that the implementation has put
//! around the code, such as a redirection of the output, still take effect.

use std::env;
use std::ffi::OsString;
use std::io::Read;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command};

use anyhow::{Context, Result, bail};
use mamake::Ending;
use mamake_common::text::path;
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};

use super::protocol::{self, Answer, Message, PLAYER_VARIABLE};
use crate::support::process::End;
use crate::support::socket;
use crate::trees::shell_log::{STANDARD_SHELL, ShellCall};

pub const NAME: &str = "mamtest-player";

/// The file descriptors through which the shell may inherit the connection to the replay server. A
/// portable redirection can name only descriptors 0 to 9. Of those, 8 and 9 are the least likely to
/// be used by the commands that the implementation adds to a script.
const SERVER_DESCRIPTORS: Range<i32> = 8..10;

/// The entry point of the player. `SHELL` names a small script, the stub, which starts the player through
/// the path `starter`. `arguments` are the stub's own path, followed by the arguments for the shell.
pub fn run(starter: &Path, arguments: &[OsString]) -> Result<Ending> {
    let [stub, arguments @ ..] = arguments else {
        bail!("this program is internal to mamtest, and cannot be run directly")
    };
    let ShellCall { mut shell, script } = ShellCall::of(stub, arguments);
    shell.env(PLAYER_VARIABLE, process::id().to_string());
    let Some(script) = script else { return Err(shell.exec().into()) };

    let mut server = socket::with_address(&starter.with_file_name(""), UnixStream::connect)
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

/// Executes a shell on `script`, with the range `code` replaced by a command that waits until the
/// server lets the action end. The server is already counting the action's recorded duration while
/// the shell starts up, so the start-up overlaps that duration instead of adding to it.
fn play(script: &[u8], code: Range<usize>, mut server: UnixStream) -> Result<Ending> {
    let (Some(before), Some(after)) = (script.get(..code.start), script.get(code.end..)) else {
        bail!("the server's answer does not fit the script");
    };
    let descriptor = fcntl_dupfd_cloexec(&server, SERVER_DESCRIPTORS.start)?;
    let wait = if SERVER_DESCRIPTORS.contains(&descriptor.as_raw_fd()) {
        fcntl_setfd(&descriptor, FdFlags::empty())?;
        format!("read mamtest_replayed <&{}", descriptor.as_raw_fd())
    } else {
        // Descriptors 8 and 9 are both taken, so the shell cannot inherit the connection and wait for
        // the server. Wait here instead, before starting the shell.
        await_release(&mut server)?;
        ":".to_owned()
    };
    let script = [before, wait.as_bytes(), after].concat();
    Err(Command::new(STANDARD_SHELL).arg0("sh").arg("-c").arg(path(&script)).exec().into())
}

fn await_release(server: &mut UnixStream) -> Result<()> {
    server.read_exact(&mut [0; protocol::RELEASE.len()]).context("the replay is over")
}
