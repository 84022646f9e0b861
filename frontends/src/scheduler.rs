//! The scheduler that runs the recipes of all three makes.
//!
//! The scheduler makes no plan in advance. It examines a target (asks the make whether it is out of
//! date) when its prerequisites are done, and starts the resulting job as soon as a slot is free.
//! The number of slots is the number of jobs that may run at once.

use std::collections::VecDeque;
use std::process::ExitStatus;

use rustix::process::Pid;

use crate::error::Result;
use crate::frontier::Frontier;
use crate::graph::{Graph, NodeId};
use crate::session::Session;

/// The decisions that differ between the makes.
///
/// An implementation must call `Frontier::finish` for each target that is up to date or has been
/// made. It must not do so for a failed target, so that the dependents of that target never become
/// ready. Returning an error stops the build.
pub trait Make {
    /// The commands that make one or more targets, with a record of how many of them have run.
    type Job;

    /// Whether to go on checking which targets are out of date while the maximum number of jobs is
    /// running. If this is false, the next check waits until a job has ended, and so sees the files
    /// that the job wrote.
    const LOOKS_AHEAD: bool;

    /// Decides whether `node` must be made, and returns a job if there are commands to run. The
    /// node's prerequisites are already done.
    fn examine(&mut self, node: NodeId, frontier: &mut Frontier) -> Result<Option<Self::Job>>;

    /// Starts the next command of `job` and returns its process ID, or returns `None` if the job is
    /// over.
    fn advance(&mut self, job: &mut Self::Job, turn: Turn) -> Result<Option<Pid>>;
}

/// What the scheduler passes to a job each time that the job may start a command.
pub struct Turn<'a> {
    pub slot: usize,
    /// The exit status of the job's previous command, or `None` if the job is just starting.
    pub last: Option<ExitStatus>,
    pub frontier: &'a mut Frontier,
}

struct Scheduler<'a, M: Make> {
    session: &'a Session,
    make: &'a mut M,
    frontier: Frontier,
    queue: VecDeque<M::Job>,
    /// The running jobs, sorted by slot number. Each job has the lowest number that was free when it
    /// started.
    running: Vec<Running<M::Job>>,
}

struct Running<Job> {
    job: Job,
    slot: usize,
    shell: Pid,
}

pub fn run(session: &Session, make: &mut impl Make, graph: &Graph, slots: usize) -> Result<()> {
    let frontier = Frontier::new(graph);
    let mut scheduler =
        Scheduler { session, make, frontier, queue: VecDeque::new(), running: Vec::new() };
    let outcome = scheduler.work(slots);
    // After an error, wait for the recipes that are still running, so that their failures are
    // reported too.
    for _ in 0..scheduler.running.len() {
        let _ = scheduler.await_one();
    }
    outcome
}

impl<M: Make> Scheduler<'_, M> {
    fn work(&mut self, slots: usize) -> Result<()> {
        loop {
            let has_room = self.running.len() < slots;
            if has_room && let Some(job) = self.queue.pop_front() {
                let mut taken = self.running.iter().enumerate();
                let gap = taken.position(|(slot, running)| running.slot != slot);
                self.frontier.move_on();
                self.advance(job, gap.unwrap_or(self.running.len()), None)?;
            } else if (has_room || M::LOOKS_AHEAD)
                && let Some(node) = self.frontier.next_ready()
            {
                self.queue.extend(self.make.examine(node, &mut self.frontier)?);
            } else if self.running.is_empty() {
                return Ok(());
            } else {
                self.await_one()?;
            }
        }
    }

    fn await_one(&mut self) -> Result<()> {
        let (shell, status) = self.session.await_recipe()?;
        let Some(index) = self.running.iter().position(|running| running.shell == shell) else {
            return Ok(());
        };
        let Running { job, slot, .. } = self.running.remove(index);
        self.advance(job, slot, Some(status?))
    }

    fn advance(&mut self, mut job: M::Job, slot: usize, last: Option<ExitStatus>) -> Result<()> {
        let turn = Turn { slot, last, frontier: &mut self.frontier };
        if let Some(shell) = self.make.advance(&mut job, turn)? {
            let index = self.running.partition_point(|running| running.slot < slot);
            self.running.insert(index, Running { job, slot, shell });
        }
        Ok(())
    }
}
