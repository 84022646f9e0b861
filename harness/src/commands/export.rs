//! `mamtest export` writes the files of a case to a folder, and prints the commands that run it by hand.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::{Conclusion, print};
use crate::conformance::export::export;
use crate::conformance::suite::CaseSources;
use crate::support::scope::Level;

#[derive(Args, Debug)]
pub struct ExportArgs {
    /// A case's id, as `list` prints it
    id: String,
    /// The folder for the case's files, which must be new or empty
    dir: PathBuf,
    /// The strict level to write into the case's files [default: the case's highest level]
    #[arg(long, value_name = "N")]
    level: Option<Level>,
    #[command(flatten)]
    origin: CaseSources,
}

impl ExportArgs {
    pub fn execute(self) -> Result<Conclusion> {
        print(&export(&self.origin.find(&self.id)?, &self.dir, self.level)?)?;
        Ok(Conclusion::Success)
    }
}
