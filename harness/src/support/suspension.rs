//! Ctrl-Z and `fg`. What we run has process groups of its own, which the terminal does not reach.
//!
//! Catching the signal also guards a child in the moment between its birth and its new group.
//! If it stopped there, `fg` would miss it, and we would wait for ever.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use mamake::internals::process_table::{is_beyond_job_control, living_children, own_group};
use mamake::internals::signals::is_ignored;
use rustix::process::{self, Pid, Signal};
use signal_hook::consts::{SIGCONT, SIGTSTP};
use signal_hook::{flag, low_level};

pub fn pass_on_to_children() -> io::Result<()> {
    if is_ignored(SIGTSTP) || is_beyond_job_control() {
        return Ok(());
    }
    let (mut wake_ups, waker) = UnixStream::pair()?;
    let latest = Arc::new(AtomicUsize::new(0));
    for signal in [SIGTSTP, SIGCONT] {
        flag::register_usize(signal, latest.clone(), signal as usize)?;
    }
    low_level::pipe::register(SIGTSTP, waker)?;
    thread::Builder::new().spawn(move || {
        while wake_ups.read_exact(&mut [0]).is_ok() {
            let groups = living_children().filter_map(|child| child.group);
            let groups: Vec<Pid> = groups.filter(|&group| Some(group) != own_group()).collect();
            signal_all(&groups, Signal::STOP);
            if latest.load(Ordering::SeqCst) == SIGTSTP as usize {
                let _ = low_level::emulate_default_handler(SIGTSTP);
            }
            signal_all(&groups, Signal::CONT);
        }
    })?;
    Ok(())
}

fn signal_all(groups: &[Pid], signal: Signal) {
    for &group in groups {
        let _ = process::kill_process_group(group, signal);
    }
}
