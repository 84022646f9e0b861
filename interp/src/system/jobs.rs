//! Starts, awaits and stops processes: `signals.interrupt`, `signals.targets`, `failure.remove`,
//! `failure.killed`, `failure.no-process`, `actions.no-shell` and `actions.daemon`. Each descriptor
//! closes on `exec`, and with its owner: `actions.descriptors` and `limits.descriptors`.
//!
//! Jobs stay in our process group, so that the terminal, Ctrl-Z and a `kill` of the group reach
//! them as they would reach the original's.

use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeReader, Read, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use rustix::process::{self, Pid, Resource, WaitOptions, WaitStatus};
use tempfile::TempPath;

use super::console::Console;
use super::signals::{Signals, killed_by};
use super::spawn::spawn;
use super::{descendants, process_table, scratch};
use crate::diagnostic::{Cause, Result, Stop, system};
use crate::limits::Limit;

/// A process that is ready to start.
pub struct Launch {
    pub command: Command,
    /// The file that it writes. It is removed if the process fails, or changes it and is
    /// interrupted, because a half-written file would look fresh to the next run.
    pub product: Option<PathBuf>,
    /// Whether to hold back both of its output streams until it has ended.
    pub saves_output: bool,
    /// Deleted when the process has ended.
    pub script_file: Option<TempPath>,
}

impl Launch {
    pub fn new(command: Command) -> Launch {
        Launch { command, product: None, saves_output: false, script_file: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(usize);

struct Job {
    id: JobId,
    started: SystemTime,
    product: Option<(Option<Fingerprint>, PathBuf)>,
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
    strangers: Vec<Pid>,
    started: usize,
    running: Vec<(Pid, Job)>,
    /// In the order of their ending.
    ended: Vec<Ended>,
}

impl<'a> Jobs<'a> {
    pub fn new(console: &'a Console) -> Result<Jobs<'a>> {
        let signals = Signals::catch(console.patience.signal.clone());
        process_table::adopt_orphans();
        Ok(Jobs {
            console,
            signals: signals.map_err(system("cannot catch signals"))?,
            strangers: descendants::inherited_children(),
            started: 0,
            running: Vec::new(),
            ended: Vec::new(),
        })
    }

    /// A shell that cannot be run makes a job that has failed at once, with the status that a
    /// shell would give such a command, and with the reason.
    pub fn start(&mut self, mut launch: Launch) -> Result<JobId> {
        let output = launch.saves_output.then(|| scratch::file(b"")).transpose()?;
        if let Some(file) = &output {
            let copy = || file.try_clone().map_err(system("cannot save an action's output"));
            launch.command.stdout(copy()?).stderr(copy()?);
        }
        self.started += 1;
        let id = JobId(self.started);
        let product = launch.product.map(|path| (fingerprint(&path), path));
        let script_file = launch.script_file;
        let job = Job { id, started: SystemTime::now(), product, output, script_file };
        self.signals.defer(true);
        let shell = launch.command.get_program().as_bytes().to_vec();
        let report = |error: io::Error| {
            let status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
            self.console.warning(&Cause::CannotRunShell(error).about(&shell));
            status
        };
        match spawn(launch.command, &self.signals, report) {
            Ok(pid) => self.running.push((pid, job)),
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
        // The end of the process counts, not that of the pipe, which a daemon may hold open.
        loop {
            self.reap()?;
            let is_open = read_available(&mut pipe, &mut output).inspect_err(|_| self.kill(id))?;
            if let Some(ended) = self.take(id) {
                return Ok((ended.status == 0).then_some(output));
            }
            self.sleep(is_open.then_some(&pipe))?;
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

    /// Sleeps until a job may have ended. There must be one that runs.
    pub fn wait_for_change(&mut self) -> Result<()> {
        self.sleep(None)?;
        self.reap()
    }

    /// The job that ended first, of those that nobody has asked for yet.
    pub fn take_ended(&mut self) -> Option<Ended> {
        (!self.ended.is_empty()).then(|| self.ended.remove(0))
    }

    /// Notes which jobs have ended, without waiting. A signal stops them all.
    pub fn reap(&mut self) -> Result<()> {
        while !self.running.is_empty() {
            let child =
                process::wait(WaitOptions::NOHANG).map_err(system("cannot wait for a job"))?;
            // Asked after the wait: a job that the same signal ended must not pass for complete.
            self.check_signals()?;
            let Some((pid, status)) = child else { break };
            if let Some(index) = self.running.iter().position(|(other, _)| *other == pid) {
                let (_, job) = self.running.remove(index);
                let status = exit_status(status);
                self.end(job, status, status != 0);
            }
        }
        Ok(())
    }

    /// If a signal has come, stops every job and fails with that signal.
    pub fn check_signals(&mut self) -> Result<()> {
        let Some(signal) = self.signals.received() else {
            return Ok(());
        };
        descendants::stop_all(signal, &self.strangers, self.running.iter().map(|(pid, _)| *pid));
        while let Some((_, job)) = self.running.pop() {
            let has_written =
                job.product.as_ref().is_some_and(|(before, path)| fingerprint(path) != *before);
            self.end(job, killed_by(signal), has_written);
        }
        Err(Stop::Signal(signal))
    }

    fn end(&mut self, job: Job, status: u8, removes_product: bool) {
        let Job { id, started, product, output, script_file } = job;
        if let Some((_, path)) = product.filter(|_| removes_product) {
            // It may never have been written, or be a folder, which stays.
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

/// How many jobs can have their output saved at once: each takes a file descriptor.
pub fn most_at_once() -> usize {
    const FOR_OTHER_USES: u64 = 24;
    let descriptors = process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(descriptors.saturating_sub(FOR_OTHER_USES)).unwrap_or(usize::MAX)
}

/// Enough of a file's state to tell whether it was written: inode, size and its two times.
type Fingerprint = (u64, u64, Option<SystemTime>, i64, i64);

fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let file = fs::metadata(path).or_else(|_| fs::symlink_metadata(path)).ok()?;
    Some((file.ino(), file.size(), file.modified().ok(), file.ctime(), file.ctime_nsec()))
}

fn exit_status(status: WaitStatus) -> u8 {
    match status.terminating_signal() {
        Some(signal) => killed_by(signal),
        None => status.exit_status().map_or(u8::MAX, |status| status as u8),
    }
}

/// Appends what `pipe` holds to `output`. Returns whether more may come.
fn read_available(pipe: &mut PipeReader, output: &mut Vec<u8>) -> Result<bool> {
    // The last newline will not be part of the value.
    let room = Limit::Expansion.most() + 2 - output.len();
    let outcome = pipe.take(room as u64).read_to_end(output);
    Limit::Expansion.check(output.len().saturating_sub(1))?;
    match outcome {
        Ok(_) => Ok(false),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
        Err(error) => Err(system("cannot read a script's output")(error)),
    }
}
