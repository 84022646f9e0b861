//! Tests that the interpreter passes the conformance cases with only the default `Hooks`. That leaves
//! out all of its extras, which are features beyond the language, such as `--why` and `--trace`.
//!
//! This program is both the test and the implementation under test. When a case starts this program, it
//! acts as the interpreter without extras.

#[path = "cli/memory_folder.rs"]
mod memory_folder;

use std::env;
use std::process::{ExitCode, Termination};

use assert_cmd::Command;
use libtest_mimic::{Arguments, Failed, Trial};

fn the_default_hooks_pass_the_cases() -> Result<(), Failed> {
    let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest"));
    mamtest.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    if let Some(folder) = memory_folder::for_temporary_files() {
        mamtest.env("TMPDIR", folder);
    }
    mamtest.args(["run", "--quiet", "--timeout", "60", "--exclude", "limits/", "--impl"]);
    mamtest.arg(env::current_exe()?).assert().success();
    Ok(())
}

fn main() -> ExitCode {
    // Act as the interpreter if this program was started as `mamake`, or by a case. Some cases start it
    // under another name. They are recognized by the variable `MAMTEST_PROGRAM`, which is set only in
    // the environment of a case.
    if env::var_os("MAMTEST_PROGRAM").is_some()
        || env::args_os().next().is_some_and(|name| name == "mamake")
    {
        return mamake::internals::run_language_alone(env::args_os().collect()).report();
    }
    let trial = Trial::test("the_default_hooks_pass_the_cases", the_default_hooks_pass_the_cases);
    libtest_mimic::run(&Arguments::from_args(), vec![trial]).exit_code()
}
