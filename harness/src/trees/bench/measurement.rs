//! The kinds of build that `bench` times, and the result of timing one build, whether real or
//! replayed.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::support::implementation::Implementation;
use crate::support::process::{End, ResourceUse};
use crate::trees::run_cost::OwnCost;
use crate::trees::tree_copy::{Built, TreeCopy};

/// The kind of build that is timed.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub enum Work {
    Clean {
        jobs: usize,
    },
    NothingToDo,
    /// A rebuild after one source file has been touched.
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

/// One implementation, and the copy of the tree in which it is timed.
#[derive(Clone, Copy)]
pub struct Contestant<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub implementation: &'a Implementation,
}

pub struct Measurement {
    pub cost: ResourceUse,
    /// The number of actions that ran. If the build command redirects the output of `mamake`, this
    /// number is known only for the reference, which writes a trace.
    pub actions: Option<usize>,
    /// The implementation's cost apart from that of its actions, if that was measured.
    pub own_cost: Option<OwnCost>,
    /// The shortest possible time of the build, if only actions took time and each started as soon as
    /// the Mamfile and the job count allow. It is known only in a replay.
    pub best_time: Option<Duration>,
}

/// A build that failed or gave a wrong result. The time of such a build is never reported.
pub struct WrongBuild {
    /// What went wrong. The first line is printed after the implementation's name, so it has no
    /// subject of its own.
    pub description: String,
    pub has_hung: bool,
}

impl WrongBuild {
    pub fn new(description: String) -> WrongBuild {
        WrongBuild { description, has_hung: false }
    }

    /// Describes a build that did not succeed. `ending` is the phrase that says how it ended.
    pub fn failed(ending: &str, built: &Built) -> WrongBuild {
        let description = format!("{ending}\n{}", built.last_lines());
        WrongBuild { description, has_hung: built.finished.end == End::Hang }
    }
}

/// Fails if the build did not run with `wanted` jobs, which is the job count that the report will
/// show.
///
/// `highest` is the highest job count of any run in the build. The other runs may have lower counts: a
/// nested run may have fewer jobs, and so may one of several runs that a script starts.
pub fn check_job_count(highest: usize, wanted: usize) -> Result<()> {
    ensure!(
        highest == wanted,
        "the build itself gives mamake -j{highest}, so it cannot be timed at -j{wanted}: \
         take that out, and name the job counts with --jobs"
    );
    Ok(())
}
