//! Implementations under a sanitizer or a wrapper, and those that run away.

use assert_cmd::Command;
use predicates::str::contains;

use crate::bundles::assert_agreement;
use crate::support::{Desk, GREETING};

const REFUSAL: &str = "run\n  status error\n-- Mamfile --\nnonsense\n";

/// `./impl` does `fault`, and then is the reference.
pub fn compile(desk: &Desk, flags: &str, fault: &str) {
    let real = desk.path("real/mamake");
    let main = format!("int main(int argc, char **argv) {{ {fault}; execv({real:?}, argv); }}");
    desk.write(
        "impl.c",
        format!("#include <signal.h>\n#include <stdlib.h>\n#include <string.h>\n#include <unistd.h>\n{main}\n"),
    );
    let mut cc = Command::new("cc");
    cc.current_dir(desk.path(""))
        .args(["-w", "-o", "impl", "impl.c"])
        .args(flags.split_whitespace());
    cc.assert().success();
}

const OVERREAD: &str = "volatile char *text = malloc(1); argc = text[argc]";
const OVERFLOW: &str = "volatile int most = 2147483647; most += argc";

#[test]
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), ignore = "needs cc's sanitizers")]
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
