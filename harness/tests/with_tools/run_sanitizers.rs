//! Tests that reports from AddressSanitizer and UndefinedBehaviorSanitizer in an instrumented
//! implementation are detected. `mamtest run`, `mamtest fuzz` and the script from `mamtest bundle` must
//! all detect them.

use predicates::str::contains;

use crate::bundle_support::{assert_agreement, compile, run_bundle};
use crate::support::{Desk, GREETING};

/// Shell code that succeeds if the C compiler can build a working program with both sanitizers.
const SANITIZERS: &str =
    "echo 'int main(void) { return 0; }' > a.c && cc -fsanitize=address,undefined a.c && ./a.out";
/// A case that expects the implementation to reject its Mamfile with an error.
const EXPECTS_ERROR: &str = "run\n  status error\n-- Mamfile --\nnonsense\n";

/// C statements that read past the end of a heap block.
const OVERREAD: &str = "volatile char *text = malloc(1); argc = text[argc]";
/// C statements that overflow a signed integer.
const OVERFLOW: &str = "volatile int most = 2147483647; most += argc";

fn a_sanitizer_report_is_a_crash_whatever_the_status_and_wherever_standard_error_goes() {
    let desk = Desk::with_case(EXPECTS_ERROR);
    desk.write("cases/plain.case", GREETING);
    desk.write("cases/hidden.case", "shell mamake 2>/dev/null; true\n-- Mamfile --\n");
    for (flags, bug, kind) in [
        ("-fsanitize=address", OVERREAD, "AddressSanitizer: heap-buffer-overflow"),
        ("-fsanitize=undefined", OVERFLOW, "UndefinedBehaviorSanitizer: signed integer overflow"),
    ] {
        compile(&desk, flags, bug);
        let report = desk.json("run --cases cases --impl ./impl --level 0", 1);
        for case in report["cases"].as_array().unwrap() {
            assert_eq!(case["failure"]["symptom"], "crash", "{case}");
            assert_eq!(case["failure"]["sanitizer"]["kind"], kind, "{case}");
        }
        let options = "--cases cases --level 0";
        assert_eq!(assert_agreement(&desk, "./impl", options), ["fail"; 3]);
        let profile = format!("{}.toml", &kind[..4]);
        desk.mamtest(&format!("run --impl ./impl {options} --write-profile {profile}")).code(1);
        let options = format!("{options} --profile {profile}");
        assert_eq!(assert_agreement(&desk, "./impl", &options), ["xfail"; 3]);
        let (_, bug) = kind.split_once(": ").unwrap();
        // Shrinking the finding runs the program many times. Each report would otherwise take long to
        // look up the names of the functions in its stack trace.
        let mut fuzz = desk.command("fuzz --impl ./impl --count 1");
        fuzz.env("ASAN_OPTIONS", "symbolize=0").env("UBSAN_OPTIONS", "symbolize=0");
        assert_cmd::Command::from_std(fuzz).assert().code(1).stdout(contains(bug));
        desk.assert_tidy();
    }
    compile(&desk, "-fsanitize=address,undefined", "");
    desk.mamtest("run --cases cases --impl ./impl").code(0);
}

fn a_report_is_found_despite_a_comma_in_tmpdir_and_log_exe_name() {
    let desk = Desk::with_case("run\n  status 0 1\n-- Mamfile --\n");
    desk.write("a,b/keep", "");
    desk.mamtest("bundle suite --cases cases").success();
    for (bug, status) in [("", 0), (OVERREAD, 1)] {
        compile(&desk, "-fsanitize=address", bug);
        for mut command in
            [desk.command("run --cases cases --impl ./impl"), run_bundle(&desk, "./impl")]
        {
            command.env("TMPDIR", desk.path("a,b")).env("ASAN_OPTIONS", "log_exe_name=1");
            assert_cmd::Command::from_std(command).assert().code(status);
        }
    }
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    requiring!(
        SANITIZERS;
        a_sanitizer_report_is_a_crash_whatever_the_status_and_wherever_standard_error_goes,
        a_report_is_found_despite_a_comma_in_tmpdir_and_log_exe_name,
    )
}
