//! The client side of the protocol. It runs in the relay, which is the wrapper process around each
//! run of `mamake`. It takes surveys (dry runs), and runs the real `mamake` as often as the server in
//! the main `mamtest` process asks.

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use mamake_common::signals::INTERRUPTIONS;
use rustix::process::{Signal, kill_current_process_group};

use super::protocol::{self, Outcome, Reply, Request, Survey};
use super::surveyor;
use crate::support::forwarding::SignalForwarder;
use crate::support::implementation::this_program;
use crate::support::process::End;
use crate::support::socket;

/// Runs the real `mamake` by calling `run_once` with `command`. The server, a thread of the main
/// `mamtest` process, may ask for more than one run. Returns how the last run ended.
pub fn run_checked(
    relay_folder: &Path,
    command: &mut Command,
    signals: &SignalForwarder,
    run_once: &mut dyn FnMut(&mut Command) -> Result<End>,
) -> Result<End> {
    let first_survey = survey(relay_folder, command)?;
    if let Some(signal) = signals.received() {
        return Ok(End::Signal(signal));
    }
    let Some(first_survey) = first_survey else { return run_once(command) };

    let stream = socket::with_address(relay_folder, UnixStream::connect);
    let mut stream = BufReader::new(stream.context("the build is over")?);
    let mut request = Request::Surveyed(first_survey);
    let mut end = End::Signal(libc::SIGTERM);
    loop {
        protocol::send(stream.get_mut(), &request)?;
        request = match protocol::receive(&mut stream).context("the build is over")? {
            Reply::Run => {
                end = run_once(command)?;
                Request::Ended(outcome_of(end, signals))
            }
            Reply::Survey => {
                let was_signalled = signals.received().is_some();
                let mut again = survey(relay_folder, command)?;
                // If a signal arrived during that dry run, it has ended the dry run too. Repeat the dry
                // run, because the server needs its result to record what the real run has made.
                if !was_signalled && signals.received().is_some() {
                    again = survey(relay_folder, command)?;
                }
                Request::Surveyed(again.context("the dry run has failed")?)
            }
            Reply::Finish => return Ok(end),
            Reply::Abort => {
                kill_current_process_group(Signal::TERM)?;
                return Ok(End::Signal(libc::SIGTERM));
            }
        };
    }
}

/// Takes a survey (dry run) of the command `run` in a child process. Returns `None` if the run would
/// execute no action itself.
fn survey(relay_folder: &Path, run: &Command) -> Result<Option<Survey>> {
    let mut surveyor = Command::new(this_program()?);
    surveyor.arg0(relay_folder.join(surveyor::NAME)).args(run.get_args());
    surveyor.envs(run.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = surveyor.stdin(Stdio::null()).stderr(Stdio::null()).output()?;
    let error = format!("the dry run has ended with {}", output.status);
    let unanswered = Survey { error: Some(error), ..Survey::default() };
    Ok(serde_json::from_slice(&output.stdout).unwrap_or(Some(unanswered)))
}

fn outcome_of(end: End, signals: &SignalForwarder) -> Outcome {
    // A shell reports death by a signal as 128 plus the signal's number, and an implementation may do
    // the same.
    let signal = match end {
        End::Exit(0) => return Outcome::Succeeded,
        End::Exit(status @ 129..=254) => i32::from(status - 128),
        End::Signal(signal) if !INTERRUPTIONS.contains(&signal) => return Outcome::Killed,
        End::Signal(signal) => signal,
        _ => signals.received().unwrap_or(0),
    };
    match signal {
        libc::SIGKILL => Outcome::Killed,
        _ if INTERRUPTIONS.contains(&signal) => Outcome::Interrupted,
        _ => Outcome::Failed,
    }
}
