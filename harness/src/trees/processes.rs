//! Reads the state, CPU time and memory of a build's processes from Linux's `/proc`. On other systems
//! these functions return `None` or `false`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;

use crate::support::machine::proc_field;

/// Whether every descendant of this process is blocked, so that the build cannot continue until this
/// process does something.
///
/// Threads are inspected one after another, so thread B may wake thread A just after A was seen asleep.
/// All threads are therefore inspected twice. If none has had a context switch in between, then all
/// were asleep at the same moment.
pub fn is_build_blocked() -> bool {
    let sample = || switches_if_all_blocked(children_of(std::process::id())?);
    let first = sample();
    first.is_some() && first == sample()
}

/// For each thread, its folder in `/proc` and its counts of context switches.
type ContextSwitches = Vec<(PathBuf, String)>;

/// Returns the context switch counts of every thread of the processes `to_visit` and of their
/// descendants. Returns `None` if any thread is not blocked, or is blocked with a timeout.
pub fn switches_if_all_blocked(mut to_visit: Vec<u32>) -> Option<ContextSwitches> {
    let mut switches = ContextSwitches::new();
    while let Some(pid) = to_visit.pop() {
        for thread in threads_of(pid)? {
            let status = fs::read_to_string(thread.join("status")).ok()?;
            let is_blocked = proc_field(&status, "State")?.starts_with(['S', 'Z']);
            if !is_blocked || is_in_timed_sleep(&thread) {
                return None;
            }
            let counts = ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"];
            let counts = counts.map(|name| proc_field(&status, name).unwrap_or_default());
            switches.push((thread, counts.join(" ")));
        }
        to_visit.extend(children_of(pid)?);
    }
    Some(switches)
}

/// Whether a blocked thread will wake by itself, as in `sleep` or in a `select` with a timeout.
fn is_in_timed_sleep(thread: &Path) -> bool {
    fs::read_to_string(thread.join("wchan")).is_ok_and(|function| function.contains("nanosleep"))
        || fs::read_to_string(thread.join("syscall")).is_ok_and(|call| has_timeout(&call))
}

/// Whether a thread is in a system call that has a timeout. `call` is the content of the thread's
/// `syscall` file in `/proc`: the number of the call, followed by its arguments in hexadecimal.
#[cfg(target_os = "linux")]
fn has_timeout(call: &str) -> bool {
    let words: Vec<&str> = call.split_whitespace().collect();
    let is_pointer = |argument: usize| words.get(argument).is_some_and(|word| *word != "0x0");
    let is_not_negative =
        |argument: usize| words.get(argument).is_some_and(|word| !word.ends_with("ffffffff"));
    match words.first().and_then(|number| number.parse().ok()) {
        Some(libc::SYS_ppoll | libc::SYS_rt_sigtimedwait) => is_pointer(3),
        Some(libc::SYS_futex) => is_pointer(4),
        Some(libc::SYS_pselect6) => is_pointer(5),
        Some(libc::SYS_epoll_pwait) => is_not_negative(4),
        #[cfg(target_arch = "x86_64")]
        Some(libc::SYS_select) => is_pointer(5),
        #[cfg(target_arch = "x86_64")]
        Some(libc::SYS_poll) => is_not_negative(3),
        #[cfg(target_arch = "x86_64")]
        Some(libc::SYS_epoll_wait) => is_not_negative(4),
        _ => false,
    }
}

#[cfg(not(target_os = "linux"))]
fn has_timeout(_: &str) -> bool {
    false
}

fn threads_of(pid: u32) -> Option<Vec<PathBuf>> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).ok()?;
    Some(entries.flatten().map(|entry| entry.path()).collect())
}

pub fn children_of(pid: u32) -> Option<Vec<u32>> {
    let mut children: Vec<u32> = Vec::new();
    for thread in threads_of(pid)? {
        let list = fs::read_to_string(thread.join("children")).ok()?;
        children.extend(list.split_whitespace().filter_map(|child| child.parse::<u32>().ok()));
    }
    Some(children)
}

/// Whether the process `pid` is an action or a script, as opposed to a helper process of the
/// implementation.
///
/// An action starts as `sh -c` (the clause `actions.shell-call`), but that shell may `exec` its last
/// command. So a process also counts if it has `.` in its `PATH`, because an implementation adds `.`
/// for every action (the clause `actions.path`).
pub fn is_action(pid: u32) -> bool {
    let read = |file: &str| fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let arguments = read("cmdline");
    let mut words = arguments.split(|&byte| byte == 0);
    if matches!(words.next(), Some(b"sh" | b"/bin/sh")) && words.next() == Some(b"-c") {
        return true;
    }
    let environment = read("environ");
    let mut variables = environment.split(|&byte| byte == 0);
    let search_path = variables.find_map(|variable| variable.strip_prefix(b"PATH="));
    search_path.unwrap_or_default().split(|&byte| byte == b':').any(|folder| folder == b".")
}

/// Whether any descendant of the process `pid` is an action or a script.
pub fn has_running_action(pid: u32) -> bool {
    let children = children_of(pid).unwrap_or_default();
    children.into_iter().any(|child| is_action(child) || has_running_action(child))
}

/// Returns the CPU time of the process `pid` and of each of its living descendants.
pub fn cpu_times_from(pid: u32) -> Option<Vec<(u32, Duration)>> {
    let mut times = vec![(pid, cpu_time(pid)?)];
    for child in children_of(pid)? {
        times.extend(cpu_times_from(child)?);
    }
    Some(times)
}

/// Returns the peak resident memory of a living process since its last `exec`.
pub fn peak_memory_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes: u64 = proc_field(&status, "VmHWM")?.strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes * 1024)
}

/// The CPU time of all threads of a process, without that of its children.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "neither std nor rustix can read the clock of another process")]
pub fn cpu_time(pid: u32) -> Option<Duration> {
    // SAFETY: all zeroes is a valid `timespec`, and the calls only fill in what they are given.
    let time = unsafe {
        let mut clock: libc::clockid_t = 0;
        let mut time: libc::timespec = std::mem::zeroed();
        if libc::clock_getcpuclockid(pid.try_into().ok()?, &mut clock) != 0
            || libc::clock_gettime(clock, &mut time) != 0
        {
            return None;
        }
        time
    };
    Some(Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?))
}

/// Waits until `child` has exited, and returns its CPU time. The child is not reaped, because its CPU
/// clock cannot be read after that.
#[cfg(target_os = "linux")]
pub fn cpu_time_at_end(child: &Child) -> Option<Duration> {
    use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    rustix::io::retry_on_intr(|| waitid(WaitId::Pid(Pid::from_child(child)), options)).ok()?;
    cpu_time(child.id())
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_time(_: u32) -> Option<Duration> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_time_at_end(_: &Child) -> Option<Duration> {
    None
}
