//! Starts the process of a job, in the quickest way that is safe.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use mamake_common::process_table::is_beyond_job_control;
use mamake_common::signals::{die_of, sigpipe_was_ignored, start_by_fork};
use rustix::process::Pid;

use super::signals::Signals;

/// Starts `command`, through `posix_spawn` or through `fork`. The two differ if the program cannot be
/// run. With `posix_spawn`, this function returns the error. With `fork`, the child calls `report`
/// and exits with the status that `report` returns.
#[allow(unsafe_code, reason = "std cannot fork without waiting for the child's exec")]
pub(super) fn spawn(
    mut command: Command,
    signals: &Signals,
    report: impl FnOnce(io::Error) -> u8,
) -> io::Result<Pid> {
    // `Command::spawn` uses `posix_spawn`, which is fastest. But Ctrl-Z can make `posix_spawn` hang,
    // and `Command::spawn` resets an ignored SIGPIPE. So use it only if Ctrl-Z cannot stop us and
    // SIGPIPE was not ignored.
    if is_beyond_job_control() && !sigpipe_was_ignored() {
        return command.spawn().map(|child| Pid::from_child(&child));
    }
    // We call `fork` ourselves, because `Command::spawn` would wait for the child to call `exec`. The
    // interpreter could not read on in the Mamfile during that wait. That would make a `-j` build of
    // small actions 20% slower.
    start_by_fork(&mut command, sigpipe_was_ignored());
    // SAFETY: the interpreter has only one thread, so the child may call anything. `_exit` skips
    // the clean-up, which is left to the parent.
    match unsafe { libc::fork() } {
        0 => unsafe { libc::_exit(become_program(command, signals, report).into()) },
        pid => Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error),
    }
}

/// Calls `exec` in the child. It returns only if that fails, and then gives the status to exit with.
fn become_program(
    mut command: Command,
    signals: &Signals,
    report: impl FnOnce(io::Error) -> u8,
) -> u8 {
    // Until `exec`, the child still has the interpreter's signal handlers, which only record a
    // signal. A signal must kill the job instead. So stop deferring signals, and die of one that has
    // already come.
    signals.defer(false);
    if let Some(signal) = signals.received() {
        return die_of(signal);
    }
    let own_stderr = io::stderr().as_fd().try_clone_to_owned();
    let error = command.exec();
    // The failed `exec` may have redirected standard error to the job's saved output. The message
    // belongs on our own standard error, so restore that.
    if let Ok(own_stderr) = own_stderr {
        let _ = rustix::stdio::dup2_stderr(own_stderr);
    }
    report(error)
}
