//! Runs the conformance cases on the original `mamake`. The variable `MAMAKE_ORIGINAL` gives the path
//! of that program, and the test is ignored if the variable is unset or empty. The only failures
//! allowed are the known ones that the original's profile lists.

use std::env;
use std::ffi::OsStr;

use assert_cmd::Command;
use libtest_mimic::{Arguments, Failed, Trial};

fn main() {
    let original = env::var_os("MAMAKE_ORIGINAL").filter(|path| !path.is_empty());
    let is_absent = original.is_none();
    let trial = Trial::test("original_fails_only_as_its_profile_says", move || {
        check(&original.ok_or("set MAMAKE_ORIGINAL to the path of the original mamake")?)
    });
    libtest_mimic::run(&Arguments::from_args(), vec![trial.with_ignored_flag(is_absent)]).exit();
}

fn check(original: &OsStr) -> Result<(), Failed> {
    let profile = env::var_os("MAMAKE_ORIGINAL_PROFILE").unwrap_or("ksh-2024-12".into());
    let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest"));
    let output =
        mamtest.args(["run", "--impl"]).arg(original).arg("--profile").arg(profile).output()?;
    if output.status.success() {
        return Ok(());
    }
    Err(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}
