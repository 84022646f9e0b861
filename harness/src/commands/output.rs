//! Defines how a command reports success or a difference, and prints the command's report.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::ValueEnum;

/// The result of a command that ran to its end. `Success` becomes exit status 0, and `Difference`
/// becomes 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    Success,
    Difference,
}

impl Conclusion {
    pub fn difference_if(found: bool) -> Conclusion {
        if found { Conclusion::Difference } else { Conclusion::Success }
    }
}

pub fn print(text: &[u8]) -> Result<()> {
    io::stdout().write_all(text).context("cannot write to standard output")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PlainFormat {
    Text,
    Json,
}
