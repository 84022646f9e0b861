//! Starts the outer runs of a replay. These are the runs of `mamake` that the build command started
//! during the recording. The build command itself does not run again.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::outputs::Outputs;
use super::recording::{OuterRun, StoredText};
use crate::support::implementation;
use crate::support::process::{Finished, HangTest, Watch};
use crate::trees::bootstrap;
use crate::trees::relay::Settings;
use crate::trees::tree_copy::{Built, TreeCopy};

pub struct Launcher<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    /// The program to start as `mamake`. The launcher starts it directly for an outer run. For a
    /// nested run, an action starts our wrapper, the relay, under the name `mamake`, and the relay
    /// starts this program.
    pub program: &'a Path,
    pub jobs: usize,
    pub variables: Vec<(&'static str, OsString)>,
}

impl Launcher<'_> {
    pub fn launch(&self, run: &OuterRun, hangs: Option<HangTest>) -> Result<Built> {
        let variables =
            self.variables.iter().map(|(name, value)| (name.to_string(), value.clone()));
        let settings = Settings {
            program: self.program.into(),
            variables: variables.collect(),
            ..Settings::default()
        };
        self.tree_copy.relay.reset(&settings)?;
        let mut command = Command::new(self.program);
        command.arg0(implementation::NAME).current_dir(&run.folder.0);
        // A serial build gets no `-j`, because an old implementation would reject even `-j1`.
        if self.jobs > 1 {
            command.arg(format!("-j{}", self.jobs));
        }
        command.args(run.arguments.iter().map(StoredText::to_os_string));
        for (name, value) in &run.variables {
            match value {
                Some(value) => command.env(name.to_os_string(), value.to_os_string()),
                None => command.env_remove(name.to_os_string()),
            };
        }
        // A tree may compile its own `mamake`. During the recording, that was replaced with a small
        // program that starts our wrapper by a built-in path. The replay restores that program, but
        // its path is now out of date. This variable gives it the current path.
        command.env(bootstrap::PROGRAM_VARIABLE, self.tree_copy.relay.mamake());
        command.envs(settings.variables);
        let mut running = self.tree_copy.spawn(&mut command)?;
        let end = running.wait(Watch { hangs, ..Watch::default() })?;
        let invocations = 1 + self.tree_copy.relay.invocations().len();
        Ok(Built { finished: running.finish(end), invocations })
    }
}

/// Calls `launch` for each outer run, and combines the results. In a clean build, it also restores
/// the files that the build command wrote before, between and after these runs.
///
/// A failed run ends the build, unless `may_fail` returns true for the run's index. A true result
/// means that the recorded build command continued after that failure. A run that had to be killed
/// always ends the build.
pub fn launch_all(
    outputs: &Outputs,
    is_clean: bool,
    may_fail: impl Fn(usize) -> bool,
    mut launch: impl FnMut(&OuterRun) -> Result<Built>,
) -> Result<Built> {
    let mut total: Option<Built> = None;
    for (index, run) in outputs.recording.runs.iter().enumerate() {
        if is_clean {
            outputs.restore(&run.earlier_outputs)?;
        }
        let built = launch(run)?;
        let must_stop = !built.succeeded() && (built.finished.end.is_forced() || !may_fail(index));
        total = Some(match total {
            Some(earlier) => combine_results(earlier, built),
            None => built,
        });
        if must_stop {
            break;
        }
    }
    let total = total.ok_or_else(|| anyhow::anyhow!("the recording holds no run of mamake"))?;
    if is_clean && total.succeeded() {
        outputs.restore(&outputs.recording.final_outputs)?;
    }
    Ok(total)
}

/// Combines the results of two consecutive runs. The exit status is taken from `later`.
fn combine_results(earlier: Built, later: Built) -> Built {
    let first = earlier.finished;
    let second = later.finished;
    let mut cost = first.cost;
    cost.elapsed += second.cost.elapsed;
    cost.cpu += second.cost.cpu;
    cost.peak_memory_bytes = cost.peak_memory_bytes.max(second.cost.peak_memory_bytes);
    let finished = Finished {
        end: second.end,
        stdout: [first.stdout, second.stdout].concat(),
        stderr: [first.stderr, second.stderr].concat(),
        had_survivors: first.had_survivors || second.had_survivors,
        cost,
    };
    Built { finished, invocations: earlier.invocations + later.invocations }
}
