//! `mamtest export`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::{Finding, print};
use crate::conformance::export::export;
use crate::conformance::suite::Origin;
use crate::support::scope::Level;

#[derive(Args, Debug)]
pub struct Export {
    /// A case's id, as `list` prints it
    id: String,
    /// A folder that is new or empty
    dir: PathBuf,
    /// The strict level to fill in [default: the case's highest]
    #[arg(long, value_name = "N")]
    level: Option<Level>,
    #[command(flatten)]
    origin: Origin,
}

impl Export {
    pub fn execute(self) -> Result<Finding> {
        print(&export(&self.origin.find(&self.id)?, &self.dir, self.level)?)?;
        Ok(Finding::AllWell)
    }
}
