//! Tests that a case inherits neither the open file descriptors nor the blocked signals of the process
//! that starts the suite. The suite runs through `mamtest run`, or as the script from `mamtest bundle`.
//! The starting process is bash here, because bash passes both descriptors and blocked signals on to
//! its children.

use std::os::unix::process::CommandExt;
use std::process::Command;

use mamake_common::signals::set_blocked;

use crate::bundle_support::compile;
use crate::support::{Desk, MAMTEST};

#[allow(unsafe_code, reason = "std has no safe way to set a child's signal mask")]
fn the_callers_descriptors_and_blocked_signals_reach_no_case() {
    let desk = Desk::with_case("shell (: <&7) 2>/dev/null && echo open; :\n");
    desk.write("cases/two.case", "run\n  status SIGTERM\n");
    // The implementation is a C program, because a shell script might clear the signal mask by itself.
    compile(&desk, "", "kill(getpid(), 15); return 0");
    desk.mamtest("bundle suite --cases cases").success();
    for code in ["sh suite/run ./impl", r#""$0" run --cases cases --impl ./impl"#] {
        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("exec {code} 7</dev/null"), MAMTEST]);
        shell.current_dir(desk.path("")).env("XDG_CACHE_HOME", desk.path("cache"));
        // SAFETY: the signal mask may be changed between `fork` and `exec`.
        unsafe {
            shell.pre_exec(|| {
                set_blocked(libc::SIGTERM, true);
                Ok(())
            });
        }
        assert_cmd::Command::from_std(shell).assert().success();
    }
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    requiring!(
        "bash -c :";
        the_callers_descriptors_and_blocked_signals_reach_no_case,
    )
}
