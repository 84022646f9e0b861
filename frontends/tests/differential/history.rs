//! A history is one generated test input: a makefile, and a sequence of file edits and runs in its
//! folder.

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
    /// All sources and targets, each listed after the files that it may depend on.
    pub files: Vec<String>,
    /// The number of entries at the start of `files` that are sources. Only those exist initially.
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
    RemoveOutput(Index),
}

/// A temporary folder in which the edits and runs of a history are carried out, using one of the
/// programs under comparison.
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
    /// The lines that the recipes have appended to the file `log` during the run.
    pub log: Vec<String>,
}

pub fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let edit = prop_oneof![
        any::<Index>().prop_map(Edit::Change),
        any::<Index>().prop_map(Edit::RemoveOutput)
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
            folder.set_mtime_if_written(name);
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
                    self.set_mtime_if_written(index.get(files).as_str());
                }
                Edit::Change(_) => {}
                Edit::RemoveOutput(index) => {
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

    /// Describes each file that exists: its name, its content, and whether it has been written
    /// since the last call.
    pub fn file_states(&mut self) -> Vec<String> {
        let mut seen = Vec::new();
        for name in &self.history.files {
            let wrote = if self.set_mtime_if_written(name) { "wrote " } else { "" };
            if let Ok(text) = fs::read_to_string(self.path(name)) {
                seen.push(format!("{wrote}{name}: {text:?}"));
            }
        }
        seen
    }

    /// If the file has been written since it was last checked, sets its mtime to the next second of
    /// a fake clock and returns true. Files need distinct seconds, because 9base's mk treats a
    /// target as out of date if its mtime equals that of a prerequisite.
    fn set_mtime_if_written(&mut self, name: &str) -> bool {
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
                    Edit::RemoveOutput(index) => {
                        writeln!(f, "remove {}", index.get(&self.files[self.sources..]))?
                    }
                }
            }
            writeln!(f, "run {}", [&options[..], goals].concat().join(" "))?;
        }
        Ok(())
    }
}
