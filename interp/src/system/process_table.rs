//! Which processes there are, and whose children they are.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io, iter};

use bstr::ByteSlice;
use rustix::process::{Pid, getpid};

/// What the system does not tell, or what lies outside our container, is `None`.
#[derive(Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: Pid,
    pub parent: Option<Pid>,
    pub group: Option<Pid>,
    /// The time that it has computed, in the system's own words.
    pub cpu: Option<String>,
    /// A number that is higher for a process that has started later, within one listing.
    started: Option<i64>,
}

static LOSES_ORPHANS: AtomicBool = AtomicBool::new(false);

/// Where the system allows it, a process whose parent dies becomes our child, and stays in sight.
pub fn adopt_orphans() {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let is_allowed = rustix::process::set_child_subreaper(Some(getpid())).is_ok();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let is_allowed = false;
    LOSES_ORPHANS.store(!is_allowed, Ordering::Relaxed);
}

/// The processes among `all` that `adopt_orphans` would have made our children, had the system
/// allowed it. Such a process is in our group, has started after us, and has lost its parent.
/// The orphan of another member of the group cannot be told from ours.
pub fn lost_orphans(all: &[Process]) -> Vec<Pid> {
    let us = all.iter().find(|process| process.pid == getpid());
    let Some(us) = us.filter(|us| LOSES_ORPHANS.load(Ordering::Relaxed) && us.started.is_some())
    else {
        return Vec::new();
    };
    // The first process adopts orphans, or else a service manager, which has a session of its own.
    let is_reaper = |parent: Pid| parent.is_init() || session_of(parent) != session_of(us.pid);
    let parent_of = |child: &&Process| all.iter().find(|other| Some(other.pid) == child.parent);
    let lineage: Vec<Pid> =
        iter::successors(Some(us), parent_of).take(all.len()).map(|process| process.pid).collect();
    let orphans = all.iter().filter(|other| {
        other.group == us.group
            && other.started >= us.started
            && !lineage.contains(&other.pid)
            && other.parent.is_some_and(is_reaper)
    });
    orphans.map(|orphan| orphan.pid).collect()
}

#[allow(
    unsafe_code,
    reason = "rustix cannot return a session whose leader is outside our container"
)]
fn session_of(pid: Pid) -> i32 {
    // SAFETY: the call takes a number and returns one.
    unsafe { libc::getsid(pid.as_raw_pid()) }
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
            // macOS also reports a child that has only stopped.
            0 => Ok(news.si_signo != 0 && is_end(news.si_code)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

fn is_end(code: i32) -> bool {
    matches!(code, libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED)
}

pub fn own_group() -> Option<Pid> {
    group_of(getpid()).ok().flatten()
}

/// Whether no shell would continue our group after Ctrl-Z, so that the system does not stop it.
#[allow(
    unsafe_code,
    reason = "rustix cannot return a session whose leader is outside our container"
)]
pub fn is_beyond_job_control() -> bool {
    // SAFETY: the calls take and return numbers.
    unsafe { libc::getsid(0) == libc::getpgrp() }
}

#[allow(unsafe_code, reason = "rustix cannot return a group whose leader is outside our container")]
fn group_of(pid: Pid) -> io::Result<Option<Pid>> {
    // SAFETY: the call takes a number and returns one.
    match unsafe { libc::getpgid(pid.as_raw_pid()) } {
        ..0 => Err(io::Error::last_os_error()),
        group => Ok(Pid::from_raw(group)),
    }
}

pub fn living_processes() -> Vec<Process> {
    if !cfg!(any(target_os = "linux", target_os = "android")) {
        return ask_ps();
    }
    // It may be missing, or be that of the system around our container, which has other numbers.
    let is_ours =
        fs::read_link("/proc/self").is_ok_and(|us| us == Path::new(&getpid().to_string()));
    if is_ours { read_proc() } else { try_numbers() }
}

fn read_proc() -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let described = entries.filter_map(|entry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        let status = fs::read(entry.path().join("stat")).ok()?;
        // The command's name, in parentheses, may hold anything.
        let after_name = status.rsplit_once_str(")")?.1.to_str().ok()?;
        let fields: Vec<&str> = after_name.split_whitespace().collect();
        let (family, times) = (fields.get(..3)?.join(" "), fields.get(11..15)?.join("+"));
        let started = fields.get(19)?.parse().ok();
        Some(Process { started, ..parse_process(&format!("{pid} {family} {times} 0"))? })
    });
    described.collect()
}

/// POSIX names no column for the state. illumos and Solaris have `s`, and the BSDs `state`.
fn ask_ps() -> Vec<Process> {
    let listings = ["state=", "s="].into_iter().map(|state| {
        let columns =
            ["pid=", state, "ppid=", "pgid=", "time=", "etime="].map(|column| ["-o", column]);
        let mut ps = Command::new("ps");
        // In a group of its own, it does not count as a job.
        std::os::unix::process::CommandExt::process_group(&mut ps, 0);
        let listing = ps.arg("-A").args(columns.as_flattened()).output().map(|ps| ps.stdout);
        listing.unwrap_or_default().to_str_lossy().lines().filter_map(parse_process).collect()
    });
    listings.into_iter().find(|all: &Vec<Process>| !all.is_empty()).unwrap_or_default()
}

/// Reads `PID STATE PARENT GROUP TIME ELAPSED`, unless the state is that of a zombie.
fn parse_process(line: &str) -> Option<Process> {
    let [pid, state, parent, group, cpu, elapsed] = *line.split_whitespace().collect::<Vec<&str>>()
    else {
        return None;
    };
    let number = |field: &str| Pid::from_raw(field.parse::<i32>().ok()?.max(0));
    let (parent, group, cpu) = (number(parent), number(group), Some(cpu.to_owned()));
    let started = seconds_in(elapsed).map(|seconds| -seconds);
    (!state.starts_with('Z')).then_some(Process { pid: number(pid)?, parent, group, cpu, started })
}

/// Reads `[[DAYS-]HOURS:]MINUTES:SECONDS`.
fn seconds_in(elapsed: &str) -> Option<i64> {
    let parts = elapsed.rsplit([':', '-']).zip([1, 60, 3600, 86_400]);
    parts.map(|(part, unit)| part.parse::<i64>().ok()?.checked_mul(unit)).sum()
}

/// With no table to read, asks after the low numbers and the recent ones. That tells only our
/// own children, but theirs become ours as they are orphaned.
fn try_numbers() -> Vec<Process> {
    const SPAN: i32 = 32_768;
    let newest = newest_pid().unwrap_or_else(getpid).as_raw_pid();
    let numbers = (1..=SPAN).chain((newest - SPAN).max(SPAN + 1)..=newest);
    let described = numbers.filter_map(Pid::from_raw).filter_map(|pid| {
        let (group, as_child) = (group_of(pid).ok()?, has_ended(Some(pid)).ok());
        let parent = as_child.map(|_| getpid());
        (as_child != Some(true)).then_some(Process { pid, parent, group, cpu: None, started: None })
    });
    described.collect()
}

/// On Linux, threads take their numbers from the same counter.
fn newest_pid() -> Option<Pid> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    return std::thread::Builder::new().spawn(rustix::thread::gettid).ok()?.join().ok();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    None
}
