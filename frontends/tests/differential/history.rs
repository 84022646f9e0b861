//! A makefile, and the edits and runs that follow each other in its folder.

use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use assert_cmd::Command;
use proptest::prelude::*;
use proptest::sample::Index;
use tempfile::TempDir;

pub struct History {
    pub makefile: String,
    /// Each after all that it may be made from. The first `sources` of them exist at the start.
    pub files: Vec<String>,
    pub sources: usize,
    pub runs: Vec<Run>,
}

pub struct Run {
    pub edits: Vec<Edit>,
    pub options: Vec<String>,
    pub goals: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Change(Index),
    RemoveProduct(Index),
}

/// One side of a comparison.
pub struct Folder<'a> {
    history: &'a History,
    folder: TempDir,
    clock: SystemTime,
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: Vec<String>,
    pub stderr: String,
    /// What the recipes have added to the file `log`.
    pub log: Vec<String>,
}

pub fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let edit = prop_oneof![
        any::<Index>().prop_map(Edit::Change),
        any::<Index>().prop_map(Edit::RemoveProduct)
    ];
    prop::collection::vec(edit, 0..3)
}

impl History {
    pub fn start(&self) -> Folder<'_> {
        let clock = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        let mut folder = Folder { history: self, folder: TempDir::new().unwrap(), clock };
        fs::write(folder.path("mkfile"), &self.makefile).unwrap();
        for name in &self.files[..self.sources] {
            fs::write(folder.path(name), format!("{name}\n")).unwrap();
            folder.date_if_new(name);
        }
        folder
    }
}

impl Folder<'_> {
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn edit(&mut self, run: &Run) {
        let History { files, sources, .. } = self.history;
        for edit in &run.edits {
            match edit {
                Edit::Change(index) if self.path(index.get(files)).exists() => {
                    fs::write(self.path(index.get(files)), "edited\n").unwrap();
                    self.date_if_new(index.get(files).as_str());
                }
                Edit::Change(_) => {}
                Edit::RemoveProduct(index) => {
                    _ = fs::remove_file(self.path(index.get(&files[*sources..])))
                }
            }
        }
    }

    pub fn run(&self, program: &[&str], arguments: &[String]) -> Outcome {
        let mut command = Command::new(program[0]);
        command.args(&program[1..]).args(arguments).current_dir(&self.folder);
        command.env_clear().env("PATH", "/usr/bin:/bin").timeout(Duration::from_secs(60));
        command.envs(["INSTALLROOT", "PACKAGEROOT"].map(|name| (name, self.folder.path())));
        let output = command.output().unwrap();
        let log = fs::read(self.path("log")).unwrap_or_default();
        let _ = fs::remove_file(self.path("log"));
        let lines = |text: &[u8]| String::from_utf8_lossy(text).lines().map(String::from).collect();
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        Outcome {
            status: output.status.code(),
            stdout: lines(&output.stdout),
            stderr,
            log: lines(&log),
        }
    }

    /// Each file with its content, and whether it has been written since the last call.
    pub fn products(&mut self) -> Vec<String> {
        let mut seen = Vec::new();
        for name in &self.history.files {
            let wrote = if self.date_if_new(name) { "wrote " } else { "" };
            seen.extend(
                fs::read_to_string(self.path(name)).map(|text| format!("{wrote}{name}: {text:?}")),
            );
        }
        seen
    }

    /// Every file gets a second of its own, since 9base's mk takes an equal date for stale.
    fn date_if_new(&mut self, name: &str) -> bool {
        let is_new =
            fs::metadata(self.path(name)).is_ok_and(|data| data.modified().unwrap() > self.clock);
        if is_new {
            self.clock += Duration::from_secs(1);
            File::open(self.path(name)).unwrap().set_modified(self.clock).unwrap();
        }
        is_new
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "\n{}", self.makefile)?;
        for Run { edits, options, goals } in &self.runs {
            for edit in edits {
                match edit {
                    Edit::Change(index) => writeln!(f, "change {}", index.get(&self.files))?,
                    Edit::RemoveProduct(index) => {
                        writeln!(f, "remove {}", index.get(&self.files[self.sources..]))?
                    }
                }
            }
            writeln!(f, "run {}", [&options[..], goals].concat().join(" "))?;
        }
        Ok(())
    }
}
