//! Starts the process of a job, in the quickest way that is safe.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Pid;

use super::process_table::is_beyond_job_control;
use super::signals::{Signals, die_of, sigpipe_was_ignored, start_by_fork};

/// If the program cannot be run, that is either returned as an error, or the child finds it out.
/// The child then calls `report`, and exits with the status that this returns.
#[allow(unsafe_code, reason = "std cannot fork without waiting for the child's exec")]
pub(super) fn spawn(
    mut command: Command,
    signals: &Signals,
    report: impl FnOnce(io::Error) -> u8,
) -> io::Result<Pid> {
    // `posix_spawn` is quickest. But Ctrl-Z can hang it, and it cannot leave SIGPIPE ignored.
    if is_beyond_job_control() && !sigpipe_was_ignored() {
        return command.spawn().map(|child| Pid::from_child(&child));
    }
    // `Command::spawn` would fork, and then wait until the child runs its program. Under `-j` that
    // makes a build of small actions a fifth slower, because no line is read meanwhile.
    start_by_fork(&mut command, sigpipe_was_ignored());
    // SAFETY: the interpreter has only one thread, so the child may call anything. `_exit` skips
    // the clean-up, which is left to the parent.
    match unsafe { libc::fork() } {
        0 => unsafe { libc::_exit(become_program(command, signals, report).into()) },
        pid => Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error),
    }
}

/// Runs in the child. It returns only if it fails, with the status to exit with.
fn become_program(
    mut command: Command,
    signals: &Signals,
    report: impl FnOnce(io::Error) -> u8,
) -> u8 {
    // Until the exec the child has our handlers, which must not swallow a signal to the job.
    signals.defer(false);
    if let Some(signal) = signals.received() {
        return die_of(signal);
    }
    let own_stderr = io::stderr().as_fd().try_clone_to_owned();
    let error = command.exec();
    // The job's output may have been redirected by now, but this message is ours.
    if let Ok(own_stderr) = own_stderr {
        let _ = rustix::stdio::dup2_stderr(own_stderr);
    }
    report(error)
}
