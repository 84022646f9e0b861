//! Reads the process table: which processes exist, whose children they are, and what they use.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io, iter};

use bstr::ByteSlice;
use rustix::process::{Pid, getpid};

/// One entry of the process table. A field is `None` if the system does not report it, or if it names
/// a process outside our container.
#[derive(Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: Pid,
    pub parent: Option<Pid>,
    pub group: Option<Pid>,
    /// The CPU time so far, in the system's own format. It is only used to tell whether the time has
    /// changed.
    pub cpu: Option<String>,
    /// The resident set size.
    pub memory_bytes: Option<u64>,
    /// A number that is higher for a process that has started later. It can be compared only with
    /// numbers from the same reading of the process table.
    started: Option<i64>,
}

static LOSES_ORPHANS: AtomicBool = AtomicBool::new(false);

/// Makes this process a subreaper, where the system allows it. A descendant whose parent dies then
/// becomes our child, so that we can still find it.
pub fn adopt_orphans() {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let is_allowed = rustix::process::set_child_subreaper(Some(getpid())).is_ok();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let is_allowed = false;
    LOSES_ORPHANS.store(!is_allowed, Ordering::Relaxed);
}

/// Returns our orphaned descendants on a system where `adopt_orphans` cannot make them our children.
/// Such a process is in our process group, has started after us, and has lost its parent. An orphan
/// of another member of the group looks the same, and so is returned too.
pub fn lost_orphans(all: &[Process]) -> Vec<Pid> {
    let us = all.iter().find(|process| process.pid == getpid());
    let Some(us) = us else { return Vec::new() };
    if !LOSES_ORPHANS.load(Ordering::Relaxed) || us.started.is_none() {
        return Vec::new();
    }
    // The system gives an orphan a new parent: process 1, or a service manager. A service manager is
    // recognised by being in another session than ours.
    let is_reaper = |parent: Pid| parent.is_init() || session_of(parent) != session_of(us.pid);
    let parent_of = |child: &&Process| all.iter().find(|other| Some(other.pid) == child.parent);
    let ancestors: Vec<Pid> =
        iter::successors(Some(us), parent_of).take(all.len()).map(|process| process.pid).collect();
    let orphans = all.iter().filter(|other| {
        other.group == us.group
            && other.started >= us.started
            && !ancestors.contains(&other.pid)
            && other.parent.is_some_and(is_reaper)
    });
    orphans.map(|orphan| orphan.pid).collect()
}

#[allow(
    unsafe_code,
    reason = "rustix cannot return a session whose leader is outside our container"
)]
fn session_of(pid: Pid) -> i32 {
    // SAFETY: `getsid` takes and returns only integers, so it cannot access our memory.
    unsafe { libc::getsid(pid.as_raw_pid()) }
}

/// Tells whether `child` has ended, without reaping it. `None` asks about any child.
/// Returns an error if there is no such child.
#[allow(unsafe_code, reason = "rustix lacks waitid on OpenBSD")]
pub fn has_ended(child: Option<Pid>) -> io::Result<bool> {
    let (kind, id) = child.map_or((libc::P_ALL, 0), |pid| (libc::P_PID, pid.as_raw_pid()));
    let peek = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: all zeroes is a valid `siginfo_t`, and the call only fills it in.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        match libc::waitid(kind, id as libc::id_t, &mut info, peek) {
            // macOS also reports a child that has only stopped.
            0 => Ok(info.si_signo != 0 && is_end(info.si_code)),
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

/// Whether our process group is the group of the session leader. No job control shell stands above
/// such a group to continue it, so the system does not stop it on Ctrl-Z.
#[allow(
    unsafe_code,
    reason = "rustix cannot return a session whose leader is outside our container"
)]
pub fn is_beyond_job_control() -> bool {
    // SAFETY: both calls take and return only integers, so they cannot access our memory.
    unsafe { libc::getsid(0) == libc::getpgrp() }
}

#[allow(unsafe_code, reason = "rustix cannot return a group whose leader is outside our container")]
fn group_of(pid: Pid) -> io::Result<Option<Pid>> {
    // SAFETY: `getpgid` takes and returns only integers, so it cannot access our memory.
    match unsafe { libc::getpgid(pid.as_raw_pid()) } {
        ..0 => Err(io::Error::last_os_error()),
        group => Ok(Pid::from_raw(group)),
    }
}

pub fn living_processes() -> Vec<Process> {
    living_processes_where(|_| true)
}

pub fn living_children() -> Vec<Process> {
    // `has_ended` fails for a process that is not our child.
    living_processes_where(|pid| has_ended(Some(pid)).is_ok())
}

/// Returns the living members of the process groups `groups`.
pub fn living_members(groups: &[Pid]) -> Vec<Process> {
    let is_wanted = |group: Option<Pid>| group.is_some_and(|group| groups.contains(&group));
    // OpenBSD does not reveal the group of a process in another session. Such a process is read in
    // full, and its group is checked afterwards.
    let mut members = living_processes_where(|pid| group_of(pid).map_or(true, is_wanted));
    members.retain(|process| is_wanted(process.group));
    members
}

/// Returns the living processes whose ids pass `is_wanted`. On Linux this skips the files in `/proc`
/// of all other processes, which saves most of the time.
fn living_processes_where(is_wanted: impl Fn(Pid) -> bool) -> Vec<Process> {
    let keep_wanted =
        |all: Vec<Process>| all.into_iter().filter(|process| is_wanted(process.pid)).collect();
    if !cfg!(any(target_os = "linux", target_os = "android")) {
        return keep_wanted(ask_ps());
    }
    // `/proc` may be missing, or may belong to the host of our container, which has other process ids.
    let is_ours =
        fs::read_link("/proc/self").is_ok_and(|us| us == Path::new(&getpid().to_string()));
    if is_ours { read_proc(&is_wanted) } else { keep_wanted(probe_process_ids()) }
}

fn read_proc(is_wanted: impl Fn(Pid) -> bool) -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| {
        let pid = parse_pid(entry.file_name().to_str()?).filter(|&pid| is_wanted(pid))?;
        parse_proc_stat(pid, &fs::read(entry.path().join("stat")).ok()?)
    });
    processes.collect()
}

/// Parses `/proc/PID/stat`. Returns `None` for a zombie.
fn parse_proc_stat(pid: Pid, stat: &[u8]) -> Option<Process> {
    // The name of the command is in parentheses and may hold any byte, so count the fields after it.
    let after_name = stat.rsplit_once_str(")")?.1.to_str().ok()?;
    let fields: Vec<&str> = after_name.split_whitespace().collect();
    let [state, parent, group] = *fields.first_chunk()?;
    if state.starts_with('Z') {
        return None;
    }
    let resident_pages: Option<u64> = fields.get(21)?.parse().ok();
    Some(Process {
        pid,
        parent: parse_pid(parent),
        group: parse_pid(group),
        // These are the user and system times of the process, and those of its reaped children.
        cpu: Some(fields.get(11..15)?.join("+")),
        memory_bytes: resident_pages.map(|pages| pages * rustix::param::page_size() as u64),
        started: fields.get(19)?.parse().ok(),
    })
}

fn ask_ps() -> Vec<Process> {
    // POSIX names no column for the state. The BSDs call it `state`, and illumos and Solaris `s`.
    for state in ["state=", "s="] {
        let mut ps = Command::new("ps");
        ps.arg("-A");
        for column in ["pid=", state, "ppid=", "pgid=", "time=", "etime=", "rss="] {
            ps.args(["-o", column]);
        }
        // `ps` gets its own process group, so that it is not mistaken for one of our jobs.
        let listing = ps.process_group(0).output().map(|ps| ps.stdout).unwrap_or_default();
        let all: Vec<Process> = listing.to_str_lossy().lines().filter_map(parse_ps_line).collect();
        if !all.is_empty() {
            return all;
        }
    }
    Vec::new()
}

/// Parses `PID STATE PARENT GROUP TIME ELAPSED KIBIBYTES`. Returns `None` for a zombie.
fn parse_ps_line(line: &str) -> Option<Process> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let [pid, state, parent, group, cpu, elapsed, kibibytes] = fields[..] else { return None };
    if state.starts_with('Z') {
        return None;
    }
    Some(Process {
        pid: parse_pid(pid)?,
        parent: parse_pid(parent),
        group: parse_pid(group),
        cpu: Some(cpu.to_owned()),
        memory_bytes: kibibytes.parse::<u64>().ok().map(|size| size * 1024),
        started: seconds_in(elapsed).map(|seconds| -seconds),
    })
}

fn parse_pid(field: &str) -> Option<Pid> {
    Pid::from_raw(field.parse::<i32>().ok()?.max(0))
}

/// Parses `[[DAYS-]HOURS:]MINUTES:SECONDS`.
fn seconds_in(elapsed: &str) -> Option<i64> {
    let parts = elapsed.rsplit([':', '-']).zip([1, 60, 3600, 86_400]);
    parts.map(|(part, unit)| part.parse::<i64>().ok()?.checked_mul(unit)).sum()
}

/// Finds processes when the process table cannot be read. It tries each of the lowest process ids and
/// each of the most recently assigned ones. This shows which processes are our children, but not who
/// the parents of the others are. That is enough to stop all our descendants, because each one becomes
/// our child when its parent dies.
fn probe_process_ids() -> Vec<Process> {
    const SPAN: i32 = 32_768;
    let newest = newest_pid().unwrap_or_else(getpid).as_raw_pid();
    let ids = (1..=SPAN).chain((newest - SPAN).max(SPAN + 1)..=newest);
    let processes = ids.filter_map(Pid::from_raw).filter_map(|pid| {
        let group = group_of(pid).ok()?;
        let parent = match has_ended(Some(pid)) {
            Ok(true) => return None,
            Ok(false) => Some(getpid()),
            Err(_) => None,
        };
        Some(Process { pid, parent, group, cpu: None, memory_bytes: None, started: None })
    });
    processes.collect()
}

/// Returns the most recently assigned process id, by starting a thread and taking its id. On Linux,
/// threads and processes get their ids from one counter.
fn newest_pid() -> Option<Pid> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    return std::thread::Builder::new().spawn(rustix::thread::gettid).ok()?.join().ok();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    None
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::process::Stdio;

    use super::*;

    #[test]
    fn a_grandchild_is_a_member_of_its_group_but_not_our_child() {
        let mut shell = Command::new("sh");
        shell.args(["-c", "sleep 60 & echo $!; wait"]).process_group(0).stdout(Stdio::piped());
        let mut shell = shell.spawn().unwrap();
        let child = Pid::from_child(&shell);
        let line = BufReader::new(shell.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let grandchild = parse_pid(&line).unwrap();

        let ids = |all: Vec<Process>| all.iter().map(|process| process.pid).collect::<Vec<_>>();
        let children = ids(living_children());
        let members = ids(living_members(&[child]));
        rustix::process::kill_process_group(child, rustix::process::Signal::KILL).unwrap();
        shell.wait().unwrap();

        assert_eq!(children, [child]);
        assert!(members.len() == 2 && members.contains(&child) && members.contains(&grandchild));
    }
}
