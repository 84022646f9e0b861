//! Tests `mamtest run` with implementations that hang, crash, flood their output or leave things
//! behind. Each must get the right verdict, and no process or temporary folder may remain afterwards.

use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use predicates::str::contains;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Desk, GREETING};

/// A case that expects the implementation to reject its Mamfile with an error.
const EXPECTS_ERROR: &str = "run\n  status error\n-- Mamfile --\nnonsense\n";

/// Runs `case` on an implementation that consists of the shell code `code`, and checks that the case
/// fails. Returns the temporary folder of the run, and the reported symptom, such as `timeout` or
/// `crash`.
fn symptom(case: &str, code: &str, options: &str) -> (Desk, String) {
    let desk = Desk::with_case(case);
    desk.script("bad", code);
    let report = desk.json(&format!("run --cases cases --impl ./bad {options}"), 1);
    assert_eq!(report["cases"][0]["status"], "fail");
    let symptom = report["cases"][0]["failure"]["symptom"].as_str().unwrap().to_owned();
    (desk, symptom)
}

#[test]
fn a_faithful_wrapper_passes() {
    let desk = Desk::with_case(GREETING);
    desk.script("good", r#"exec "$(dirname "$0")/real/mamake" "$@""#);
    assert_eq!(desk.statuses("run --cases cases --impl good", 0)["one"], "pass");
}

#[test]
fn a_hang_does_not_count_as_the_expected_error_and_is_killed_with_its_children() {
    let code = "trap '' TERM INT; sleep 1000 & echo $$ $! >> $desk/pids; echo oops >&2; wait";
    let (desk, symptom) = symptom(EXPECTS_ERROR, code, "--timeout 1");
    assert_eq!(symptom, "timeout");
    desk.assert_all_dead();
}

#[test]
fn the_run_stops_early_if_the_implementation_always_hangs() {
    let desk = Desk::new();
    desk.script("bad", "echo $$ >> $desk/pids; exec sleep 1000");
    let statuses = desk.statuses("run --impl ./bad --timeout 0.5 --jobs 2", 1);
    assert!(statuses.values().all(|status| status == "fail" || status == "skip"));
    assert!(desk.read("pids").lines().count() < 20);
    desk.assert_all_dead();
}

#[test]
fn a_child_left_behind_is_killed_and_changes_no_verdict() {
    let desk = Desk::with_case(GREETING);
    desk.script("untidy", r#"sleep 1000 & echo $! >> $desk/pids; exec $real "$@""#);
    assert_eq!(desk.statuses("run --cases cases --impl ./untidy", 0)["one"], "pass");
    desk.assert_all_dead();
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux lets us adopt orphans")]
fn a_child_that_leaves_the_process_group_is_killed_too() {
    let desk = Desk::with_case(GREETING);
    let escape = "mkfifo gone; setsid sh -c 'echo $$ >> $0; echo > gone; exec sleep 1000' $desk/pids & read _ < gone";
    desk.script("untidy", &format!("{escape}; exec $real"));
    desk.mamtest("run --cases cases --impl ./untidy").success();
    desk.assert_all_dead();
}

#[test]
fn a_crash_does_not_count_as_the_expected_error() {
    assert_eq!(symptom(EXPECTS_ERROR, "echo oops >&2; kill -SEGV $$", "").1, "crash");
    assert_eq!(symptom(EXPECTS_ERROR, "echo panicked >&2; exit 101", "").1, "mismatch");
    assert_eq!(symptom(EXPECTS_ERROR, "sh -c 'kill -SEGV $$'; exit $?", "").1, "mismatch");
}

#[test]
fn endless_output_is_cut_off() {
    assert_eq!(symptom(GREETING, "exec yes", "").1, "flood");
    assert_eq!(symptom(GREETING, "exec yes >&2", "").1, "flood");
}

#[test]
fn doing_nothing_passes_hardly_any_built_in_case() {
    let desk = Desk::new();
    for code in ["exit 0", "exit 1"] {
        desk.script("idle", code);
        let statuses = desk.statuses("run --impl ./idle --level 5", 1);
        let count = |wanted| statuses.values().filter(|status| *status == wanted).count();
        assert!(count("pass") * 50 < count("fail"), "'{code}' passes {}", count("pass"));
    }
}

#[test]
fn a_folder_without_permissions_is_removed() {
    symptom(GREETING, "mkdir -p a/b; : > a/b/c; chmod 0 a/b a .", "");
}

#[test]
fn an_implementation_that_cannot_be_started_gives_status_2() {
    let desk = Desk::with_case(GREETING);
    desk.write("plain", "#!/bin/sh\n");
    desk.program("garbage", "\x7fELF, but not really");
    desk.program("windows", "#!/bin/sh\r\nexit\r\n");
    desk.program("misled", &format!("#!{}\n", desk.path("plain").display()));
    for (name, cause) in [
        ("misled", "Permission denied"),
        ("windows", "CRLF"),
        ("plain", "not executable"),
        ("missing", "No such file"),
        ("cases", "not a file"),
        ("garbage", "format"),
    ] {
        let outcome = desk.mamtest(&format!("run --cases cases --impl ./{name}"));
        outcome.code(2).stdout("").stderr(contains(name)).stderr(contains(cause));
    }
}

#[test]
fn an_interrupted_harness_cleans_up() {
    for signal in [Signal::TERM, Signal::HUP, Signal::INT] {
        // If this test runs in a shell's background job, SIGINT is ignored, and `mamtest` would
        // inherit that. Skip any signal that is ignored.
        if mamake_common::signals::is_ignored(signal.as_raw()) {
            continue;
        }
        let desk = Desk::with_case(GREETING);
        desk.script("slow", "sleep 1000 & echo $$ $! > $desk/new; mv $desk/new $desk/pids; wait");
        let mut command = desk.command("run --cases cases --impl ./slow --timeout 1000");
        let mut harness = command.stdout(Stdio::null()).spawn().unwrap();
        while !desk.path("pids").exists() && harness.try_wait().unwrap().is_none() {
            thread::sleep(Duration::from_millis(5));
        }
        kill_process(Pid::from_child(&harness), signal).unwrap();
        assert_eq!(harness.wait().unwrap().signal(), Some(signal.as_raw()));
        desk.assert_tidy();
        desk.assert_all_dead();
    }
}
