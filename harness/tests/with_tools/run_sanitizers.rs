//! Implementations under a sanitizer.

use predicates::str::contains;

use crate::bundle_support::{assert_agreement, compile, run_bundle};
use crate::support::{Desk, GREETING};

const SANITIZERS: &str =
    "echo 'int main(void) { return 0; }' > a.c && cc -fsanitize=address,undefined a.c && ./a.out";
const REFUSAL: &str = "run\n  status error\n-- Mamfile --\nnonsense\n";

const OVERREAD: &str = "volatile char *text = malloc(1); argc = text[argc]";
const OVERFLOW: &str = "volatile int most = 2147483647; most += argc";

fn a_report_is_a_crash_whatever_the_status_and_wherever_standard_error_goes() {
    let desk = Desk::with_case(REFUSAL);
    desk.write("cases/plain.case", GREETING);
    desk.write("cases/hidden.case", "shell mamake 2>/dev/null; true\n-- Mamfile --\n");
    for (flags, fault, kind) in [
        ("-fsanitize=address", OVERREAD, "AddressSanitizer: heap-buffer-overflow"),
        ("-fsanitize=undefined", OVERFLOW, "UndefinedBehaviorSanitizer: signed integer overflow"),
    ] {
        compile(&desk, flags, fault);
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
        let (_, fault) = kind.split_once(": ").unwrap();
        desk.mamtest("fuzz --impl ./impl --count 1").code(1).stdout(contains(fault));
    }
    compile(&desk, "-fsanitize=address,undefined", "");
    desk.mamtest("run --cases cases --impl ./impl").code(0);
}

fn a_comma_in_tmpdir_and_a_longer_prefix_hide_no_report() {
    let desk = Desk::with_case("run\n  status 0 1\n-- Mamfile --\n");
    desk.write("a,b/keep", "");
    desk.mamtest("bundle suite --cases cases").success();
    for (fault, status) in [("", 0), (OVERREAD, 1)] {
        compile(&desk, "-fsanitize=address", fault);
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
        a_report_is_a_crash_whatever_the_status_and_wherever_standard_error_goes,
        a_comma_in_tmpdir_and_a_longer_prefix_hide_no_report,
    )
}
