//! Interrupts a corpus build at random moments. Each must resume to the files of a clean build.

use std::collections::BTreeMap;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{fs, thread};

use mamake_common::process_table::living_processes;
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::TempDir;

/// For each of the two tests.
const MOMENTS: usize = 50;

struct Copy(TempDir);

impl Copy {
    fn new() -> Copy {
        let copy = Copy(TempDir::new().unwrap());
        for folder in ["tree", "tmp", "cc-tmp"] {
            fs::create_dir(copy.0.path().join(folder)).unwrap();
        }
        for (name, content) in
            files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/numerals"))
        {
            fs::write(copy.0.path().join("tree").join(name), content).unwrap();
        }
        copy
    }

    /// The compiler has a `TMPDIR` of its own: what it leaves when it is killed is not our doing.
    fn mamake(&self, jobs: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mamtest"));
        command
            .arg0("mamake")
            .args(["--edition", "2026-03", jobs])
            .current_dir(self.0.path().join("tree"));
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("TMPDIR", self.0.path().join("tmp"));
        command.env("CC", "env TMPDIR=../cc-tmp cc").env("CCFLAGS", "-O0");
        command.process_group(0).stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    fn finish(&self, jobs: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        assert!(self.mamake(jobs).status().unwrap().success());
        files_in(&self.0.path().join("tree"))
    }
}

fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().into(), fs::read(entry.path()).unwrap())).collect()
}

fn check_resumption(jobs: &str) {
    let started = Instant::now();
    let clean = Copy::new().finish(jobs);
    let length = started.elapsed();
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut interrupted = 0;
    // A signal that comes after the end does not count.
    for attempt in 1..=20 * MOMENTS {
        let copy = Copy::new();
        let mut build = copy.mamake(jobs).spawn().unwrap();
        let pid = Pid::from_child(&build);
        thread::sleep(length.mul_f64(f64::from(random.next_u32()) / f64::from(u32::MAX)));
        let send = if attempt % 2 == 0 { kill_process } else { kill_process_group };
        send(pid, Signal::TERM).unwrap();
        let status = build.wait().unwrap();
        assert!(status.success() || status.signal() == Some(Signal::TERM.as_raw()), "{status}");
        assert!(
            living_processes().iter().all(|process| process.group != Some(pid)),
            "a process is left"
        );
        assert!(files_in(&copy.0.path().join("tmp")).is_empty());

        let resumed = copy.finish(jobs);
        let differing: Vec<_> = clean
            .keys()
            .chain(resumed.keys())
            .filter(|name| clean.get(*name) != resumed.get(*name))
            .collect();
        assert!(differing.is_empty(), "attempt {attempt}: {differing:?}");
        interrupted += usize::from(!status.success());
        if interrupted == MOMENTS {
            return;
        }
    }
    panic!("only {interrupted} builds were interrupted");
}

#[test]
fn an_interrupted_serial_build_resumes_to_the_same_files() {
    check_resumption("-j1");
}

#[test]
fn an_interrupted_parallel_build_resumes_to_the_same_files() {
    check_resumption("-j3");
}
