//! Passes Ctrl-Z and `fg` on to our children. The terminal's signals do not reach the children,
//! because they run in process groups of their own.
//!
//! A new child is still in our process group for a moment after its `fork`. If Ctrl-Z stopped it just
//! as it left that group, `fg` would not continue it, and we would wait for ever. So every child must
//! be started through `prepare`, where it inherits our handler for SIGTSTP, or through `postponed`,
//! which blocks SIGTSTP.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use mamake_common::process_table::{is_beyond_job_control, living_children, own_group};
use mamake_common::signals::{is_ignored, set_blocked, start_by_fork};
use rustix::process::{self, Pid, Signal};
use signal_hook::consts::{SIGCONT, SIGTSTP};
use signal_hook::low_level;

/// Starts the thread that stops and continues our children. Call it before any other thread is started.
pub fn pass_on_to_children() -> io::Result<()> {
    if is_ignored(SIGTSTP) || is_beyond_job_control() {
        return Ok(());
    }
    set_blocked(SIGCONT, true);
    let (mut wake_ups, waker) = UnixStream::pair()?;
    // signal-hook would lose a signal that arrived while the handler was being installed. So block
    // SIGTSTP during the installation.
    postponed(|| low_level::pipe::register(SIGTSTP, waker))?;
    thread::Builder::new().spawn(move || {
        while wake_ups.read_exact(&mut [0]).is_ok() {
            let groups = living_children().into_iter().filter_map(|child| child.group);
            let groups: Vec<Pid> = groups.filter(|&group| Some(group) != own_group()).collect();
            signal_all(&groups, Signal::STOP);
            if !fg_came_last() {
                let _ = low_level::emulate_default_handler(SIGTSTP);
            }
            signal_all(&groups, Signal::CONT);
        }
    })?;
    Ok(())
}

/// Makes `command` safe against a Ctrl-Z during its start, by using `fork` instead of `posix_spawn`.
/// Also unblocks SIGCONT in the child, which would otherwise inherit it blocked from us.
#[allow(unsafe_code, reason = "std has no safe way to set a child's signal mask")]
pub fn prepare(command: &mut Command) -> &mut Command {
    start_by_fork(command, false);
    // SAFETY: the signal mask may be changed between `fork` and `exec`, and nothing else is done there.
    unsafe {
        command.pre_exec(|| {
            set_blocked(SIGCONT, false);
            Ok(())
        })
    }
}

/// Runs `step` with SIGTSTP blocked in this thread. If `step` starts a child, the signal stays
/// blocked in that child.
pub fn postponed<T>(step: impl FnOnce() -> T) -> T {
    set_blocked(SIGTSTP, true);
    let result = step();
    set_blocked(SIGTSTP, false);
    result
}

/// Whether SIGCONT (`fg`) has arrived after the last SIGTSTP (Ctrl-Z).
///
/// We keep SIGCONT blocked. A blocked SIGCONT still continues the process, and stays pending until the
/// next SIGTSTP discards it. So SIGCONT is pending exactly if it came last. Signal handlers could not
/// tell the order, because the handlers of two signals may run in either order.
#[allow(unsafe_code, reason = "neither std nor rustix offers a safe way to see pending signals")]
fn fg_came_last() -> bool {
    // SAFETY: all zeroes is a valid set, and the calls keep no pointer to it.
    unsafe {
        let mut pending: libc::sigset_t = std::mem::zeroed();
        libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, SIGCONT) == 1
    }
}

fn signal_all(groups: &[Pid], signal: Signal) {
    for &group in groups {
        let _ = process::kill_process_group(group, signal);
    }
}
