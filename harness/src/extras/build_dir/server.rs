//! The server through which a running build talks to the checker, which looks for outdated targets.
//! Each run of `mamake` is wrapped by a relay process, which sends requests over a Unix socket. The
//! requests are answered one at a time.

use std::io::{BufReader, PipeReader};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::{fs, io, thread};

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::checker::{Checker, Run};
use crate::extras::survey::protocol::{self, Reply, Request};
use crate::support::socket;

struct Connection {
    stream: BufReader<UnixStream>,
    /// The state of the `mamake` run that this connection reports on. It is `None` until the first
    /// request arrives.
    run: Option<Run>,
}

/// Calls `build`, and serves requests on another thread meanwhile. The requests come from the relays,
/// the wrapper processes around each run of `mamake`, and `checker` answers them. `build` must not
/// return before all of its processes have ended.
pub fn serve<T>(
    relay_folder: &Path,
    checker: &mut Checker,
    build: impl FnOnce() -> T,
) -> Result<T> {
    let _ = fs::remove_file(socket::socket_in(relay_folder));
    let listener = socket::with_address(relay_folder, UnixListener::bind)?;
    let (build_is_over, building) = io::pipe()?;
    thread::scope(|scope| {
        let server = scope.spawn(|| answer_all(listener, build_is_over, checker));
        let built = build();
        drop(building);
        server
            .join()
            .map_err(|_| anyhow!("the thread that checks for outdated targets has panicked"))??;
        Ok(built)
    })
}

/// Answers requests until the write end of the pipe `build_is_over` is closed.
fn answer_all(
    listener: UnixListener,
    build_is_over: PipeReader,
    checker: &mut Checker,
) -> Result<()> {
    let mut connections: Vec<Connection> = Vec::new();
    loop {
        let streams = connections.iter().map(|connection| connection.stream.get_ref().as_fd());
        let sources = [build_is_over.as_fd(), listener.as_fd()].into_iter().chain(streams);
        let mut polled: Vec<PollFd> =
            sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN)).collect();
        retry_on_intr(|| poll(&mut polled, None))?;
        let is_ready: Vec<bool> = polled.iter().map(|one| !one.revents().is_empty()).collect();
        if is_ready[0] {
            checker.has_lost_run |= connections.iter().any(|connection| connection.run.is_some());
            return Ok(());
        }
        for index in (0..connections.len()).rev().filter(|index| is_ready[index + 2]) {
            if !answer(&mut connections[index], checker) {
                connections.swap_remove(index);
            }
        }
        if is_ready[1] {
            connections
                .push(Connection { stream: BufReader::new(listener.accept()?.0), run: None });
        }
    }
}

/// Reads and answers one request. Returns whether the relay (the wrapper around one run of `mamake`)
/// will send another request.
fn answer(connection: &mut Connection, checker: &mut Checker) -> bool {
    let Ok(request) = protocol::receive::<Request>(&mut connection.stream) else {
        checker.has_lost_run |= connection.run.is_some();
        return false;
    };
    let reply = checker.reply_to(request, &mut connection.run);
    // If the relay has died, this write fails. We notice its death when we read its next request.
    let _ = protocol::send(connection.stream.get_mut(), &reply);
    matches!(reply, Reply::Run | Reply::Survey)
}
