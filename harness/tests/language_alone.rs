//! The language passes its cases with no extra at all. Under the name `mamake`, this program is that.

use std::env;
use std::process::{ExitCode, Termination};

use assert_cmd::Command;
use libtest_mimic::{Arguments, Failed, Trial};

fn the_default_hooks_pass_the_cases() -> Result<(), Failed> {
    let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest"));
    mamtest.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    mamtest.args(["run", "--quiet", "--timeout", "60", "--exclude", "limits/", "--impl"]);
    mamtest.arg(env::current_exe()?).assert().success();
    Ok(())
}

fn main() -> ExitCode {
    // Cases start it under other names too, but only they set this.
    if env::var_os("MAMTEST_PROGRAM").is_some()
        || env::args_os().next().is_some_and(|name| name == "mamake")
    {
        return mamake::internals::run_language_alone(env::args_os().collect()).report();
    }
    let trial = Trial::test("the_default_hooks_pass_the_cases", the_default_hooks_pass_the_cases);
    libtest_mimic::run(&Arguments::from_args(), vec![trial]).exit_code()
}
