//! Answers the players of one replay: it recognises each script, waits, restores the action's
//! outputs and lets the player end. It logs the order of all starts and ends.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::io::Write;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::holds::Holds;
use super::outputs::Outputs;
use super::planner::ExpectedBuild;
use super::protocol::{Answer, RELEASE};
use crate::trees::observe::clock;
use crate::trees::{processes, wrappers};

/// Unknown actions really run, until they have taken so long together. Later ones fail, or the
/// replay of a faulty implementation could take as long as a real build.
const TIME_FOR_UNKNOWN_ACTIONS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// An action of this build's plan.
    Planned(usize),
    /// An action of this build's plan that had been started before.
    Repeated(usize),
    /// An action of the clean build's plan that is not due in this build.
    NotDue(usize),
    /// A script reference, a link test, the command for a leaf, or an action that differs.
    Unknown,
}

pub struct StartedScript {
    pub identity: Identity,
    pub folder: PathBuf,
    pub text: Vec<u8>,
    /// Where the action's code is in `text`.
    pub code: Range<usize>,
    /// Starts and ends are numbered together, in the order in which they happened.
    pub started: usize,
    pub ended: Option<usize>,
    pub has_started_run: bool,
}

/// Scripts are known by their indices in `scripts`.
pub struct Server<'a> {
    outputs: &'a Outputs,
    expected: &'a ExpectedBuild,
    /// The clean build, if `expected` is a later one.
    clean: Option<&'a ExpectedBuild>,
    scale: f64,
    pub holds: Holds,
    pub scripts: Vec<StartedScript>,
    events: usize,
    script_by_pid: HashMap<u32, usize>,
    is_started: Vec<bool>,
    /// For each set of actions with one code, known by its first, how many have been started.
    started_with_code: HashMap<usize, usize>,
    /// The players that wait for their release, each with the recorded action to restore.
    waiting: HashMap<usize, (UnixStream, Option<usize>)>,
    deadlines: BinaryHeap<Reverse<(Instant, usize)>>,
    /// When each running unknown action began. One that has started `mamake` is left out.
    unknown_actions: HashMap<usize, Instant>,
    time_of_unknown_actions: Duration,
    /// For each file, the latest recorded action whose version of it has been restored.
    writers: HashMap<PathBuf, usize>,
}

impl<'a> Server<'a> {
    pub fn new(
        outputs: &'a Outputs,
        expected: &'a ExpectedBuild,
        clean: Option<&'a ExpectedBuild>,
        scale: f64,
        holds: Holds,
    ) -> Server<'a> {
        Server {
            outputs,
            expected,
            clean,
            scale,
            holds,
            scripts: Vec::new(),
            events: 0,
            script_by_pid: HashMap::new(),
            is_started: expected.plan.actions.iter().map(|action| action.is_empty()).collect(),
            started_with_code: HashMap::new(),
            waiting: HashMap::new(),
            deadlines: BinaryHeap::new(),
            unknown_actions: HashMap::new(),
            time_of_unknown_actions: Duration::ZERO,
            writers: HashMap::new(),
        }
    }

    /// Returns the script's index and the stream, if the player will report the script's end.
    pub fn start_script(
        &mut self,
        pid: u32,
        folder: &Path,
        script: &[u8],
        mut stream: UnixStream,
    ) -> Option<(usize, UnixStream)> {
        let (arrival, index) = (Instant::now(), self.scripts.len());
        let start_up = processes::cpu_time(pid).unwrap_or_default();
        let (identity, code) = self.identify(folder, script);
        let action = match identity {
            Identity::Planned(action) | Identity::Repeated(action) => {
                Some(&self.expected.plan.actions[action])
            }
            Identity::NotDue(action) => self.clean.map(|clean| &clean.plan.actions[action]),
            Identity::Unknown => None,
        };
        let answer = match action {
            Some(action) if action.recorded.is_some() => Answer::Play(code.clone()),
            Some(_) => Answer::RunAndReport,
            None => self.answer_unknown(index, script),
        };
        if answer == Answer::RunAndReport && action.is_none_or(|action| action.runs.is_empty()) {
            // What it really writes must be newer than what has been restored.
            clock::await_file_clock(clock::now());
        }
        // A player that has been killed needs no answer.
        let _ = answer.send(&mut stream);

        self.events += 1;
        self.script_by_pid.insert(pid, index);
        self.scripts.push(StartedScript {
            identity,
            folder: folder.to_owned(),
            text: script.to_vec(),
            code,
            started: self.events,
            ended: None,
            has_started_run: false,
        });
        if let (Answer::Play(_), Some(action)) = (&answer, action) {
            self.waiting.insert(index, (stream, action.recorded));
            // The player's own start-up counts towards the action's time.
            let wait = action.duration.mul_f64(self.scale).saturating_sub(start_up);
            self.deadlines.push(Reverse((arrival + wait, index)));
            return None;
        }
        (answer == Answer::RunAndReport).then_some((index, stream))
    }

    /// Also returns where the action's code is in `script`.
    fn identify(&mut self, folder: &Path, script: &[u8]) -> (Identity, Range<usize>) {
        let due = self.expected.matcher.find(folder, script);
        if let Some(other) = self.clean.and_then(|clean| clean.matcher.find(folder, script))
            && due.as_ref().is_none_or(|due| other.rank > due.rank)
        {
            return (Identity::NotDue(other.actions[0]), other.code);
        }
        let Some(due) = due else { return (Identity::Unknown, 0..script.len()) };
        let count = self.started_with_code.entry(due.actions[0]).or_default();
        let Some(&action) = due.actions.get(*count) else {
            return (Identity::Repeated(due.actions[0]), due.code);
        };
        *count += 1;
        self.is_started[action] = true;
        (Identity::Planned(action), due.code)
    }

    fn answer_unknown(&mut self, index: usize, script: &[u8]) -> Answer {
        if !wrappers::looks_like_action(script) {
            return Answer::PassOn;
        }
        if self.time_of_unknown_actions > TIME_FOR_UNKNOWN_ACTIONS {
            return Answer::Refuse;
        }
        self.unknown_actions.insert(index, Instant::now());
        Answer::RunAndReport
    }

    /// A run of the implementation has begun below the player `pid`.
    pub fn note_run_below(&mut self, pid: u32) {
        if let Some(&script) = self.script_by_pid.get(&pid) {
            self.scripts[script].has_started_run = true;
            self.unknown_actions.remove(&script);
        }
    }

    /// A script that really ran has ended.
    pub fn end_script(&mut self, script: usize, stream: UnixStream) -> Result<()> {
        if let Some(began) = self.unknown_actions.remove(&script) {
            self.time_of_unknown_actions += began.elapsed();
        }
        self.waiting.insert(script, (stream, None));
        self.hold_or_release(script)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.peek().map(|Reverse((deadline, _))| *deadline)
    }

    /// Ends the actions whose recorded time has passed.
    pub fn pass_deadlines(&mut self) -> Result<()> {
        while self.next_deadline().is_some_and(|deadline| deadline <= Instant::now())
            && let Some(Reverse((_, script))) = self.deadlines.pop()
        {
            self.hold_or_release(script)?;
        }
        Ok(())
    }

    fn hold_or_release(&mut self, script: usize) -> Result<()> {
        let to_release = match self.scripts[script].identity {
            Identity::Planned(action) => self.holds.offer(&self.expected.plan, action, script),
            _ => Some(script),
        };
        to_release.map_or(Ok(()), |script| self.release(script))
    }

    /// Ends one of the held actions, because the build cannot go on.
    pub fn release_held(&mut self) -> Result<()> {
        let script = self.holds.release_one(&self.expected.plan, &self.is_started);
        script.map_or(Ok(()), |script| self.release(script))
    }

    fn release(&mut self, script: usize) -> Result<()> {
        let Some((mut stream, recorded)) = self.waiting.remove(&script) else { return Ok(()) };
        if let Some(action) = recorded {
            // If two actions write one file, it ends up as in the serial build, whatever their order.
            self.outputs.restore_action(action, self.clean.is_some(), |name| {
                let latest = self.writers.entry(name.to_owned()).or_insert(action);
                *latest = action.max(*latest);
                *latest == action
            })?;
        }
        self.events += 1;
        self.scripts[script].ended = Some(self.events);
        let _ = stream.write_all(RELEASE);
        Ok(())
    }

    /// The outer run has ended, so the actions that are still playing never end.
    pub fn abandon_actions(&mut self) {
        self.waiting.clear();
        self.deadlines.clear();
        self.holds.abandon_all();
    }

    /// How many players wait for their release. Each takes a descriptor.
    pub fn waiting_players(&self) -> usize {
        self.waiting.len()
    }

    /// Whether the build has a reason to be silent for any length of time.
    pub fn is_action_running(&self) -> bool {
        !self.waiting.is_empty() || !self.unknown_actions.is_empty()
    }

    /// The time that a build may need for the scripts that really run.
    pub fn allowance(&self) -> Duration {
        2 * self.expected.elapsed
    }
}
