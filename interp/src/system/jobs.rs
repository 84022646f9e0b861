//! Starts, awaits and stops the processes of a run, which are called jobs here.
//!
//! Jobs stay in our process group, so that terminal signals, Ctrl-Z and a `kill` of the group reach
//! them as they would under the original.

use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeReader, Read, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use mamake_common::signals::killed_by;
use mamake_common::{descendants, process_table};
use rustix::process::{self, Pid, Resource, WaitOptions, WaitStatus};
use tempfile::TempPath;

use super::console::Console;
use super::scratch;
use super::signals::Signals;
use super::spawn::spawn;
use crate::diagnostic::{Cause, Result, Stop, system};
use crate::limits::Limit;

/// A process that is ready to start.
pub struct Launch {
    pub command: Command,
    /// The file that the process writes. The file is removed if the process fails. It is also removed
    /// if the process has changed it and is then interrupted. A half-written file would otherwise
    /// look up to date to the next run.
    pub target: Option<PathBuf>,
    /// Whether to save the process's standard output and standard error in one file until the process
    /// ends.
    pub saves_output: bool,
    /// A temporary file that holds a long script. It is deleted when the process has ended.
    pub script_file: Option<TempPath>,
}

impl Launch {
    pub fn new(command: Command) -> Launch {
        Launch { command, target: None, saves_output: false, script_file: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(usize);

struct Job {
    id: JobId,
    started: SystemTime,
    /// The target's fingerprint (its inode, size and times) from before the job started, and its path.
    target: Option<(Option<Fingerprint>, PathBuf)>,
    output: Option<File>,
    script_file: Option<TempPath>,
}

pub struct Ended {
    pub id: JobId,
    /// The exit status, or 128 plus the number of the signal that killed it.
    pub status: u8,
    pub ran: Range<SystemTime>,
    pub output: Option<File>,
}

pub struct Jobs<'a> {
    console: &'a Console,
    signals: Signals,
    inherited_children: Vec<Pid>,
    /// The number of jobs that have been started so far.
    started: usize,
    running: Vec<(Pid, Job)>,
    /// The jobs that have ended, in the order in which they ended. A job stays here until a caller
    /// collects its result.
    ended: Vec<Ended>,
}

impl<'a> Jobs<'a> {
    pub fn new(console: &'a Console) -> Result<Jobs<'a>> {
        let signals = Signals::catch(console.write_timeout.signal.clone());
        process_table::adopt_orphans();
        Ok(Jobs {
            console,
            signals: signals.map_err(system("cannot catch signals"))?,
            inherited_children: descendants::inherited_children(),
            started: 0,
            running: Vec::new(),
            ended: Vec::new(),
        })
    }

    /// Starts a job.
    ///
    /// `actions.descriptors`: Rust opens every descriptor with close-on-exec, so the job inherits none of ours.
    pub fn start(&mut self, mut launch: Launch) -> Result<JobId> {
        let output = if launch.saves_output { Some(scratch::file(b"")?) } else { None };
        if let Some(file) = &output {
            let copy = || file.try_clone().map_err(system("cannot save an action's output"));
            launch.command.stdout(copy()?).stderr(copy()?);
        }
        self.started += 1;
        let id = JobId(self.started);
        let target = launch.target.map(|path| (fingerprint(&path), path));
        let script_file = launch.script_file;
        let job = Job { id, started: SystemTime::now(), target, output, script_file };
        self.signals.defer(true);
        let shell = launch.command.get_program().as_bytes().to_vec();
        // `actions.no-shell`: if the shell cannot be run, the job fails at once with status 127 or 126,
        // as a command would in the shell.
        let report = |error: io::Error| {
            let status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
            self.console.warning(&Cause::CannotRunShell(error).about(&shell));
            status
        };
        match spawn(launch.command, &self.signals, report) {
            Ok(pid) => self.running.push((pid, job)),
            // `failure.no-process`: if the system has no room for another process, the run ends.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::OutOfMemory) =>
            {
                self.signals.defer(!self.running.is_empty());
                return Err(system("fork() failed")(error));
            }
            Err(error) => {
                let status = report(error);
                self.end(job, status, true);
            }
        }
        Ok(id)
    }

    /// Runs a process to its end, and returns its status.
    pub fn run(&mut self, launch: Launch) -> Result<u8> {
        let id = self.start(launch)?;
        Ok(self.wait_for(id)?.status)
    }

    /// Runs a process to its end, and returns its standard output unless it failed.
    pub fn output_of(&mut self, mut launch: Launch) -> Result<Option<Vec<u8>>> {
        let (mut pipe, writer) = io::pipe().map_err(system("cannot make a pipe"))?;
        rustix::io::ioctl_fionbio(&pipe, true).map_err(system("cannot make a pipe"))?;
        launch.command.stdout(writer);
        let id = self.start(launch)?;
        let mut output = Vec::new();
        // `actions.daemon`: wait for the end of the process and not for the end of the pipe, which a
        // daemon may hold open.
        loop {
            self.reap()?;
            let is_open = read_available(&mut pipe, &mut output).inspect_err(|_| self.kill(id))?;
            if let Some(ended) = self.take(id) {
                return Ok(if ended.status == 0 { Some(output) } else { None });
            }
            self.sleep(if is_open { Some(&pipe) } else { None })?;
        }
    }

    pub fn wait_for(&mut self, id: JobId) -> Result<Ended> {
        loop {
            if let Some(ended) = self.take(id) {
                return Ok(ended);
            }
            self.wait_for_change()?;
        }
    }

    /// Sleeps until a job may have ended. At least one job must be running.
    pub fn wait_for_change(&mut self) -> Result<()> {
        self.sleep(None)?;
        self.reap()
    }

    /// Removes and returns the job that ended first, among those whose results have not been collected.
    pub fn take_ended(&mut self) -> Option<Ended> {
        if self.ended.is_empty() { None } else { Some(self.ended.remove(0)) }
    }

    /// Collects the jobs that have ended, without waiting. If a signal has arrived, stops all jobs.
    pub fn reap(&mut self) -> Result<()> {
        while !self.running.is_empty() {
            let child =
                process::wait(WaitOptions::NOHANG).map_err(system("cannot wait for a job"))?;
            // Check for signals after the wait. A signal such as Ctrl-C reaches both us and the job, so
            // it may be the reason why the job has ended. The job must then count as interrupted, not
            // as finished.
            self.check_signals()?;
            let Some((pid, status)) = child else { break };
            if let Some(index) = self.running.iter().position(|(other, _)| *other == pid) {
                let (_, job) = self.running.remove(index);
                let status = exit_status(status);
                // `failure.remove`: the target of a failed job is removed.
                self.end(job, status, status != 0);
            }
        }
        Ok(())
    }

    /// `signals.interrupt`: if a signal has arrived, stops every job and fails with that signal.
    pub fn check_signals(&mut self) -> Result<()> {
        let Some(signal) = self.signals.received() else {
            return Ok(());
        };
        descendants::stop_all(
            signal,
            &self.inherited_children,
            self.running.iter().map(|(pid, _)| *pid),
        );
        while let Some((_, job)) = self.running.pop() {
            // `signals.targets`: the target is removed only if the job has changed it.
            let has_written =
                job.target.as_ref().is_some_and(|(before, path)| fingerprint(path) != *before);
            self.end(job, killed_by(signal), has_written);
        }
        Err(Stop::Signal(signal))
    }

    /// Records the end of a job.
    ///
    /// `limits.descriptors`: from here on the job holds at most one descriptor, for the file with its
    /// saved output. That file is closed when the output has been printed.
    fn end(&mut self, job: Job, status: u8, removes_target: bool) {
        let Job { id, started, target, output, script_file } = job;
        if removes_target && let Some((_, path)) = target {
            // `remove_file` fails if the target does not exist or is a folder. Ignore both errors,
            // because a target that is a folder is meant to be kept.
            let _ = fs::remove_file(path);
        }
        drop(script_file);
        let output = output.and_then(|mut file| file.rewind().ok().map(|()| file));
        self.ended.push(Ended { id, status, ran: started..SystemTime::now(), output });
        self.signals.defer(!self.running.is_empty());
    }

    fn kill(&self, id: JobId) {
        for (pid, _) in self.running.iter().filter(|(_, job)| job.id == id) {
            descendants::kill(*pid);
        }
    }

    fn take(&mut self, id: JobId) -> Option<Ended> {
        let index = self.ended.iter().position(|job| job.id == id)?;
        Some(self.ended.remove(index))
    }

    fn sleep(&self, pipe: Option<&PipeReader>) -> Result<()> {
        self.signals.sleep(pipe).map_err(system("cannot wait for a job"))
    }
}

/// Returns how many jobs can run at once within the limit on open files. Each job takes one descriptor
/// for its saved output.
pub fn max_concurrent() -> usize {
    const FOR_OTHER_USES: u64 = 24;
    let descriptors = process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(descriptors.saturating_sub(FOR_OTHER_USES)).unwrap_or(usize::MAX)
}

/// The inode, size, mtime and ctime of a file, which together tell whether it has been written.
type Fingerprint = (u64, u64, Option<SystemTime>, i64, i64);

fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let file = fs::metadata(path).or_else(|_| fs::symlink_metadata(path)).ok()?;
    Some((file.ino(), file.size(), file.modified().ok(), file.ctime(), file.ctime_nsec()))
}

/// `failure.killed`: a job that a signal has killed gets the status 128 plus the signal's number.
fn exit_status(status: WaitStatus) -> u8 {
    match status.terminating_signal() {
        Some(signal) => killed_by(signal),
        None => status.exit_status().map_or(u8::MAX, |status| status as u8),
    }
}

/// Appends what `pipe` holds to `output`. Returns whether more may come.
fn read_available(pipe: &mut PipeReader, output: &mut Vec<u8>) -> Result<bool> {
    // Read up to two bytes more than the size limit of a value. The first may be the output's final
    // newline, which does not count towards the limit. The second shows that the output is too long.
    let room = Limit::Expansion.max() + 2 - output.len();
    let outcome = pipe.take(room as u64).read_to_end(output);
    Limit::Expansion.check(output.len().saturating_sub(1))?;
    match outcome {
        Ok(_) => Ok(false),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
        Err(error) => Err(system("cannot read a script's output")(error)),
    }
}
