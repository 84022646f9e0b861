//! Runs the recipes of any of the makes. Nothing is predicted: a target is examined when its
//! prerequisites have ended, and its job starts as soon as a slot is free.

use std::collections::VecDeque;
use std::process::ExitStatus;

use rustix::process::Pid;

use crate::fault::Result;
use crate::frontier::Frontier;
use crate::graph::{Graph, NodeId};
use crate::session::Session;

/// The rules of one make. It tells the frontier of each target that is finished, so one that has
/// failed holds back what needs it. An error stops the build.
pub trait Make {
    /// The commands for some targets, and how far they have got.
    type Job;

    /// Whether targets are examined while every slot is taken. If not, each sees all that earlier
    /// commands have done.
    const LOOKS_AHEAD: bool;

    /// Decides what is to be done for `node`, whose prerequisites have ended.
    fn examine(&mut self, node: NodeId, frontier: &mut Frontier) -> Result<Option<Self::Job>>;

    /// Starts the next command of `job`, if it has one.
    fn advance(&mut self, job: &mut Self::Job, turn: Turn) -> Result<Option<Pid>>;
}

pub struct Turn<'a> {
    pub slot: usize,
    /// How the job's last command has ended, unless this is its first turn.
    pub last: Option<ExitStatus>,
    pub frontier: &'a mut Frontier,
}

struct Scheduler<'a, M: Make> {
    session: &'a Session,
    make: &'a mut M,
    frontier: Frontier,
    queue: VecDeque<M::Job>,
    /// In the order of their slots.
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
    // After an error, the recipes that have started still end, and their failures are reported.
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
