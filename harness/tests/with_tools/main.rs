//! The tests that need a tool or a privilege that a machine may lack. On such a machine they are
//! reported as ignored.
//!
//! Rust's standard test harness cannot ignore a test at run time. These tests therefore use
//! libtest-mimic, and each module lists its tests in a function named `trials`.

/// Returns a `Vec` with a test for each of the named functions. The tests are ignored unless the shell
/// code `$requirement` succeeds.
macro_rules! requiring {
    ($requirement:expr; $($test:ident),+ $(,)?) => {{
        let module = module_path!().trim_start_matches("with_tools::");
        vec![$(crate::trial(&format!("{module}::{}", stringify!($test)), $requirement, $test)),+]
    }};
}

mod build_generated;
mod build_in_checkouts;
#[path = "../cli/bundle_support.rs"]
mod bundle_support;
mod deps_advice;
mod deps_generated;
mod deps_patch_programs;
#[path = "../cli/deps_support.rs"]
mod deps_support;
#[path = "../cli/environment.rs"]
mod environment;
mod machines;
mod run_inheritance;
mod run_perl_parsers;
mod run_sanitizers;
#[path = "../properties/seeds.rs"]
mod seeds;
#[allow(dead_code, reason = "shared with the other tests of the command line")]
#[path = "../cli/support.rs"]
mod support;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Mutex;

use assert_cmd::Command;
use libtest_mimic::{Arguments, Trial};

/// Shell code that succeeds with Git 2.35 or later. That version is the first that has all the options
/// that the tests use.
const GIT: &str = "git apply --allow-empty < /dev/null";
const GIT_ON_LINUX: &str = r#"[ "$(uname)" = Linux ] && git apply --allow-empty < /dev/null"#;

/// Returns a test that is ignored unless the shell code `requirement` succeeds in an empty folder. Each
/// requirement runs only once, and its result is cached.
fn trial(name: &str, requirement: &'static str, test: fn()) -> Trial {
    static CACHED_RESULTS: Mutex<BTreeMap<&str, bool>> = Mutex::new(BTreeMap::new());
    let is_met = *CACHED_RESULTS.lock().unwrap().entry(requirement).or_insert_with(|| {
        let folder = tempfile::tempdir().unwrap();
        Command::new("sh").args(["-c", requirement]).current_dir(&folder).ok().is_ok()
    });
    let run = move || {
        test();
        Ok(())
    };
    Trial::test(name, run).with_ignored_flag(!is_met)
}

fn main() -> ExitCode {
    // The modules with long tests that use only one core come first, so that no core is idle at the end.
    let modules = [
        build_generated::trials,
        deps_generated::trials,
        build_in_checkouts::trials,
        run_sanitizers::trials,
        deps_advice::trials,
        machines::trials,
        run_inheritance::trials,
        deps_patch_programs::trials,
        run_perl_parsers::trials,
    ];
    let trials = modules.into_iter().flat_map(|trials| trials()).collect();
    let mut arguments = Arguments::from_args();
    // Unlike libtest, libtest-mimic does not read `RUST_TEST_THREADS`.
    let thread_count =
        std::env::var(environment::THREADS_VARIABLE).ok().and_then(|count| count.parse().ok());
    arguments.test_threads = arguments.test_threads.or(thread_count);
    libtest_mimic::run(&arguments, trials).exit_code()
}
