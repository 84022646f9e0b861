//! The command `mamtest record`, which runs a case and writes the results into it as expectations.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::output::{Conclusion, print};
use crate::conformance::{recording, suite};
use crate::support::implementation::Implementation;
use crate::support::saving::{self, FileKind};
use crate::support::{progress, workers};

#[derive(Args, Debug)]
pub struct RecordArgs {
    /// The case file to add expectations to. Steps that already have expectations are not changed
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

impl RecordArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let draft = suite::load_file(&self.file)?;
        let implementation = Implementation::named(self.implementation.as_deref())?;
        let source = recording::record(&draft, &implementation, self.timeout)?;
        let file = &draft.origin;
        if self.print {
            print(&source)?;
        } else if source == draft.source {
            progress::say(&format!("Nothing to record: each run of {file} has expectations."));
        } else {
            saving::save(&self.file, &source, FileKind::ANY)?;
            progress::say(&format!(
                "Recorded {file}. Read it: it says what happened, not what should."
            ));
        }
        Ok(Conclusion::Success)
    }
}
