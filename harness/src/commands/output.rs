//! What the commands give back.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tempfile::NamedTempFile;

/// What a command that could do its job has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    AllWell,
    Difference,
}

impl Conclusion {
    pub fn difference_if(found: bool) -> Conclusion {
        if found { Conclusion::Difference } else { Conclusion::AllWell }
    }
}

pub fn print(text: &[u8]) -> Result<()> {
    io::stdout().write_all(text).context("cannot write to standard output")
}

/// In one move, so that a full disk cannot destroy the file.
pub fn replace(file: &Path, content: &[u8]) -> Result<()> {
    let file = file.canonicalize()?;
    let mut new = NamedTempFile::new_in(file.parent().unwrap_or(&file))?;
    new.write_all(content)?;
    new.as_file().set_permissions(fs::metadata(&file)?.permissions())?;
    new.persist(file)?;
    Ok(())
}

/// Before long work whose result goes to `file`.
pub fn check_folder_of(file: &Path) -> Result<()> {
    let has_folder = Path::new(".").join(file).parent().is_some_and(Path::is_dir);
    ensure!(
        has_folder && !file.is_dir(),
        "cannot write {}: name a file in a folder that exists",
        file.display()
    );
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PlainFormat {
    Text,
    Json,
}
