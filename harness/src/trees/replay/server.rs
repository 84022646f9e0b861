//! The server answers the players of one replay. A player is the process that the implementation
//! starts as its shell for each script.
//!
//! The server identifies the action in the script, waits, restores the action's outputs, and then
//! *releases* the player, which lets it exit. It also records the order of all starts and ends.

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

/// An action that matches no planned action has to run for real. Once such actions have used this much
/// time in total, further ones fail. Without this limit, the replay of a buggy implementation could
/// take as long as a real build.
const TIME_FOR_UNKNOWN_ACTIONS: Duration = Duration::from_secs(5);

/// The server's conclusion about which action a script is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// An action that the reference also runs in this build, by its index in the plan.
    Planned(usize),
    /// An action of this build's plan that has already been started once.
    Repeated(usize),
    /// An action that this rebuild should not run, because its target is up to date. The index refers
    /// to the plan of the clean build.
    NotDue(usize),
    /// A script that matches no planned action. It may be one of these:
    ///
    /// - an action whose code differs from the plan
    /// - a script that the implementation runs to expand a variable
    /// - the link test with which `bind` checks a library
    /// - the command that builds a subdirectory of a recursive build
    Unknown,
}

pub struct StartedScript {
    pub identity: Identity,
    pub folder: PathBuf,
    pub text: Vec<u8>,
    /// The byte range of the action's code in `text`.
    pub code: Range<usize>,
    /// The sequence number of the script's start. The starts and ends of all scripts share one
    /// counter.
    pub started: usize,
    pub ended: Option<usize>,
    /// Whether the script has started a nested run of `mamake`.
    pub has_started_run: bool,
}

/// The server's state during one replay. Its fields and methods refer to a script by its index in
/// `scripts`.
pub struct Server<'a> {
    outputs: &'a Outputs,
    expected: &'a ExpectedBuild,
    /// The reference's clean build, or `None` if this replay is itself a clean build. If a rebuild
    /// runs an action needlessly, that action is found only in the plan of the clean build.
    clean: Option<&'a ExpectedBuild>,
    scale: f64,
    pub holds: Holds,
    pub scripts: Vec<StartedScript>,
    /// The number of times that a script has started or ended so far.
    event_count: usize,
    script_by_pid: HashMap<u32, usize>,
    /// For each action of the plan, whether it has started. An action without code cannot be
    /// recognised, and counts as started from the beginning.
    is_started: Vec<bool>,
    /// For each group of actions with the same code and folder, how many have started. The key is the
    /// first action of the group.
    started_with_code: HashMap<usize, usize>,
    /// The players (our replacements for the shell) that are waiting for permission to exit. The key
    /// is the index in `scripts`. The value holds the player's connection and, unless the script
    /// really ran, the recorded action whose outputs must be restored.
    waiting: HashMap<usize, (UnixStream, Option<usize>)>,
    /// A recorded action does not really run, but only takes time. Each entry holds the time at which
    /// such an action is due to end, and its index in `scripts`. The earliest comes first.
    deadlines: BinaryHeap<Reverse<(Instant, usize)>>,
    /// The start time of each running action that matches no planned action, by index in `scripts`. An
    /// action is removed as soon as it starts `mamake`, so that a nested run does not count towards
    /// `TIME_FOR_UNKNOWN_ACTIONS`.
    unknown_actions: HashMap<usize, Instant>,
    time_of_unknown_actions: Duration,
    /// For each restored file, the action that has written it. If several actions have, this is the
    /// one that comes last in the recording.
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
            event_count: 0,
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

    /// Identifies `script`, and tells its player what to do with it. The player is the process `pid`,
    /// which the implementation has started as its shell. If the answer is `RunAndReport`, returns the
    /// script's index and the connection on which the player will report the script's end.
    pub fn start_script(
        &mut self,
        pid: u32,
        folder: &Path,
        script: &[u8],
        mut stream: UnixStream,
    ) -> Option<(usize, UnixStream)> {
        let arrival = Instant::now();
        let index = self.scripts.len();
        let startup_cpu_time = processes::cpu_time(pid).unwrap_or_default();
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
            // This script will really run. Wait until the file system's clock has reached the present,
            // so that the script's outputs get later mtimes than the files restored so far.
            clock::await_file_clock(clock::now());
        }
        // A write error is ignored, because it means that the player has been killed.
        let _ = answer.send(&mut stream);

        self.event_count += 1;
        self.script_by_pid.insert(pid, index);
        self.scripts.push(StartedScript {
            identity,
            folder: folder.to_owned(),
            text: script.to_vec(),
            code,
            started: self.event_count,
            ended: None,
            has_started_run: false,
        });
        if let (Answer::Play(_), Some(action)) = (&answer, action) {
            self.waiting.insert(index, (stream, action.recorded));
            // The CPU time that the player needed to start counts as part of the action's duration.
            let wait = action.duration.mul_f64(self.scale).saturating_sub(startup_cpu_time);
            self.deadlines.push(Reverse((arrival + wait, index)));
            return None;
        }
        if answer == Answer::RunAndReport { Some((index, stream)) } else { None }
    }

    /// Returns which action `script` is, and the byte range of the action's code in it.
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

    /// Records that a script has started a nested run of the implementation. `pid` is the process that
    /// serves as the shell for that script.
    pub fn record_nested_run(&mut self, pid: u32) {
        if let Some(&script) = self.script_by_pid.get(&pid) {
            self.scripts[script].has_started_run = true;
            self.unknown_actions.remove(&script);
        }
    }

    /// Handles the end of a script that really ran. The process that serves as its shell is normally
    /// allowed to exit now. But its exit may be delayed, to test whether the implementation waits for
    /// this action.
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

    /// Handles each recorded action that has now lasted for its recorded duration times `scale`. Such
    /// an action normally ends now. But its end may be delayed, to test whether the implementation
    /// waits for it.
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

    /// Lets one of the deliberately delayed actions end. The event loop calls this when the build
    /// makes no more progress.
    pub fn release_held(&mut self) -> Result<()> {
        let script = self.holds.release_one(&self.expected.plan, &self.is_started);
        script.map_or(Ok(()), |script| self.release(script))
    }

    fn release(&mut self, script: usize) -> Result<()> {
        let Some((mut stream, recorded)) = self.waiting.remove(&script) else { return Ok(()) };
        if let Some(action) = recorded {
            // Never overwrite the output of an action that comes later in the recording. A file that
            // two actions write then ends up as in the serial build, whichever of them ends first.
            self.outputs.restore_action(action, self.clean.is_some(), |name| {
                let latest = self.writers.entry(name.to_owned()).or_insert(action);
                *latest = action.max(*latest);
                *latest == action
            })?;
        }
        self.event_count += 1;
        self.scripts[script].ended = Some(self.event_count);
        let _ = stream.write_all(RELEASE);
        Ok(())
    }

    /// Call this when the outermost `mamake` has exited. Disconnects every script that is still
    /// waiting for permission to end. Those scripts keep `ended: None`.
    pub fn abandon_actions(&mut self) {
        self.waiting.clear();
        self.deadlines.clear();
        self.holds.abandon_all();
    }

    /// Returns the number of scripts that are waiting for permission to end. The connection to each
    /// one uses a file descriptor.
    pub fn waiting_players(&self) -> usize {
        self.waiting.len()
    }

    /// Whether a script is waiting for permission to end, or an action that is not in the plan is
    /// running. During that time the build does not count as hung, even if no message arrives.
    pub fn is_action_running(&self) -> bool {
        !self.waiting.is_empty() || !self.unknown_actions.is_empty()
    }

    /// Returns how much longer than usual the build may be silent before it counts as hung. Some
    /// scripts really run in a replay, so this is twice the time that the reference's build took.
    pub fn extra_hang_timeout(&self) -> Duration {
        2 * self.expected.elapsed
    }
}
