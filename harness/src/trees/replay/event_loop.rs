//! The event loop of the replay server. It passes messages to `Server` from two kinds of process. A
//! *player* takes the place of the shell for each script that the implementation starts. A *meter*
//! wraps and measures each run of `mamake`.
//!
//! To test that the implementation waits for an action, the server *holds* that action: it does not
//! let the action end. While no message arrives, the loop checks whether the build is *at rest*, which
//! means that all its processes are blocked. A build at rest has started everything that it can, so
//! the loop then lets the held action end. The loop also detects a build that hangs.

use std::io::{ErrorKind, PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mamake_common::journal::split_fields;
use mamake_common::text::path;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Resource, getrlimit};

use super::own_cost::{SAMPLE_INTERVAL, Sampler};
use super::protocol::Message;
use super::server::Server;
use crate::trees::processes;

/// While the server keeps an action from ending, the loop repeatedly checks whether all the build's
/// processes are blocked. This is the first interval between checks. The interval grows for as long as
/// no message arrives.
const MIN_POLL_INTERVAL: Duration = Duration::from_micros(200);
/// The longest time for which the loop sleeps while it waits for a message.
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The server holds an action (keeps it from ending) until all the build's processes are blocked, or
/// until no message has arrived for this long. The timeout is for an implementation that polls for its
/// jobs, because its process does not stay blocked.
const HOLD_TIMEOUT: Duration = Duration::from_secs(2);
/// The shorter timeout that replaces `HOLD_TIMEOUT` if the implementation appears to poll for its jobs
/// instead of blocking until one ends.
const HOLD_TIMEOUT_IF_POLLING: Duration = Duration::from_millis(50);
/// Once `HOLD_TIMEOUT` has expired this many times, we assume that the implementation polls for its
/// jobs.
const TIMEOUTS_THAT_SHOW_POLLING: usize = 3;

/// A build counts as hung after this time without a message, if all its processes are blocked.
const HANG_TIMEOUT_AT_REST: Duration = Duration::from_secs(5);
/// A build counts as hung after this time without a message, even if a process is still running.
const HANG_TIMEOUT_WHILE_BUSY: Duration = Duration::from_secs(20);

pub struct EventLoop<'a> {
    pub server: Server<'a>,
    pub sampler: Option<Sampler>,
    /// How often the server gave up waiting for all the build's processes to block, and let a delayed
    /// action end anyway. The count includes earlier replays.
    pub hold_timeouts: usize,
    listener: UnixListener,
    /// The connections on which a further message is expected.
    connections: Vec<Connection>,
    /// Whether the process that wraps and measures the current outer run has connected. An outer run
    /// is a run of `mamake` that the build command starts directly, and not through another `mamake`.
    has_outer_run: bool,
    last_activity: Instant,
}

struct Connection {
    stream: UnixStream,
    unread: Vec<u8>,
    peer: Peer,
    /// Whether the peer is the process that wraps and measures the top-level run of `mamake`. That
    /// process is always the first to connect.
    is_outer_run: bool,
}

/// The process at the other end of a connection.
#[derive(Clone, Copy)]
enum Peer {
    /// A peer that has not sent its first message yet.
    New,
    /// A player (our replacement for the shell) that really executes its script, because the server
    /// does not replay that script. The field is the server's index for the script.
    Player(usize),
    /// A meter, which is the process that wraps and measures one run of `mamake`. The field is the
    /// process id of that run.
    Meter(u32),
}

impl<'a> EventLoop<'a> {
    pub fn new(server: Server<'a>, listener: UnixListener) -> EventLoop<'a> {
        EventLoop {
            server,
            sampler: None,
            hold_timeouts: 0,
            listener,
            connections: Vec::new(),
            has_outer_run: false,
            last_activity: Instant::now(),
        }
    }

    /// Handles the messages of one top-level run of `mamake`. It stops when the run hangs, when an
    /// error occurs, or when the writing end of the pipe `run_is_over` is closed. It then sets
    /// `must_stop`, which tells the launching thread to kill the run if the run is still alive.
    pub fn serve(&mut self, run_is_over: PipeReader, must_stop: &AtomicBool) -> Result<()> {
        self.has_outer_run = false;
        self.last_activity = Instant::now();
        let outcome = self.serve_until(run_is_over.as_fd());
        must_stop.store(true, Ordering::SeqCst);
        outcome
    }

    fn serve_until(&mut self, run_is_over: BorrowedFd) -> Result<()> {
        let mut was_at_rest = false;
        loop {
            if self.server.next_deadline().is_some() {
                self.server.pass_deadlines()?;
                self.last_activity = Instant::now();
            }
            if let Some(sampler) = &mut self.sampler {
                sampler.sample_if_due();
            }
            // The server delays the end of an action until all the build's processes are blocked. But
            // a message about a new script may have been sent just before they blocked. So poll once
            // more, without sleeping, before that action is allowed to end.
            let timeout = if was_at_rest { Duration::ZERO } else { self.poll_timeout() };
            let (has_messages, is_over) = self.take_messages(run_is_over, timeout)?;
            let silence = self.last_activity.elapsed();
            if has_messages {
                was_at_rest = false;
                self.last_activity = Instant::now();
            } else if is_over {
                return Ok(());
            } else if !self.server.holds.is_holding() {
                if self.hangs(silence) {
                    return Ok(());
                }
            } else if was_at_rest || silence > self.hold_timeout() {
                if !was_at_rest {
                    self.hold_timeouts += 1;
                }
                self.server.release_held()?;
                was_at_rest = false;
                self.last_activity = Instant::now();
            } else {
                was_at_rest = processes::is_build_blocked();
            }
        }
    }

    /// Returns how long the next `poll` may wait for a message.
    fn poll_timeout(&self) -> Duration {
        let mut timeout = if self.sampler.is_some() { SAMPLE_INTERVAL } else { MAX_POLL_INTERVAL };
        if self.server.holds.is_holding() {
            timeout = timeout.min(MIN_POLL_INTERVAL + self.last_activity.elapsed() / 4);
        }
        if let Some(deadline) = self.server.next_deadline() {
            timeout = timeout.min(deadline.saturating_duration_since(Instant::now()));
        }
        timeout
    }

    fn hold_timeout(&self) -> Duration {
        if self.hold_timeouts < TIMEOUTS_THAT_SHOW_POLLING {
            HOLD_TIMEOUT
        } else {
            HOLD_TIMEOUT_IF_POLLING
        }
    }

    /// Whether the build counts as hung after the time `silence` without a message.
    fn hangs(&self, silence: Duration) -> bool {
        let silence = silence.saturating_sub(self.server.extra_hang_timeout());
        if silence < HANG_TIMEOUT_AT_REST || self.server.is_action_running() {
            return false;
        }
        silence >= HANG_TIMEOUT_WHILE_BUSY || processes::is_build_blocked()
    }

    /// Waits up to `timeout` for connections and messages, and handles them. Returns two flags:
    /// whether any peer has connected or sent data, and whether the top-level run of `mamake` has
    /// ended.
    fn take_messages(
        &mut self,
        run_is_over: BorrowedFd,
        timeout: Duration,
    ) -> Result<(bool, bool)> {
        // If we are out of file descriptors, new connections stay in the socket's backlog until a
        // descriptor is free.
        let has_room = self.connections.len() + self.server.waiting_players() < max_peers();
        let accepts = if has_room { PollFlags::IN } else { PollFlags::empty() };
        let mut polled = vec![
            PollFd::from_borrowed_fd(run_is_over, PollFlags::IN),
            PollFd::new(&self.listener, accepts),
        ];
        polled.extend(self.connections.iter().map(|peer| PollFd::new(&peer.stream, PollFlags::IN)));
        let timeout = Timespec::try_from(timeout)?;
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&timeout)))?;
        // In `polled`, entry 0 is `run_is_over`, entry 1 is the listener, and the connections follow.
        let is_ready: Vec<bool> = polled.iter().map(|entry| !entry.revents().is_empty()).collect();

        for index in (0..self.connections.len()).rev().filter(|index| is_ready[index + 2]) {
            let connection = self.connections.swap_remove(index);
            self.read_from(connection)?;
        }
        if is_ready[1] {
            let (stream, _) = self
                .listener
                .accept()
                .context("cannot accept a connection from a replayed action")?;
            stream.set_nonblocking(true)?;
            let is_outer_run = !self.has_outer_run;
            self.has_outer_run = true;
            self.read_from(Connection {
                stream,
                unread: Vec::new(),
                peer: Peer::New,
                is_outer_run,
            })?;
        }
        Ok((is_ready[1..].contains(&true), is_ready[0]))
    }

    /// Handles the complete messages that have arrived on `connection`. If a further message is
    /// expected, it puts the connection back into `connections`.
    fn read_from(&mut self, mut connection: Connection) -> Result<()> {
        let outcome = connection.stream.read_to_end(&mut connection.unread);
        let is_open = outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let Connection { mut stream, unread, mut peer, is_outer_run } = connection;
        let mut rest = unread.as_slice();
        while let Some((fields, after)) = split_fields(rest) {
            rest = after;
            match (Message::parse(&fields), peer) {
                (Some(Message::Script { pid, folder, script }), Peer::New) => {
                    if let Some(sampler) = &mut self.sampler {
                        sampler.player_started(pid);
                    }
                    let running = self.server.start_script(pid, path(folder), script, stream);
                    let Some((index, returned_stream)) = running else { return Ok(()) };
                    peer = Peer::Player(index);
                    stream = returned_stream;
                }
                (Some(Message::ScriptEnded), Peer::Player(script)) => {
                    return self.server.end_script(script, stream);
                }
                (Some(Message::RunStarted { pid, player }), Peer::New) => {
                    if let Some(sampler) = &mut self.sampler {
                        sampler.run_started(pid);
                    }
                    if let Some(player) = player {
                        self.server.record_nested_run(player);
                    }
                    peer = Peer::Meter(pid);
                }
                (Some(Message::RunEnded { own_cpu, peak_memory_bytes }), Peer::Meter(pid)) => {
                    if let Some(sampler) = &mut self.sampler {
                        sampler.run_ended(pid, own_cpu, peak_memory_bytes);
                    }
                    if is_outer_run {
                        self.server.abandon_actions();
                    }
                    return Ok(());
                }
                _ => return Ok(()),
            }
        }
        if is_open {
            self.connections.push(Connection { stream, unread: rest.to_vec(), peer, is_outer_run });
        } else if let Peer::Player(script) = peer {
            // The player (our replacement for the shell) closed the connection without reporting the
            // end of its script. This means that the player was killed.
            self.server.end_script(script, stream)?;
        }
        Ok(())
    }
}

/// Returns how many connections may be open at once within the limit on file descriptors.
fn max_peers() -> usize {
    const RESERVED_DESCRIPTORS: u64 = 32;
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(descriptors.saturating_sub(RESERVED_DESCRIPTORS)).unwrap_or(usize::MAX)
}
