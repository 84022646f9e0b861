//! A makefile, and the edits and runs that follow each other in its folder.

use std::fmt::{self, Write};
use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use assert_cmd::Command;
use proptest::prelude::*;
use proptest::sample::Index;

pub struct History {
    pub makefile: String,
    /// Each after all that it may be made from. The first `sources` of them exist at the start.
    pub files: Vec<String>,
    pub sources: usize,
    pub runs: Vec<(Vec<Edit>, Vec<String>)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Change(Index),
    RemoveProduct(Index),
}

#[derive(Clone, Copy)]
pub enum Judged {
    StatusAndOutput,
    /// GNU make has its own statuses, and remarks on standard output.
    SuccessAndCommands,
}

pub fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let edit = prop_oneof![
        any::<Index>().prop_map(Edit::Change),
        any::<Index>().prop_map(Edit::RemoveProduct)
    ];
    prop::collection::vec(edit, 0..3)
}

impl History {
    /// Returns all that could be seen.
    pub fn play(&self, program: &[&str], judged: Judged) -> String {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &String| folder.path().join(name);
        fs::write(folder.path().join("mkfile"), &self.makefile).unwrap();
        // Every file gets a second of its own, since 9base's mk takes an equal date for stale.
        let mut clock = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        let mut seen = String::new();
        for name in &self.files[..self.sources] {
            fs::write(path(name), format!("{name}\n")).unwrap();
            date_if_new(&path(name), &mut clock);
        }
        for (edits, arguments) in &self.runs {
            for edit in edits {
                match edit {
                    Edit::Change(index) if path(index.get(&self.files)).exists() => {
                        fs::write(path(index.get(&self.files)), "edited\n").unwrap();
                        date_if_new(&path(index.get(&self.files)), &mut clock);
                    }
                    Edit::Change(_) => {}
                    Edit::RemoveProduct(index) => {
                        _ = fs::remove_file(path(index.get(&self.files[self.sources..])))
                    }
                }
            }
            let mut command = Command::new(program[0]);
            command.args(&program[1..]).args(arguments).current_dir(folder.path());
            command.env_clear().env("PATH", "/usr/bin:/bin").timeout(Duration::from_secs(60));
            let output = command.output().unwrap();
            let stdout = String::from_utf8_lossy(&output.stdout);
            let stdout = stdout.split_inclusive('\n').filter(|line| !line.starts_with("make: "));
            let status = match judged {
                Judged::StatusAndOutput => output.status.code(),
                Judged::SuccessAndCommands => Some(i32::from(!output.status.success())),
            };
            write!(seen, "run {arguments:?}: {status:?}\n{}", stdout.collect::<String>()).unwrap();
            for name in self.files.iter().filter(|name| date_if_new(&path(name), &mut clock)) {
                writeln!(seen, "wrote {name}: {:?}", fs::read_to_string(path(name))).unwrap();
            }
            writeln!(seen, "{} files", fs::read_dir(folder.path()).unwrap().count()).unwrap();
        }
        seen
    }
}

fn date_if_new(file: &Path, clock: &mut SystemTime) -> bool {
    let is_new = fs::metadata(file).is_ok_and(|data| data.modified().unwrap() > *clock);
    if is_new {
        *clock += Duration::from_secs(1);
        File::open(file).unwrap().set_modified(*clock).unwrap();
    }
    is_new
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "\n{}", self.makefile)?;
        for (edits, arguments) in &self.runs {
            for edit in edits {
                match edit {
                    Edit::Change(index) => writeln!(f, "change {}", index.get(&self.files))?,
                    Edit::RemoveProduct(index) => {
                        writeln!(f, "remove {}", index.get(&self.files[self.sources..]))?
                    }
                }
            }
            writeln!(f, "run {}", arguments.join(" "))?;
        }
        Ok(())
    }
}
