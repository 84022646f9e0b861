//! What is timed, and what the timing of one build gives, be it real or replayed.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::support::implementation::Implementation;
use crate::support::process::{End, ResourceUse};
use crate::trees::run_cost::OwnCost;
use crate::trees::tree_copy::{Built, TreeCopy};

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub enum Work {
    Clean { jobs: usize },
    NothingToDo,
    Touched,
}

impl Work {
    pub fn jobs(self) -> usize {
        if let Work::Clean { jobs } = self { jobs } else { 1 }
    }

    pub fn is_clean(self) -> bool {
        matches!(self, Work::Clean { .. })
    }
}

#[derive(Clone, Copy)]
pub struct Contestant<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub implementation: &'a Implementation,
}

pub struct Measurement {
    pub cost: ResourceUse,
    /// It is unknown if the command hides the output, except for the reference.
    pub actions: Option<usize>,
    /// The implementation's cost apart from that of its actions, if that was measured.
    pub own_cost: Option<OwnCost>,
    /// The shortest time that the language's waits allow a replay.
    pub best_time: Option<Duration>,
}

/// How a build went wrong. Such a build is never timed.
pub struct WrongBuild {
    /// The first line follows the name of the implementation in a sentence.
    pub description: String,
    pub has_hung: bool,
}

impl WrongBuild {
    pub fn new(description: String) -> WrongBuild {
        WrongBuild { description, has_hung: false }
    }

    /// For a build that has not succeeded, and has ended as `ending` says.
    pub fn failed(ending: &str, built: &Built) -> WrongBuild {
        let description = format!("{ending}\n{}", built.last_lines());
        WrongBuild { description, has_hung: built.finished.end == End::Hang }
    }
}

/// The report must not name another job count than the build had. `highest` is that of any run,
/// since a run below another may have fewer jobs, and so may one of several that a script starts.
pub fn check_job_count(highest: usize, wanted: usize) -> Result<()> {
    ensure!(
        highest == wanted,
        "the build itself gives mamake -j{highest}, so it cannot be timed at -j{wanted}: \
         take that out, and name the job counts with --jobs"
    );
    Ok(())
}
