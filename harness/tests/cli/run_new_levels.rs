//! Tests `mamtest run` with an implementation that claims a new strict level above 5. The cases for
//! level 5 then run at the new level too, and the failures that are recorded for level 5 are expected
//! there as well.

use predicates::str::contains;

use crate::bundle_support::assert_agreement;
use crate::support::{Desk, GREETING};

/// A profile (the file that describes an implementation) that claims support for level 6.
const CLAIM: &str = "format = 2\nmax-level = 6\n";

/// Returns a `Desk` (a temporary folder) with the implementation `./impl`. That implementation runs the
/// shell code `at_level_6` if the Mamfile sets level 6, and the code `elsewhere` otherwise.
fn desk_with(at_level_6: &str, elsewhere: &str) -> Desk {
    let desk = Desk::with_case(GREETING);
    desk.write("six.toml", CLAIM);
    set_behaviour(&desk, at_level_6, elsewhere);
    desk
}

fn set_behaviour(desk: &Desk, at_level_6: &str, elsewhere: &str) {
    desk.script(
        "impl",
        &format!("if grep -q 'STRICT 6' Mamfile; then {at_level_6}; else {elsewhere}; fi"),
    );
}

#[test]
fn only_a_claim_makes_a_case_run_at_the_new_level() {
    let desk = desk_with("exit 0", "echo hello");
    for (options, verdict) in [
        ("", "pass"),
        ("--max-level 99", "pass"),
        ("--profile six.toml --max-level 5", "pass"),
        ("--profile six.toml", "fail"),
        ("--max-level 6", "fail"),
        ("--level 6", "fail"),
    ] {
        let verdicts = assert_agreement(&desk, "./impl", &format!("--cases cases {options}"));
        assert_eq!(verdicts, [verdict], "{options}");
    }
}

#[test]
fn a_known_failure_is_inherited_until_the_new_level_differs() {
    let desk = desk_with("exit 3", "exit 3");
    desk.mamtest("run --cases cases --impl ./impl --write-profile p.toml").code(1);
    desk.write("p.toml", desk.read("p.toml").replace("max-level = 5", "max-level = 6"));
    let options = "--cases cases --profile p.toml";
    assert_eq!(assert_agreement(&desk, "./impl", options), ["xfail"]);
    for at_level_6 in ["exit 4", "echo hello"] {
        set_behaviour(&desk, at_level_6, "exit 3");
        assert_eq!(assert_agreement(&desk, "./impl", options), ["fail"]);
        desk.mamtest(&format!("run --impl ./impl {options} --update-profile")).code(1);
        assert_eq!(assert_agreement(&desk, "./impl", options), ["xfail"]);
    }
}

#[test]
fn a_name_that_would_vary_with_the_level_is_refused() {
    for line in [
        "  absent a{{level}}",
        "  file a{{level}} x",
        "  actions a{{level}}",
        "touch a{{level}}",
        "-- a{{level}} --",
    ] {
        let desk = Desk::with_case(&format!("levels: 3\nshell :\n{line}\n"));
        desk.mamtest("run --cases cases")
            .code(2)
            .stderr(contains("one.case:3: a name cannot vary"));
    }
    let desk = Desk::with_case("levels: 3\nwrite a {{level}}\nshell :\n  file a {{level}}\n");
    desk.mamtest("run --cases cases").code(0);
}
