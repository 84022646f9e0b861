//! Starts the runs of `mamake` that the recorded build command started, without that command.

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
    /// It is started for the outer runs, and the relay starts it for all others.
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
        // An old implementation would refuse even `-j1`.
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
        // The recorded stand-in has the path of another copy compiled into it.
        command.env(bootstrap::PROGRAM_VARIABLE, self.tree_copy.relay.mamake());
        command.envs(settings.variables);
        let mut running = self.tree_copy.spawn(&mut command)?;
        let end = running.wait(Watch { hangs, ..Watch::default() })?;
        let invocations = 1 + self.tree_copy.relay.invocations().len();
        Ok(Built { finished: running.finish(end), invocations })
    }
}

/// Calls `launch` for each outer run, and adds up the results. In a clean build, it also restores
/// what the command wrote around them. A failed run ends the build, unless `may_fail` says of its
/// index that the command went on.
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
            Some(earlier) => joined(earlier, built),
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

fn joined(earlier: Built, later: Built) -> Built {
    let (first, second) = (earlier.finished, later.finished);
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
