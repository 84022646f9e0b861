//! The messages that the player (the implementation's `SHELL`) and the meter (the wrapper around each
//! run) exchange with the replay server. They use a Unix socket in the folder of their programs.
//!
//! A message has the same format as a journal record: its length, and then fields that are separated
//! by NUL bytes.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::str::FromStr;
use std::time::Duration;

use bstr::ByteSlice;

/// A player (our replacement for the shell) puts its process id in this environment variable when it
/// really runs a script. If the script starts `mamake`, the server learns from the variable which
/// script the nested run belongs to.
pub const PLAYER_VARIABLE: &str = "MAMTEST_PLAYER";

pub enum Message<'a> {
    /// A player has been given a script, and waits for an `Answer`.
    Script { pid: u32, folder: &'a [u8], script: &'a [u8] },
    /// The script that a player really ran has ended. The player waits for `RELEASE`.
    ScriptEnded,
    /// A meter (our wrapper process around each run) has started the implementation as process `pid`.
    /// If a script started the run, `player` is the id of the process that serves as its shell.
    RunStarted { pid: u32, player: Option<u32> },
    /// The implementation has exited. `own_cpu` is its CPU time without that of its children.
    /// `peak_memory_bytes` is the maximum over the implementation and the processes it has waited for.
    RunEnded { own_cpu: Duration, peak_memory_bytes: u64 },
}

/// The server's instruction to a player that has sent a script.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// The script is a recorded action, and this byte range holds the action's code. The player must
    /// replace that code with a command that blocks until the server sends `RELEASE`. It must then run
    /// the changed script.
    Play(Range<usize>),
    /// The player must really run the script, and then send `ScriptEnded`.
    RunAndReport,
    /// The script is not an action. The player must `exec` the real shell and report nothing more.
    PassOn,
    /// The player must fail without running the script. The script is an unknown action, and unknown
    /// actions have already used up `TIME_FOR_UNKNOWN_ACTIONS`.
    Refuse,
}

/// The server sends this to let an action end. It is a newline so that the shell's `read` can wait
/// for it.
pub const RELEASE: &[u8] = b"\n";

impl<'a> Message<'a> {
    pub fn send(&self, stream: &mut UnixStream) -> io::Result<()> {
        let record: Vec<u8> = match self {
            Message::Script { pid, folder, script } => {
                [b"script", pid.to_string().as_bytes(), folder, script].join(&0)
            }
            Message::ScriptEnded => b"script-ended".to_vec(),
            Message::RunStarted { pid, player } => {
                let player = player.map(|player| player.to_string()).unwrap_or_default();
                format!("run\0{pid}\0{player}").into_bytes()
            }
            Message::RunEnded { own_cpu, peak_memory_bytes } => {
                format!("run-ended\0{}\0{peak_memory_bytes}", own_cpu.as_nanos()).into_bytes()
            }
        };
        stream.write_all(&[&record.len().to_ne_bytes()[..], &record].concat())
    }

    pub fn parse(fields: &[&'a [u8]]) -> Option<Message<'a>> {
        Some(match *fields {
            [b"script", pid, folder, script, ..] => {
                Message::Script { pid: number(pid)?, folder, script }
            }
            [b"script-ended"] => Message::ScriptEnded,
            [b"run", pid, player] => {
                Message::RunStarted { pid: number(pid)?, player: number(player) }
            }
            [b"run-ended", own_cpu, memory] => Message::RunEnded {
                own_cpu: Duration::from_nanos(number(own_cpu)?),
                peak_memory_bytes: number(memory)?,
            },
            _ => return None,
        })
    }
}

fn number<T: FromStr>(field: &[u8]) -> Option<T> {
    field.to_str().ok()?.parse().ok()
}

/// An answer is sent as three numbers. Its size is fixed, so the player never consumes a following
/// `RELEASE` by accident when it reads the answer.
impl Answer {
    pub fn send(&self, stream: &mut UnixStream) -> io::Result<()> {
        let numbers: [usize; 3] = match self {
            Answer::Play(code) => [0, code.start, code.end],
            Answer::RunAndReport => [1, 0, 0],
            Answer::PassOn => [2, 0, 0],
            Answer::Refuse => [3, 0, 0],
        };
        stream.write_all(numbers.map(usize::to_ne_bytes).as_flattened())
    }

    pub fn receive(stream: &mut UnixStream) -> io::Result<Answer> {
        let mut numbers = [[0; size_of::<usize>()]; 3];
        stream.read_exact(numbers.as_flattened_mut())?;
        Ok(match numbers.map(usize::from_ne_bytes) {
            [0, start, end] => Answer::Play(start..end),
            [1, ..] => Answer::RunAndReport,
            [2, ..] => Answer::PassOn,
            _ => Answer::Refuse,
        })
    }
}
