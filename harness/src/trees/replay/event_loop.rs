//! Passes the messages of players and meters to the server. When none comes, it looks whether the
//! build is at rest, so that a held action may end, or whether the build hangs.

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

use super::own_cost::{SAMPLE_EVERY, Sampler};
use super::protocol::Message;
use super::server::Server;
use crate::trees::processes;

/// The time between two looks at the processes, while an action is held. It grows with the silence.
const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// An implementation that polls never comes to rest, so a held action ends after this silence.
const HOLD_TIMEOUT: Duration = Duration::from_secs(2);
/// After a few such timeouts it is known to poll, and gets this shorter one.
const HOLD_TIMEOUT_IF_POLLING: Duration = Duration::from_millis(50);
const TIMEOUTS_THAT_SHOW_POLLING: usize = 3;

/// A build hangs after this silence if all its processes are blocked, and after the longer one if not.
const HANG_AT_REST: Duration = Duration::from_secs(5);
const HANG_WHILE_BUSY: Duration = Duration::from_secs(20);

pub struct EventLoop<'a> {
    pub server: Server<'a>,
    pub sampler: Option<Sampler>,
    /// How often a held action was released by a timeout, in this and in earlier replays.
    pub hold_timeouts: usize,
    listener: UnixListener,
    /// The peers from which a message is due.
    connections: Vec<Connection>,
    has_outer_run: bool,
    last_activity: Instant,
}

struct Connection {
    stream: UnixStream,
    unread: Vec<u8>,
    peer: Peer,
    /// The meter of the outer run is the first to connect.
    is_outer_run: bool,
}

#[derive(Clone, Copy)]
enum Peer {
    New,
    /// A player that really runs the script with this index.
    Player(usize),
    /// The meter of the run with this process id.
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

    /// Serves one outer run, until `run_is_over` is closed. It returns earlier, and sets
    /// `must_stop`, if the run hangs or an error occurs.
    pub fn serve(&mut self, run_is_over: PipeReader, must_stop: &AtomicBool) -> Result<()> {
        (self.has_outer_run, self.last_activity) = (false, Instant::now());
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
            // A player may have sent its script just before it was seen asleep, so look once more.
            let pause = if was_at_rest { Duration::ZERO } else { self.pause() };
            let (has_messages, is_over) = self.take_messages(run_is_over, pause)?;
            let silence = self.last_activity.elapsed();
            if has_messages {
                (was_at_rest, self.last_activity) = (false, Instant::now());
            } else if is_over {
                return Ok(());
            } else if !self.server.holds.is_holding() {
                if self.hangs(silence) {
                    return Ok(());
                }
            } else if was_at_rest || silence > self.hold_timeout() {
                self.hold_timeouts += usize::from(!was_at_rest);
                self.server.release_held()?;
                (was_at_rest, self.last_activity) = (false, Instant::now());
            } else {
                was_at_rest = processes::build_is_at_rest();
            }
        }
    }

    /// How long to wait for a message.
    fn pause(&self) -> Duration {
        let mut pause = if self.sampler.is_some() { SAMPLE_EVERY } else { LONGEST_PAUSE };
        if self.server.holds.is_holding() {
            pause = pause.min(SHORTEST_PAUSE + self.last_activity.elapsed() / 4);
        }
        if let Some(deadline) = self.server.next_deadline() {
            pause = pause.min(deadline.saturating_duration_since(Instant::now()));
        }
        pause
    }

    fn hold_timeout(&self) -> Duration {
        if self.hold_timeouts < TIMEOUTS_THAT_SHOW_POLLING {
            HOLD_TIMEOUT
        } else {
            HOLD_TIMEOUT_IF_POLLING
        }
    }

    fn hangs(&self, silence: Duration) -> bool {
        let silence = silence.saturating_sub(self.server.allowance());
        if silence < HANG_AT_REST || self.server.is_action_running() {
            return false;
        }
        silence >= HANG_WHILE_BUSY || processes::build_is_at_rest()
    }

    /// Returns whether any peer has connected or spoken, and whether the run is over.
    fn take_messages(&mut self, run_is_over: BorrowedFd, pause: Duration) -> Result<(bool, bool)> {
        // Further players wait in the socket's queue until a descriptor is free.
        let has_room = self.connections.len() + self.server.waiting_players() < max_peers();
        let accepts = if has_room { PollFlags::IN } else { PollFlags::empty() };
        let mut polled = vec![
            PollFd::from_borrowed_fd(run_is_over, PollFlags::IN),
            PollFd::new(&self.listener, accepts),
        ];
        polled.extend(self.connections.iter().map(|peer| PollFd::new(&peer.stream, PollFlags::IN)));
        let timeout = Timespec::try_from(pause)?;
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&timeout)))?;
        let is_ready: Vec<bool> = polled.iter().map(|one| !one.revents().is_empty()).collect();

        for index in (0..self.connections.len()).rev().filter(|index| is_ready[index + 2]) {
            let connection = self.connections.swap_remove(index);
            self.read_from(connection)?;
        }
        if is_ready[1] {
            let (stream, _) = self.listener.accept().context("cannot take a player's call")?;
            stream.set_nonblocking(true)?;
            let is_outer_run = !std::mem::replace(&mut self.has_outer_run, true);
            self.read_from(Connection {
                stream,
                unread: Vec::new(),
                peer: Peer::New,
                is_outer_run,
            })?;
        }
        Ok((is_ready[1..].contains(&true), is_ready[0]))
    }

    /// Puts `connection` back on the list if a further message is due.
    fn read_from(&mut self, mut connection: Connection) -> Result<()> {
        let outcome = connection.stream.read_to_end(&mut connection.unread);
        let is_open = outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let Connection { mut stream, unread, mut peer, is_outer_run } = connection;
        let mut rest = unread.as_slice();
        while let Some((fields, after)) = split_fields(rest) {
            rest = after;
            match (Message::parse(&fields), peer) {
                (Some(Message::Script { pid, folder, script }), Peer::New) => {
                    self.sampler.iter_mut().for_each(|sampler| sampler.player_started(pid));
                    let Some(running) = self.server.start_script(pid, path(folder), script, stream)
                    else {
                        return Ok(());
                    };
                    (peer, stream) = (Peer::Player(running.0), running.1);
                }
                (Some(Message::ScriptEnded), Peer::Player(script)) => {
                    return self.server.end_script(script, stream);
                }
                (Some(Message::RunStarted { pid, player }), Peer::New) => {
                    self.sampler.iter_mut().for_each(|sampler| sampler.run_started(pid));
                    player.into_iter().for_each(|player| self.server.note_run_below(player));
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
            // The player has been killed.
            self.server.end_script(script, stream)?;
        }
        Ok(())
    }
}

fn max_peers() -> usize {
    const FOR_OTHER_USES: u64 = 32;
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(descriptors.saturating_sub(FOR_OTHER_USES)).unwrap_or(usize::MAX)
}
