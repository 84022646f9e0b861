//! The meter is a wrapper process around each run of the implementation in a replay. It sets the run's
//! `SHELL` to the player, our program that imitates recorded actions. It reports the run's own CPU
//! time and peak memory to the replay server.
//!
//! The meter is the `mamtest` executable, started under another name.

use std::ffi::OsString;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use mamake::Ending;
use wait4::Wait4;

use super::player;
use super::protocol::{Message, PLAYER_VARIABLE};
use crate::support::implementation::{self, Implementation, this_program};
use crate::support::process::End;
use crate::support::{script, socket};
use crate::trees::processes;
use crate::trees::shell_log::add_arguments_and_shell;

pub const NAME: &str = "mamtest-meter";
const METER_STUB: &str = "meter";
const PLAYER_STUB: &str = "player";
/// The name of the symbolic link to the implementation's executable, in the meter's folder.
const IMPLEMENTATION: &str = "implementation";

/// Installs the meter and the player in `folder`, which must be empty. Returns the path of the stub
/// script that starts the meter.
pub fn install(folder: &Path, implementation: &Implementation) -> Result<PathBuf> {
    for (name, stub) in [(NAME, METER_STUB), (player::NAME, PLAYER_STUB)] {
        symlink(this_program()?, folder.join(name))?;
        script::write_stub(&folder.join(stub), &folder.join(name))?;
    }
    symlink(implementation.program(), folder.join(IMPLEMENTATION))?;
    Ok(folder.join(METER_STUB))
}

/// The entry point of the meter. `starter` is the path by which the meter was started. `arguments`
/// are the path of the stub script, followed by the arguments for `mamake`.
pub fn run(starter: &Path, arguments: &[OsString]) -> Result<Ending> {
    let [_stub, arguments @ ..] = arguments else {
        bail!("this program is internal to mamtest, and cannot be run directly")
    };
    let mut server = socket::with_address(&starter.with_file_name(""), UnixStream::connect)
        .context("the replay is over")?;
    let mut command = Command::new(fs::read_link(starter.with_file_name(IMPLEMENTATION))?);
    command.arg0(implementation::NAME);
    add_arguments_and_shell(&mut command, arguments, &starter.with_file_name(PLAYER_STUB));

    let mut child = command.spawn()?;
    let player = env::var(PLAYER_VARIABLE).ok().and_then(|pid| pid.parse().ok());
    Message::RunStarted { pid: child.id(), player }.send(&mut server)?;
    let own_cpu = processes::cpu_time_at_end(&child).unwrap_or_default();
    let usage = child.wait4()?;
    Message::RunEnded { own_cpu, peak_memory_bytes: usage.rusage.maxrss }.send(&mut server)?;
    Ok(End::from(usage.status).into())
}
