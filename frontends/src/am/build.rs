//! Builds the targets of a makefile for am (a very small make), using the shared scheduler. The
//! mtimes that decide whether a target is out of date are read just before the target would be
//! made. Each command runs in a shell of its own.

use bstr::ByteSlice;
use mamake_common::mtime::is_older;
use rustix::process::Pid;

use super::reader::{Command, Makefile};
use crate::error::{Error, Result, print, status_number};
use crate::frontier::Frontier;
use crate::graph::{Graph, Making, NodeId};
use crate::mtimes::MtimeCache;
use crate::scheduler::{self, Make, Turn};
use crate::script::Script;
use crate::session::Session;
use crate::source::variables_of;

struct AmBuild<'a> {
    session: &'a Session,
    makefile: &'a Makefile,
    graph: &'a Graph,
    mtimes: MtimeCache,
}

pub struct AmJob<'a> {
    target: NodeId,
    /// The commands that have not ended yet. The first one is running, or is the next to start.
    commands: &'a [Command],
}

pub fn make(session: &Session, makefile: &Makefile, graph: &Graph) -> Result<()> {
    let mut build = AmBuild { session, makefile, graph, mtimes: MtimeCache::default() };
    scheduler::run(session, &mut build, graph, 1)
}

impl<'a> Make for AmBuild<'a> {
    type Job = AmJob<'a>;
    const LOOKS_AHEAD: bool = false;

    fn examine(&mut self, target: NodeId, frontier: &mut Frontier) -> Result<Option<AmJob<'a>>> {
        let node = &self.graph.nodes[target];
        let mtime = self.mtimes.of(self.graph, target);
        let is_newer = |other: NodeId| is_older(mtime, self.mtimes.of(self.graph, other));
        match node.making {
            Making::Source if mtime.is_none() => {
                let cause = format!("'{}' does not exist, and has no rule", node.name.as_bstr());
                Err(node.origin.as_ref().map_or(Error::new(&cause), |origin| origin.error(&cause)))
            }
            Making::Recipe(recipe) if mtime.is_none() || node.needs().any(is_newer) => {
                Ok(Some(AmJob { target, commands: self.makefile.commands(recipe) }))
            }
            _ => {
                frontier.finish(target);
                Ok(None)
            }
        }
    }

    fn advance(&mut self, job: &mut AmJob<'a>, turn: Turn) -> Result<Option<Pid>> {
        let Turn { last, frontier, .. } = turn;
        if let Some(status) = last
            && let Some(command) = job.commands.split_off_first()
            && !status.success()
            && !command.may_fail
        {
            let name = self.graph.nodes[job.target].name.as_bstr();
            let status = status_number(status);
            return Err(command
                .origin
                .error(format!("the command for '{name}' has failed with status {status}")));
        }
        let Some(command) = job.commands.first() else {
            self.mtimes = MtimeCache::default();
            frontier.finish(job.target);
            return Ok(None);
        };
        if !command.is_silent {
            print(&[&command.text[..], b"\n"].concat())?;
        }
        let script = Script::command_line(&command.text, variables_of(&self.makefile.macros));
        self.session.start_recipe(script, Vec::new()).map(Some)
    }
}
