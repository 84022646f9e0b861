//! The test that cargo-mutants runs: the conformance cases, with the likeliest to fail first.
//!
//! `MAMTEST` names a `mamtest` that is built already, so that a mutant costs one small build.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use rustix::process::{Resource, Rlimit, setrlimit};

const CASES: &str = "../cases";
const SLOW_CHAPTERS: [&str; 2] = ["signals", "limits"];
/// Room for the cases that reach the interpreter's own limit, but not for a mutant that runs away.
const MOST_MEMORY: u64 = 6 << 30;

#[test]
#[ignore = "for cargo-mutants: see docs/fuzzing.md"]
fn cases_pass() {
    let cap = Rlimit { current: Some(MOST_MEMORY), maximum: Some(MOST_MEMORY) };
    setrlimit(Resource::Data, cap).unwrap();
    let (slow, quick): (Vec<_>, Vec<_>) =
        chapters().into_iter().partition(|chapter| SLOW_CHAPTERS.contains(&chapter.as_str()));
    let comment = first_comment_of_mutated_module();
    let (near, far): (Vec<_>, Vec<_>) =
        quick.into_iter().partition(|chapter| comment.contains(&format!("`{chapter}.")));

    play(&near, "--timeout 10 --edition 2024-12 --level 0");
    play(&near, "--timeout 10 --edition 2026-03");
    play(&far, "--timeout 10 --edition 2024-12 --level 0");
    play(&far, "--timeout 10 --edition 2026-03 --level 5");
    // These three are the whole suite.
    play(&near, "--timeout 10 --edition all");
    play(&far, "--timeout 30 --edition all");
    play(&slow, "--timeout 120 --edition all");
}

fn chapters() -> Vec<String> {
    let folders = fs::read_dir(CASES).unwrap();
    folders.map(|folder| folder.unwrap().file_name().into_string().unwrap()).collect()
}

/// It names the module's clauses. It is empty if nothing is mutated.
fn first_comment_of_mutated_module() -> String {
    let modules = fs::read_dir("src/language").unwrap();
    let mut sources = modules.map(|module| fs::read_to_string(module.unwrap().path()).unwrap());
    let mutated = sources.find(|source| source.contains("changed by cargo-mutants"));
    mutated.unwrap_or_default().lines().take_while(|line| line.starts_with("//!")).collect()
}

fn play(chapters: &[String], options: &str) {
    if chapters.is_empty() {
        return;
    }
    let mamtest = env::var_os("MAMTEST").expect("MAMTEST should name a mamtest");
    assert!(Path::new(&mamtest).is_absolute(), "MAMTEST should be an absolute path");
    let status = Command::new(mamtest)
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .args(["run", "--impl", env!("CARGO_BIN_EXE_mamake"), "--cases", CASES])
        .args(["--wording", "--fail-fast", "--quiet"])
        .args(options.split(' '))
        .args(chapters.iter().map(|chapter| format!("{chapter}/*")))
        .status()
        .unwrap();
    assert!(status.success(), "mamtest run {options}: {status}");
}
