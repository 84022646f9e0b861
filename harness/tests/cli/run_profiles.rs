//! Tests `mamtest run --profile`. A profile lists an implementation's deviations, which are its known
//! bugs. A deviation must accept only the failures that it describes. If a case that is listed as
//! failing now passes, the run must fail.

use predicates::str::contains;

use crate::support::{Desk, GREETING};

/// Returns a `Desk` (a temporary folder) with the implementation `./impl`, which fails the case `one`
/// at level 5 only. The profile `p.toml` has one deviation with a name and a reason. The argument
/// `deviation` holds the other TOML lines of that entry.
fn desk_with(deviation: &str) -> Desk {
    let desk = Desk::with_case(GREETING);
    desk.script("impl", "grep -q 'STRICT 5' Mamfile || exec $real");
    desk.write(
        "p.toml",
        format!("[[deviation]]\nname = 'mute'\nreason = 'It is shy.'\n{deviation}\n"),
    );
    desk
}

fn status(desk: &Desk, options: &str, exit: i32) -> String {
    desk.statuses(&format!("run --cases cases --profile p.toml {options}"), exit)
        .remove("one")
        .unwrap()
}

#[test]
fn a_known_failure_is_expected_only_under_its_profile() {
    let desk = desk_with("cases = ['o*']");
    assert_eq!(status(&desk, "--impl ./impl", 0), "xfail");
    assert_eq!(desk.statuses("run --cases cases --impl ./impl", 1)["one"], "fail");
    assert_eq!(status(&desk_with("cases = ['other']"), "--impl ./impl", 1), "fail");
}

#[test]
fn an_unexpected_pass_fails_the_run_unless_the_deviation_is_intermittent() {
    assert_eq!(status(&desk_with("cases = ['one']"), "", 1), "xpass");
    assert_eq!(status(&desk_with("cases = ['one']\nintermittent = true"), "", 0), "pass");
}

#[test]
fn a_pass_is_not_unexpected_if_the_failing_level_was_not_run() {
    assert_eq!(status(&desk_with("cases = ['one']"), "--impl ./impl --max-level 4", 0), "pass");
}

#[test]
fn a_deviation_for_hangs_or_wording_hides_no_other_failure() {
    let hangs = desk_with("cases = ['*']\nintermittent = true\nsymptom = 'timeout'");
    assert_eq!(status(&hangs, "--impl ./impl", 1), "fail");
    let wording = desk_with("cases = ['one']\nwording = true");
    assert_eq!(status(&wording, "--impl ./impl", 1), "fail");
    assert_eq!(status(&wording, "--impl real/mamake", 0), "pass");
}

#[test]
fn a_profile_limits_the_levels() {
    let desk = desk_with("");
    desk.write("p.toml", "max-level = 4\n");
    assert_eq!(status(&desk, "--impl ./impl", 0), "pass");
    assert_eq!(status(&desk, "--impl ./impl --max-level 5", 1), "fail");
}

#[test]
fn a_written_profile_accepts_the_failures_of_the_run_that_wrote_it() {
    let desk = desk_with("");
    let write = "run --cases cases --impl ./impl --write-profile new.toml";
    desk.mamtest(write).code(1);
    assert_eq!(
        desk.statuses("run --cases cases --impl ./impl --profile new.toml", 0)["one"],
        "xfail"
    );
    desk.mamtest(write).code(2).stderr(contains("would be lost"));
}

#[test]
fn profiles_pair_with_implementations_in_order() {
    let desk = desk_with("cases = ['one']");
    let report = desk.json(
        "run --cases cases --impl reference --impl ./impl --profile none --profile p.toml",
        0,
    );
    assert_eq!(report["implementations"][0]["cases"][0]["status"], "pass");
    assert_eq!(report["implementations"][1]["cases"][0]["deviation"]["reason"], "It is shy.");
    desk.mamtest("run --profile none --profile none").code(2);
}

#[test]
fn the_reproducing_command_also_ignores_trace_headers_if_the_profile_does() {
    let desk = Desk::with_case("run\n  actions a\nrun\n  stdout never\n-- Mamfile --\n");
    desk.write("p.toml", "trace-headers = false\n");
    let failure = |command: &str| desk.json(command, 1)["cases"][0]["failure"].clone();
    let first = failure("run --cases cases --profile p.toml");
    assert_eq!(first["line"], 3);
    assert_eq!(failure(&first["reproduce"].as_str().unwrap()["mamtest ".len()..]), first);
}
