//! `mamtest build`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::Finding;
use crate::support::implementation::Implementation;
use crate::support::{progress, text};
use crate::trees::build_dir::BuildDir;
use crate::trees::workshop::{Extras, TreeOptions, Workshop};

#[derive(Args, Debug)]
pub struct Build {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    /// The folder for the copy and its products. A later build in it does only what is due
    out: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// The executable to build with [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementation: Option<PathBuf>,
}

impl Build {
    pub fn execute(self) -> Result<Finding> {
        let implementation = Implementation::named(self.implementation.as_deref())?;
        let mut workshop = Workshop::new(&self.dir, &self.tree)?;
        let mut build_dir = BuildDir::open(&self.out, &workshop.original)?;
        workshop.root = build_dir.path.clone();
        let extras = Extras { shows_output: true, ..Extras::default() };
        let built = build_dir.build(&workshop, &implementation, extras)?;
        progress::say(&format!(
            "\nThe build in {} {}, after {} of {}.",
            text::path(&self.out),
            built.ending(),
            text::counted(built.invocations, "invocation"),
            implementation.label
        ));
        Ok(Finding::difference_if(!built.succeeded()))
    }
}
