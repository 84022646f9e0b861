//! Tests that the reference interpreter can resume an interrupted build. The tests send SIGTERM to
//! builds of `corpus/numerals` at random moments, build again, and expect the same files as from a
//! clean build.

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

/// The number of builds that each of the two tests interrupts.
const INTERRUPTED_BUILDS: usize = 50;

/// A temporary copy of `corpus/numerals`.
struct ProjectCopy(TempDir);

impl ProjectCopy {
    fn new() -> ProjectCopy {
        let copy = ProjectCopy(TempDir::new().unwrap());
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

    /// Returns the command that builds this copy. The test checks that the interpreter leaves no
    /// temporary files. A killed compiler may leave some of its own, so the compiler gets a separate
    /// `TMPDIR`.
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

    /// Runs a build to its end, and returns the content of each file in the tree.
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
    let clean = ProjectCopy::new().finish(jobs);
    let mut build_time = started.elapsed();
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut interrupted = 0;
    // A signal may arrive after the build has finished. Such an attempt does not count as an
    // interruption, so the loop allows many more attempts than it needs.
    for attempt in 1..=20 * INTERRUPTED_BUILDS {
        let copy = ProjectCopy::new();
        let started = Instant::now();
        let mut build = copy.mamake(jobs).spawn().unwrap();
        let pid = Pid::from_child(&build);
        thread::sleep(build_time.mul_f64(f64::from(random.next_u32()) / f64::from(u32::MAX)));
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
        // The two runs together have done a whole build. Keep the estimate of its time up to date,
        // because the load from the other tests changes.
        build_time = started.elapsed();
        let differing: Vec<_> = clean
            .keys()
            .chain(resumed.keys())
            .filter(|name| clean.get(*name) != resumed.get(*name))
            .collect();
        assert!(differing.is_empty(), "attempt {attempt}: {differing:?}");
        if !status.success() {
            interrupted += 1;
        }
        if interrupted == INTERRUPTED_BUILDS {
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
