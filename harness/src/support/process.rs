//! Runs one process in its own process group, with limits on its time, output and memory.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::RwLock;
use std::time::{Duration, Instant};
use std::{fmt, mem, thread};

use anyhow::Result;
use mamake::Ending;
use mamake_common::process_table::{has_ended, living_members};
use mamake_common::signals::{INTERRUPTIONS, set_blocked};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{self, Pid, Signal, WaitOptions};
use signal_hook::low_level::signal_name;
use wait4::{ResUse, Wait4};

use super::{cleanup, memory, suspension};

/// Keeps threads from forking while another thread writes an executable file. The forked child would
/// hold that file open until its `exec`, and running the file would then fail with ETXTBSY.
static WRITING_PROGRAM: RwLock<()> = RwLock::new(());

const MAX_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// If the gap between two polls is longer than this, `mamtest` was probably suspended, as by Ctrl-Z.
/// Such a gap does not count towards the timeout.
const MAX_GAP: Duration = Duration::from_secs(1);
/// The file descriptors that `without_inheritance` closes in a child. No conformance case checks a
/// descriptor above this range.
const INHERITED_DESCRIPTORS: Range<RawFd> = 3..256;
const SIGNALS: Range<i32> = 1..32;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub time: Duration,
    /// The limit for each of standard output and standard error.
    pub output_bytes: usize,
    /// Whether to stop the process if it uses too much memory.
    pub guards_memory: bool,
}

/// A signal to send to the process as soon as `is_due` returns true.
pub struct Cue {
    pub is_due: Box<dyn FnMut() -> bool>,
    pub signal: i32,
    pub whole_group: bool,
}

/// A function that tells whether a process hangs. It takes the process id and the time that the
/// process has run so far.
pub type HangTest = Box<dyn FnMut(Pid, Duration) -> bool>;

/// What to do while waiting for a process, apart from enforcing its limits.
#[derive(Default)]
pub struct Watch {
    pub cue: Option<Cue>,
    pub hangs: Option<HangTest>,
    /// Whether to copy the process's output to our own standard output and standard error as it arrives.
    pub echoes: bool,
}

/// How a supervised process has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exit(u8),
    Signal(i32),
    Timeout,
    Hang,
    /// The process wrote more output than its limit allows.
    Flood,
    OutOfMemory,
}

impl End {
    /// Whether we have killed the process because it hit a limit or hung.
    pub fn is_forced(self) -> bool {
        !matches!(self, End::Exit(_) | End::Signal(_))
    }
}

impl From<ExitStatus> for End {
    fn from(status: ExitStatus) -> End {
        status.signal().map_or(End::Exit(status.code().unwrap_or_default() as u8), End::Signal)
    }
}

/// Converts how a child has ended into how this process should end. A process that wraps a child uses
/// it to exit with the same status, or to die of the same signal.
impl From<End> for Ending {
    fn from(end: End) -> Ending {
        match end {
            End::Exit(status) => Ending::Status(status),
            End::Signal(signal) => Ending::Signal(signal),
            _ => Ending::Signal(libc::SIGKILL),
        }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            End::Exit(status) => write!(f, "{status}"),
            End::Signal(signal) => match signal_name(signal) {
                Some(name) => write!(f, "killed by {name}"),
                None => write!(f, "killed by signal {signal}"),
            },
            End::Timeout => f.write_str("timed out"),
            End::Hang => f.write_str("hung, with no action running and no use of the CPU"),
            End::Flood => f.write_str("stopped for too much output"),
            End::OutOfMemory => f.write_str("stopped for too much memory"),
        }
    }
}

#[derive(Debug)]
pub struct Finished {
    pub end: End,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    /// Whether other members of the process group were still running when the process ended. Those
    /// members have been killed.
    pub had_survivors: bool,
    pub cost: ResourceUse,
}

/// The resources that a process has used, together with all the children that it has waited for.
#[derive(Clone, Copy, Debug, Default)]
pub struct ResourceUse {
    pub elapsed: Duration,
    pub cpu: Duration,
    /// The peak memory of the largest single process.
    pub peak_memory_bytes: u64,
}

/// Looks up a signal by its name without `SIG`. Only the signals that a case may send or expect are
/// known.
pub fn signal_named(name: &str) -> Option<i32> {
    INTERRUPTIONS.into_iter().find(|&signal| signal_name(signal) == Some(&format!("SIG{name}")))
}

pub fn write_file(path: &Path, content: &[u8], mode: Option<u32>) -> io::Result<()> {
    let is_program = mode.is_some_and(|mode| mode & 0o111 != 0);
    let _no_forks = if is_program { Some(WRITING_PROGRAM.write()) } else { None };
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).open(path)?;
    file.write_all(content)?;
    mode.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))
}

pub fn supervise(command: &mut Command, limits: Limits, watch: Watch) -> Result<Finished> {
    let mut running = Running::start(command.process_group(0), limits)?;
    let end = running.wait(watch)?;
    Ok(running.finish(end))
}

/// Makes `command` start a new session, so that it has no controlling terminal. With only a new
/// process group it would be a background job, and be stopped as soon as it used the terminal.
#[allow(unsafe_code, reason = "std has no stable way to start a session")]
pub fn without_terminal(command: &mut Command) -> &mut Command {
    // SAFETY: `setsid` may be called between `fork` and `exec`, and nothing else is done there.
    unsafe { command.pre_exec(|| Ok(process::setsid().map(drop)?)) }
}

/// Keeps `command` from inheriting the extra descriptors and the blocked signals that we were started with.
#[allow(unsafe_code, reason = "std has no safe way to reach a descriptor that it did not open")]
pub fn without_inheritance(command: &mut Command) -> &mut Command {
    // SAFETY: `fcntl` and changing the signal mask are both allowed between `fork` and `exec`.
    unsafe {
        command.pre_exec(|| {
            for descriptor in INHERITED_DESCRIPTORS {
                libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            SIGNALS.for_each(|signal| set_blocked(signal, false));
            Ok(())
        })
    }
}

/// A process under supervision. Dropping it kills its whole group.
pub struct Running {
    group: Group,
    streams: [Stream; 2],
    limits: Limits,
    started: Instant,
    /// The time from the start until the process ended, or until we stopped waiting for it.
    elapsed: Duration,
}

impl Running {
    /// Starts `command`, which must already be set up to lead a process group or a session.
    pub fn start(command: &mut Command, limits: Limits) -> Result<Running> {
        cleanup::check_not_interrupted()?;
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        suspension::prepare(command);
        let started = Instant::now();
        let leader = {
            let _no_writing = WRITING_PROGRAM.read();
            command.spawn()?
        };
        let mut group = Group { leader, usage: None };
        let streams = [
            Stream::new(group.leader.stdout.take().map(OwnedFd::from), limits.output_bytes)?,
            Stream::new(group.leader.stderr.take().map(OwnedFd::from), limits.output_bytes)?,
        ];
        Ok(Running { group, streams, limits, started, elapsed: Duration::ZERO })
    }

    pub fn group(&self) -> Pid {
        self.group.id()
    }

    pub fn wait(&mut self, watch: Watch) -> Result<End> {
        let Watch { mut cue, mut hangs, echoes } = watch;
        let Running { group, streams, .. } = self;
        if echoes {
            streams[0].echo = Some(Box::new(io::stdout()));
            streams[1].echo = Some(Box::new(io::stderr()));
        }
        let mut interval = Duration::from_micros(50);
        let mut running_time = Duration::ZERO;
        let mut last_poll = self.started;
        let mut memory_checked_at = Duration::ZERO;
        // Wait until the process exits, rather than until its output pipes close. One of its children
        // may keep the pipes open for longer.
        let end = loop {
            cleanup::check_not_interrupted()?;
            let status = group.leader_status()?;
            streams.iter_mut().try_for_each(Stream::read_available)?;
            if streams.iter().any(Stream::overflows) {
                break End::Flood;
            }
            if let Some(status) = status {
                break End::from(status);
            }
            let gap = mem::replace(&mut last_poll, Instant::now()).elapsed();
            if gap < MAX_GAP {
                running_time += gap;
            }
            if running_time > self.limits.time {
                break End::Timeout;
            }
            if self.limits.guards_memory && running_time > memory_checked_at + MEMORY_CHECK_INTERVAL
            {
                memory_checked_at = running_time;
                if memory::is_excessive(group.id()) {
                    break End::OutOfMemory;
                }
            }
            if hangs.as_mut().is_some_and(|hangs| hangs(group.id(), running_time)) {
                break End::Hang;
            }
            if let Some(due) = cue.take_if(|cue| (cue.is_due)()) {
                group.signal(due.signal, due.whole_group);
            }
            // `await_output` returns as soon as the process writes something, but it cannot notice
            // two events. One is that the signal in `cue` becomes due. The other is that the process
            // exits after its pipes have closed. To notice those promptly, poll with short sleeps
            // that grow longer.
            let must_poll_for_cue = cue.is_some() && interval < MAX_POLL_INTERVAL;
            if !must_poll_for_cue && streams.iter().any(|stream| stream.pipe.is_some()) {
                await_output(streams)?;
            } else {
                thread::sleep(interval);
                interval = MAX_POLL_INTERVAL.min(interval * 3 / 2);
            }
        };
        self.elapsed = self.started.elapsed();
        Ok(end)
    }

    /// Sends `signal` to the remaining members of the process group. Returns whether they all ended
    /// within `grace`.
    pub fn ask_to_end(&mut self, signal: i32, grace: Duration) -> bool {
        self.group.signal(signal, true);
        self.group.signal(libc::SIGCONT, true);
        let deadline = Instant::now() + grace;
        loop {
            let has_ended = matches!(self.group.leader_status(), Ok(Some(_)))
                && !self.group.has_living_members();
            for stream in &mut self.streams {
                // `read_available` also copies the process's output to our own. That fails if, for
                // example, our output is a pipe that has been closed. In that case, stop copying.
                if stream.read_available().is_err() {
                    stream.echo = None;
                }
            }
            if has_ended || Instant::now() > deadline {
                return has_ended;
            }
            thread::sleep(MAX_POLL_INTERVAL);
        }
    }

    pub fn finish(self, end: End) -> Finished {
        let cost = self.group.cost(self.elapsed);
        let had_survivors = !end.is_forced() && self.group.has_living_members();
        let [stdout, stderr] = self.streams.map(|stream| stream.bytes);
        Finished { end, stdout, stderr, had_survivors, cost }
    }
}

/// A process group, identified by its leader. Dropping it kills every member.
struct Group {
    leader: Child,
    /// The leader's status and resource usage, once it has been reaped.
    usage: Option<ResUse>,
}

impl Group {
    fn id(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    fn leader_status(&mut self) -> io::Result<Option<ExitStatus>> {
        if self.usage.is_none() && has_ended(Some(self.id()))? {
            self.usage = Some(self.leader.wait4()?);
        }
        Ok(self.usage.as_ref().map(|usage| usage.status))
    }

    fn cost(&self, elapsed: Duration) -> ResourceUse {
        let usage = self.usage.as_ref().map(|usage| &usage.rusage);
        let cpu = usage.map_or(Duration::ZERO, |usage| usage.utime + usage.stime);
        ResourceUse { elapsed, cpu, peak_memory_bytes: usage.map_or(0, |usage| usage.maxrss) }
    }

    fn signal(&self, signal: i32, whole_group: bool) {
        let send = if whole_group { process::kill_process_group } else { process::kill_process };
        if let Some(signal) = Signal::from_named_raw(signal) {
            let _ = send(self.id(), signal);
        }
    }

    /// Reaps the members that have ended, and tells whether any is left. Call it after the leader has ended.
    fn has_living_members(&self) -> bool {
        while let Ok(Some(_)) = process::waitpgid(self.id(), WaitOptions::NOHANG) {}
        process::test_kill_process_group(self.id()).is_ok()
            && !living_members(&[self.id()]).is_empty()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = process::kill_process_group(self.id(), Signal::KILL);
        if self.usage.is_none() {
            // The leader may have moved to another process group and so escaped the signal above.
            // Kill it directly.
            let _ = self.leader.kill();
            let _ = self.leader.wait();
        }
        // Wait for the killed members, so that none can write in a folder that we are about to remove.
        while process::waitpgid(self.id(), WaitOptions::empty()).is_ok() {}
    }
}

struct Stream {
    pipe: Option<File>,
    bytes: Vec<u8>,
    cap: usize,
    echo: Option<Box<dyn Write>>,
}

impl Stream {
    fn new(pipe: Option<OwnedFd>, cap: usize) -> io::Result<Stream> {
        pipe.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        Ok(Stream { pipe: pipe.map(File::from), bytes: Vec::new(), cap, echo: None })
    }

    fn read_available(&mut self) -> io::Result<()> {
        let Some(pipe) = &self.pipe else { return Ok(()) };
        let known = self.bytes.len();
        match pipe.take((self.cap + 1 - known) as u64).read_to_end(&mut self.bytes) {
            Ok(_) => self.pipe = None,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        self.echo.as_mut().map_or(Ok(()), |echo| echo.write_all(&self.bytes[known..]))
    }

    fn overflows(&self) -> bool {
        self.bytes.len() > self.cap
    }
}

fn await_output(streams: &[Stream]) -> io::Result<()> {
    let pipes = streams.iter().filter_map(|stream| stream.pipe.as_ref());
    let mut watched: Vec<PollFd> = pipes.map(|pipe| PollFd::new(pipe, PollFlags::IN)).collect();
    match poll(&mut watched, Timespec::try_from(MAX_POLL_INTERVAL).ok().as_ref()) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
