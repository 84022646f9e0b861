//! `mamtest record`

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use tempfile::NamedTempFile;

use super::Finding;
use crate::case::Expectation;
use crate::implementation::Implementation;
use crate::judge::{self, Scrutiny};
use crate::play::{Ending, Play, Scene};
use crate::process::End;
use crate::recording::Observation;
use crate::{case, progress, recording, suite, workers};

#[derive(Args, Debug)]
pub struct Record {
    /// A case file. Steps that have expectations are left as they are
    file: PathBuf,
    /// The executable whose behaviour is recorded [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementation: Option<PathBuf>,
    /// Print the result instead of changing FILE
    #[arg(long)]
    print: bool,
    /// The time limit for one run of the implementation
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = workers::parse_seconds)]
    timeout: Duration,
}

impl Record {
    pub fn execute(self) -> Result<Finding> {
        let draft = suite::load_file(&self.file)?;
        let implementation = Implementation::named(self.implementation.as_deref())?;
        let edition = draft.home_edition();
        let play = Play {
            case: &draft,
            implementation: &implementation,
            edition,
            level: draft.levels[0],
            time_limit: self.timeout,
        };
        let source = complete(play)?;

        let case = case::parse(&draft.id, &draft.origin, &source)?;
        for &level in case.levels.iter().filter(|&&level| level <= edition.highest_level()) {
            let failure = judge::first_failure(
                Play { case: &case, level, ..play },
                Scrutiny { wording: true, actions: true },
            )?;
            ensure!(
                failure.is_none(),
                "{}: nothing was recorded: at level {level} the case would fail ({})",
                case.origin,
                failure
                    .map(|failure| format!("{} after '{}'", failure.summary(), failure.step))
                    .unwrap_or_default()
            );
        }
        if self.print {
            super::print(&source)?;
        } else if source == draft.source {
            progress::say(&format!(
                "Nothing to record: each run of {} has expectations.",
                case.origin
            ));
        } else {
            replace(&self.file, &source)
                .with_context(|| format!("cannot write {}", case.origin))?;
            progress::say(&format!(
                "Recorded {}. Read it: it says what happened, not what should.",
                case.origin
            ));
        }
        Ok(Finding::AllWell)
    }
}

/// The text of the case, with expectations under each run that has none.
fn complete(play: Play) -> Result<Vec<u8>> {
    let mut additions: BTreeMap<usize, Vec<String>> = BTreeMap::new();
    let ending = play.perform(|scene| {
        match scene.finished.end {
            End::Exit(_) => {}
            End::Signal(_) if scene.run.interruption.is_some() => {}
            end => return ControlFlow::Break((scene.step.line, end)),
        }
        if scene.run.outcomes == [Expectation::default()] {
            additions.insert(scene.step.line, expectations(&scene));
        }
        ControlFlow::Continue(())
    })?;
    let origin = &play.case.origin;
    match ending {
        Ending::Completed => Ok(recording::with_expectations(play.case, &additions)),
        Ending::Stopped((line, end)) => bail!("{origin}:{line}: {end}, which no case may expect"),
        Ending::Stuck(step, error) => bail!("{origin}:{}: {error:#}", step.line),
    }
}

fn expectations(scene: &Scene) -> Vec<String> {
    let (seen, new_files) = (Observation::of(scene), scene.sandbox.folder.new_files());
    let mut lines = vec![seen.status_line()];
    lines.extend(seen.stdout_lines());
    lines.push(seen.actions_line());
    lines.extend(seen.diagnostic_lines());
    lines.push(format!("new-files {}", recording::words(&new_files)));
    lines.extend(new_files.iter().flat_map(|name| seen.file_lines(name)));
    lines
}

/// In one move, so that a full disk cannot destroy the draft.
fn replace(file: &Path, content: &[u8]) -> Result<()> {
    let file = file.canonicalize()?;
    let mut new = NamedTempFile::new_in(file.parent().unwrap_or(&file))?;
    new.write_all(content)?;
    new.as_file().set_permissions(fs::metadata(&file)?.permissions())?;
    new.persist(file)?;
    Ok(())
}
