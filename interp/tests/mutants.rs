//! The test that cargo-mutants runs for each mutant, which is a copy of the reference with one
//! deliberate bug. The test runs the conformance cases, starting with those that are most likely to
//! fail.
//!
//! The variable `MAMTEST` names a `mamtest` that is already built, so that each mutant needs only a
//! rebuild of `mamake`.

use std::process::{Command, ExitStatus};
use std::{env, fs};

use rustix::process::{Resource, Rlimit, setrlimit};

/// cargo-mutants puts this text in a comment at the place that it has changed.
const MUTATION_MARK: &str = "changed by cargo-mutants";
/// The options that exclude the slow cases.
const EXCLUDE_SLOW_CASES: &str = "--exclude limits/* --exclude signals/*";
/// The memory limit in bytes. It stops a mutant that allocates without bound. It must not be lower,
/// because some cases grow their data until they reach the interpreter's own size limits.
const MAX_MEMORY: u64 = 4 << 30;

#[test]
#[ignore = "for cargo-mutants: see docs/fuzzing.md"]
fn cases_pass() {
    let cap = Rlimit { current: Some(MAX_MEMORY), maximum: Some(MAX_MEMORY) };
    setrlimit(Resource::Data, cap).unwrap();
    if let Some(near) = filters_near_mutant() {
        for shortcut in [
            format!("--edition 2024-12 --level 0 {near}"),
            format!("--edition 2026-03 --level 5 {near}"),
            format!("--edition all {near}"),
            format!("--edition 2024-12 --level 0 {EXCLUDE_SLOW_CASES}"),
            format!("--edition 2026-03 --level 5 {EXCLUDE_SLOW_CASES}"),
            "--edition 2024-12 limits/*".to_owned(),
        ] {
            // Status 1 means that a case failed. Status 2 only means that these options select no
            // case.
            assert_ne!(run_cases(&shortcut).code(), Some(1), "{shortcut}");
        }
    }
    assert!(run_cases("--edition all").success());
}

/// Returns filters for `mamtest run` that select the cases most likely to fail. The filters are the
/// clause names in the comments of the mutated module. If that module is `dialect.rs`, they also
/// include the clause names in the modules that call the mutated function. Returns `None` if no
/// module in `src/language` is mutated.
fn filters_near_mutant() -> Option<String> {
    let modules = fs::read_dir("src/language").unwrap();
    let sources: Vec<_> =
        modules.map(|module| fs::read_to_string(module.unwrap().path()).unwrap()).collect();
    let mutated = sources.iter().find(|source| source.contains(MUTATION_MARK))?;
    let function = mutated.split_once(MUTATION_MARK)?.0.rsplit_once("fn ")?.1.split_once('(')?.0;
    let call = format!(".{function}(");
    let is_dialect = mutated.contains("pub struct Dialect");
    let near = sources.iter().filter(|&it| it == mutated || is_dialect && it.contains(&call));
    let filters: Vec<_> = near.flat_map(|source| clauses_named_in(source)).collect();
    Some(filters.join(" "))
}

fn clauses_named_in(source: &str) -> impl Iterator<Item = &str> {
    let comment = source.lines().filter(|line| line.trim_start().starts_with("//"));
    let quoted = comment.flat_map(|line| line.split('`').skip(1).step_by(2));
    quoted.filter(|word| word.contains('.') && word.starts_with(|c: char| c.is_ascii_lowercase()))
}

fn run_cases(options: &str) -> ExitStatus {
    let cache = tempfile::tempdir().unwrap();
    Command::new(env::var_os("MAMTEST").expect("MAMTEST should be the absolute path of a mamtest"))
        .env("XDG_CACHE_HOME", cache.path())
        .args(["run", "--impl", env!("CARGO_BIN_EXE_mamake"), "--cases", "../cases"])
        .args(["--wording", "--fail-fast", "--quiet", "--jobs", "2", "--timeout", "30"])
        .args(options.split_whitespace())
        .status()
        .unwrap()
}
