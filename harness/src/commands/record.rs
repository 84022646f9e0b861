//! `mamtest record`

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use tempfile::NamedTempFile;

use super::Finding;
use crate::implementation::Implementation;
use crate::judge::{self, Scrutiny};
use crate::play::Play;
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
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = workers::parse_seconds)]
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
        let source = recording::complete(play, true)?;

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
            io::stdout().write_all(&source)?;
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

/// In one move, so that a full disk cannot destroy the draft.
fn replace(file: &Path, content: &[u8]) -> Result<()> {
    let file = file.canonicalize()?;
    let mut new = NamedTempFile::new_in(file.parent().unwrap_or(&file))?;
    new.write_all(content)?;
    new.as_file().set_permissions(fs::metadata(&file)?.permissions())?;
    new.persist(file)?;
    Ok(())
}
