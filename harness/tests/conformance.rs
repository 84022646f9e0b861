//! Runs each conformance case as a test of its own. The reference interpreter must pass the case at
//! every level and edition to which it applies.

#[path = "cli/environment.rs"]
mod environment;

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::ExitCode;
use std::sync::LazyLock;

use assert_cmd::Command;
use libtest_mimic::{Arguments, Trial};
use walkdir::WalkDir;

fn reference_passes(case: &Path) -> datatest_stable::Result<()> {
    let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest"));
    let output = mamtest
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .args(["run", "--edition", "all", "--timeout", "60", "--cases"])
        .arg(case)
        .output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    assert!(report.contains("1 passed, 0 failed"), "{report}");
    Ok(())
}

fn trial_for(case: &str) -> Trial {
    let path = Path::new("cases").join(case);
    Trial::test(format!("reference_passes::{case}"), move || Ok(reference_passes(&path)?))
}

/// The cases that the command line selects, but that cannot run because this system lacks a feature
/// that they need. Each is given by its path relative to `cases`.
static UNRUNNABLE_CASES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let by_name = Arguments { ignored: false, ..Arguments::from_args() };
    let mut unmet = Vec::new();
    for entry in WalkDir::new("cases").into_iter().flatten() {
        let case = entry.path().strip_prefix("cases").unwrap().to_str().unwrap();
        // A case that cannot be parsed is left out of this list. It then runs as a normal test, and
        // fails with the parse error.
        if case.ends_with(".case")
            && !by_name.is_filtered_out(&trial_for(case))
            && mamtest::meets_needs_of(entry.path()).is_ok_and(|is_met| !is_met)
        {
            unmet.push(case.to_owned());
        }
    }
    unmet
});

mod datatest {
    /// Returns a regular expression that matches every case file that can run on this system.
    fn pattern() -> String {
        let left_out: String =
            super::UNRUNNABLE_CASES.iter().map(|case| format!("(?!{case}$)")).collect();
        format!(r"^{left_out}.*\.case$")
    }

    use super::reference_passes;

    datatest_stable::harness! {
        { test = reference_passes, root = "cases", pattern = pattern() },
    }

    pub fn run() -> std::process::ExitCode {
        main()
    }
}

/// The test runner datatest-stable cannot mark a test as ignored. So a second runner, libtest-mimic,
/// first reports as ignored the cases that cannot run on this system. datatest-stable then runs the
/// others.
fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    // datatest-stable takes the number of threads only from the command line. So restart this program
    // with the option `--test-threads`.
    if arguments.test_threads.is_none()
        && !arguments.exact
        && let Ok(count) = env::var(environment::THREADS_VARIABLE)
    {
        let mut again = std::process::Command::new(env::args_os().next().unwrap());
        let error = again.args(["--test-threads", &count]).args(env::args_os().skip(1)).exec();
        panic!("cannot start the tests again: {error}");
    }
    if UNRUNNABLE_CASES.is_empty() {
        return datatest::run();
    }
    let ignored = UNRUNNABLE_CASES.iter().map(|case| trial_for(case).with_ignored_flag(true));
    let conclusion = libtest_mimic::run(&arguments, ignored.collect());
    if arguments.exact || conclusion.has_failed() {
        conclusion.exit_code()
    } else {
        datatest::run()
    }
}
