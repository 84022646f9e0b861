//! Each case under `cases/` as a test of its own. The harness plays it, with `mamfrom` as the implementation.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::{ExitCode, Termination};

use assert_cmd::Command;
use predicates::str::contains;

/// As the first argument, it makes this program `mamtest`, whose own executable no other package can name.
const AS_MAMTEST: &str = "--as-mamtest";

fn passes(case: &Path) -> datatest_stable::Result<()> {
    Command::new(env::current_exe()?)
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .args([AS_MAMTEST, "run", "--wording", "--timeout", "60"])
        .args(["--impl", env!("CARGO_BIN_EXE_mamfrom"), "--cases"])
        .arg(case)
        .assert()
        .stdout(contains("1 passed, 0 failed"))
        .success();
    Ok(())
}

mod trials {
    datatest_stable::harness! { { test = super::passes, root = "cases", pattern = r"\.case$" } }

    pub fn run() -> std::process::ExitCode {
        main()
    }
}

fn main() -> ExitCode {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    match arguments.first() {
        Some(first) if first == AS_MAMTEST => mamtest::run(arguments).report(),
        _ => trials::run(),
    }
}
