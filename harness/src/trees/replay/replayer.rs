//! Runs replays in one copy of a tree. A replay is a build whose actions are imitated from a
//! recording. For each replay, this module resets the copy, and starts the implementation and the
//! server that imitates the actions. It then compares what happened with the plan, which says what
//! the reference does.

use std::ffi::OsString;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, thread};

use anyhow::{Result, anyhow};

use super::checkpoint::{self, Checkpoint};
use super::differences::{ActionDifference, Judge};
use super::event_loop::EventLoop;
use super::holds::Holds;
use super::launcher::{Launcher, launch_all};
use super::meter;
use super::outputs::Outputs;
use super::own_cost::Sampler;
use super::planner::{self, ExpectedBuild};
use super::recording::OuterRun;
use super::server::Server;
use crate::support::implementation::Implementation;
use crate::support::process::End;
use crate::support::{cleanup, socket, text};
use crate::trees::run_cost::OwnCost;
use crate::trees::tree_copy::{Built, TreeCopy};
use crate::trees::wrappers::Postlude;

/// The state of the tree from which a build starts. Every state but `Clean` is derived from the
/// result of the reference's clean build.
#[derive(Clone, Debug, Hash, PartialEq, Eq)]
pub enum Start {
    Clean,
    Built,
    /// The tree is built, and this file is newer than all others.
    Touched(PathBuf),
    /// The tree is built, and all files have the same mtime.
    EqualTimes,
}

pub struct Replayer<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub(super) outputs: Outputs,
    /// The state of the copy before any build.
    pub(super) fresh: Checkpoint,
    /// The state of the copy after the reference's clean build.
    pub(super) built: Checkpoint,
    /// The actions and results of the reference's clean build, which a clean replay must match.
    pub clean: Rc<ExpectedBuild>,
    /// The job count (`-j`) that the reference was given for `clean`.
    pub(super) clean_jobs: usize,
}

/// An implementation under test, and what earlier replays have shown about it.
pub struct Subject<'a> {
    pub implementation: &'a Implementation,
    /// The commands that the implementation is known to append to the code of its actions.
    pub(super) postlude: Postlude,
    /// To test whether the implementation waits for an action, the replay server delays that action's
    /// end until all processes of the build are blocked. This counts the times that they never all
    /// blocked, so that the server ended the action after a timeout.
    pub hold_timeouts: usize,
}

/// One build to replay.
pub struct Request<'a> {
    pub start: &'a Start,
    pub jobs: usize,
    pub expected: &'a ExpectedBuild,
    pub pace: Pace,
    pub variables: Vec<(&'static str, OsString)>,
}

/// Determines how long each action takes in a replay, where it is imitated instead of run.
pub enum Pace {
    /// Each action takes its recorded time, multiplied by this factor. The implementation's own CPU
    /// time and memory are measured.
    Scaled(f64),
    /// The actions in `Holds` are made to end late, to test whether the implementation waits for
    /// them. All other actions end at once.
    Held(Holds),
}

/// The result of one replay.
pub struct Replayed {
    pub built: Built,
    pub differences: Vec<ActionDifference>,
    /// The number of scripts that were recognised as actions.
    pub actions: usize,
    /// The largest amount by which the number of simultaneous actions in any run exceeded that run's
    /// job count.
    pub excess_jobs: usize,
    pub tested_waits: Vec<usize>,
    pub own_cost: Option<OwnCost>,
}

impl Start {
    pub fn title(&self) -> String {
        match self {
            Start::Clean => "a clean build".to_owned(),
            Start::Built => "a build with nothing changed".to_owned(),
            Start::Touched(file) => format!("a build after touching {}", text::path(file)),
            Start::EqualTimes => "a build with all files equally old".to_owned(),
        }
    }
}

impl<'a> Subject<'a> {
    pub fn new(implementation: &'a Implementation) -> Subject<'a> {
        Subject { implementation, postlude: Postlude::default(), hold_timeouts: 0 }
    }
}

impl Replayed {
    pub fn ending(&self) -> String {
        match self.built.finished.end {
            End::Hang => "hung: no action was running, and it started none".to_owned(),
            _ => self.built.ending(),
        }
    }
}

impl Replayer<'_> {
    /// Asks the reference what a build must do when the tree starts in the state `start`. If the
    /// reference's own build fails, the result is `Ok(Err(description))`.
    pub fn plan(
        &mut self,
        start: &Start,
        jobs: usize,
    ) -> Result<Result<Rc<ExpectedBuild>, String>> {
        if *start == Start::Clean && jobs == self.clean_jobs {
            return Ok(Ok(self.clean.clone()));
        }
        self.reset(start)?;
        Ok(planner::plan(self.tree_copy, &self.outputs, *start == Start::Clean, jobs)?.map(Rc::new))
    }

    fn reset(&mut self, start: &Start) -> Result<()> {
        if *start == Start::Clean {
            return self.fresh.restore();
        }
        self.built.restore()?;
        match start {
            Start::Touched(file) => checkpoint::touch(&self.tree_copy.root.join(file)),
            Start::EqualTimes => checkpoint::equalize_mtimes(&self.tree_copy.root),
            Start::Clean | Start::Built => Ok(()),
        }
    }

    pub fn replay(&mut self, subject: &mut Subject, request: Request) -> Result<Replayed> {
        let Request { start, jobs, expected, pace, variables } = request;
        self.reset(start)?;
        let is_clean = *start == Start::Clean;
        let (scale, holds, sampler) = match pace {
            Pace::Scaled(scale) => {
                for action in expected.plan.actions.iter().filter_map(|action| action.recorded) {
                    self.outputs.stage(action)?;
                }
                (scale, Holds::default(), Some(Sampler::default()))
            }
            Pace::Held(holds) => (0.0, holds, None),
        };
        let clean = if is_clean { None } else { Some(&*self.clean) };
        let server = Server::new(&self.outputs, expected, clean, scale, holds);
        let programs = self.tree_copy.new_folder("replay")?;
        let listener = socket::with_address(&programs, UnixListener::bind)?;
        let mut event_loop = EventLoop::new(server, listener);
        event_loop.sampler = sampler;
        event_loop.hold_timeouts = subject.hold_timeouts;

        let program = meter::install(&programs, subject.implementation)?;
        let launcher = Launcher { tree_copy: self.tree_copy, program: &program, jobs, variables };
        let may_fail = |run: usize| expected.failed_runs.get(run) == Some(&true);
        let built = launch_all(&self.outputs, is_clean, may_fail, |run| {
            launch_and_serve(&launcher, run, &mut event_loop)
        })?;
        cleanup::kill_strays();

        let EventLoop { server, sampler, hold_timeouts, .. } = event_loop;
        subject.hold_timeouts = hold_timeouts;
        let judge = Judge {
            tree_copy: self.tree_copy,
            expected,
            clean: &self.clean.plan,
            scripts: &server.scripts,
            built: &built,
        };
        Ok(Replayed {
            differences: judge.differences(&mut subject.postlude),
            actions: judge.action_count(),
            excess_jobs: judge.excess_jobs(),
            tested_waits: server.holds.tested,
            own_cost: sampler.and_then(|sampler| sampler.total()),
            built,
        })
    }
}

/// Starts `run`, a run of `mamake` that the build command started directly in the recording. Until it
/// ends, a second thread answers messages from two kinds of helper process. Players take the place of
/// the shell, and meters measure each run of `mamake`.
fn launch_and_serve(launcher: &Launcher, run: &OuterRun, events: &mut EventLoop) -> Result<Built> {
    let (run_is_over, running) = io::pipe()?;
    let must_stop: Arc<AtomicBool> = Arc::default();
    let (built, served) = thread::scope(|scope| {
        let server = scope.spawn(|| events.serve(run_is_over, &must_stop));
        let must_stop = must_stop.clone();
        let built =
            launcher.launch(run, Some(Box::new(move |_, _| must_stop.load(Ordering::SeqCst))));
        // Closing the pipe tells the event loop that the run has ended.
        drop(running);
        (built, server.join())
    });
    served.map_err(|_| anyhow!("the server of the replay has failed"))??;
    built
}
