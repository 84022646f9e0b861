//! Each case under `cases/` as a test of its own. The harness runs it, with `mamfrom` as the implementation.
//! Those of Potato Make are ignored where Guile is absent.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Termination};
use std::{env, fs};

use assert_cmd::Command;
use libtest_mimic::{Arguments, Failed, Trial};
use predicates::str::contains;

/// As the first argument, it makes this program `mamtest`, whose own executable no other package can name.
const AS_MAMTEST: &str = "--as-mamtest";
const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/cases");

fn passes(case: &Path) -> Result<(), Failed> {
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

fn trials() -> Vec<Trial> {
    let answers =
        |name| Command::new(name).args(["-c", r#"(exit (string>=? (version) "3"))"#]).ok();
    let has_guile =
        ["guile-3.0", "guile3.0", "guile3", "guile"].iter().any(|name| answers(name).is_ok());
    let entries =
        |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut cases: Vec<PathBuf> = entries(CASES.into()).flat_map(entries).collect();
    cases.sort();
    let trial = |case: PathBuf| {
        let name = case.strip_prefix(CASES).unwrap().display().to_string();
        let is_ignored = name.starts_with("potato/") && !has_guile;
        Trial::test(name, move || passes(&case)).with_ignored_flag(is_ignored)
    };
    cases.into_iter().map(trial).collect()
}

fn main() -> ExitCode {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    match arguments.first() {
        Some(first) if first == AS_MAMTEST => mamtest::run(arguments).report(),
        _ => libtest_mimic::run(&Arguments::from_args(), trials()).exit_code(),
    }
}
