//! Tests the memory limit of `mamtest run`, and the option `--wrapper` of `run` and `fuzz`. The tests
//! for sanitizers are in `with_tools/run_sanitizers.rs`.

use predicates::str::contains;

use crate::bundle_support::compile;
use crate::support::{Desk, GREETING};

#[test]
fn a_program_that_takes_all_memory_is_stopped() {
    let desk = Desk::with_case(GREETING);
    let hog = "for (argc = 0; argc < 3000; argc++) memset(malloc(1 << 20), 1, 1 << 20); pause()";
    compile(&desk, "-O0", hog);
    desk.mamtest("run --cases cases --impl ./impl --timeout 200")
        .code(1)
        .stdout(contains("too much memory"));
}

#[test]
fn a_wrapper_starts_each_run_of_a_program_that_cannot_run_alone() {
    let desk = Desk::new();
    desk.write("foreign", "no program\n");
    desk.script("my emulator", "[ \"$1\" = 'an option' ] && grep -q 'no program' \"$2\" || exit 9\nshift 2\nexec $real \"$@\"");
    let options = "--impl ./foreign --wrapper \"'./my emulator' 'an option'\"";
    desk.mamtest(&format!(
        "run {options} rules/nested-block-runs-first recursion/leaf-is-selected-by-its-path"
    ))
    .code(0);
    desk.mamtest(&format!("fuzz {options} --count 3")).code(0);
    desk.mamtest("run --impl ./foreign --wrapper absent").code(2).stderr(contains("absent"));
}
