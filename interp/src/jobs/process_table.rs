//! Which processes there are, and whose children they are.

use std::process::Command;
use std::{fs, io};

use bstr::ByteSlice;
use rustix::process::Pid;

pub struct Process {
    pub pid: Pid,
    pub parent: Pid,
    pub group: Pid,
}

/// Where the system allows it, a process whose parent dies becomes our child, and stays in sight.
pub fn adopt_orphans() {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
}

/// Whether `child`, or else any child, has ended. It is not collected. With no such child, an error.
#[allow(unsafe_code, reason = "rustix lacks waitid on OpenBSD")]
pub fn has_ended(child: Option<Pid>) -> io::Result<bool> {
    let (kind, id) = child.map_or((libc::P_ALL, 0), |pid| (libc::P_PID, pid.as_raw_pid()));
    let peek = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: all zeroes is a valid `siginfo_t`, and the call only fills it in.
    unsafe {
        let mut news: libc::siginfo_t = std::mem::zeroed();
        match libc::waitid(kind, id as libc::id_t, &mut news, peek) {
            0 => Ok(news.si_signo != 0),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

pub fn living_processes() -> Vec<Process> {
    if cfg!(any(target_os = "linux", target_os = "android")) {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let described = entries.filter_map(|entry| {
            let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
            let status = fs::read(entry.path().join("stat")).ok()?;
            // The command's name, in parentheses, may hold anything.
            let after_name = status.rsplit_once_str(")")?.1.to_str().ok()?;
            parse_process(&format!("{pid}{after_name}"))
        });
        return described.collect();
    }
    let columns =
        ["pid=", "state=", "ppid=", "pgid="].into_iter().flat_map(|column| ["-o", column]);
    let mut ps = Command::new("ps");
    // In a group of its own, it does not count as a job.
    std::os::unix::process::CommandExt::process_group(&mut ps, 0);
    let listing = ps.arg("-A").args(columns).output().map(|ps| ps.stdout).unwrap_or_default();
    listing.to_str_lossy().lines().filter_map(parse_process).collect()
}

/// Reads `PID STATE PARENT GROUP`, unless the state is that of a zombie.
fn parse_process(line: &str) -> Option<Process> {
    let [pid, state, parent, group] = *line.split_whitespace().take(4).collect::<Vec<&str>>()
    else {
        return None;
    };
    let number = |field: &str| Pid::from_raw(field.parse::<i32>().ok()?.max(0));
    let process = Process { pid: number(pid)?, parent: number(parent)?, group: number(group)? };
    (!state.starts_with('Z')).then_some(process)
}
