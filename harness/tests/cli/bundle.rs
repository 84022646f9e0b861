//! Tests `mamtest bundle`, which writes the cases as a shell script. That script, the *bundle*, must
//! give the same verdicts as `mamtest run`, and must work without `mamtest`.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::bundle_support::{assert_agreement, run_bundle, verdicts};
use crate::support::{Desk, GREETING};

#[test]
fn one_shard_of_the_cases_passes_on_the_reference() {
    let verdicts = assert_agreement(&Desk::new(), "real/mamake", "--shard 1/12 --exclude limits/");
    assert!(verdicts.len() > 80 && !verdicts.contains(&"fail"));
}

#[test]
fn a_script_may_be_started_through_a_link() {
    let desk = Desk::new();
    desk.script("wrapper", r#"exec "$real" "$@""#);
    assert_eq!(
        assert_agreement(&desk, "./wrapper", "program-may-lie-in-a-folder-with-a-blank"),
        ["pass"]
    );
}

#[test]
fn buggy_implementations_get_the_verdicts_of_run_with_and_without_their_pins() {
    let bugs = [
        r#""$real" "$@"; exit 0"#,
        r#""$real" "$@" 2>/dev/null"#,
        r#""$real" "$@"; status=$?; echo "litter $PWD é"; : > litter; : > "$TMPDIR/x"; exit $status"#,
        r#"exec "$real" -F "$@""#,
        r#"echo complaint >&2; "$real" "$@" || kill -SEGV $$"#,
    ];
    let desk = Desk::new();
    for (number, bug) in (1..).zip(bugs) {
        desk.script("faulty", bug);
        desk.script("other", bugs[number % bugs.len()]);
        let cases = format!("--max-level 0 --shard {number}/24 ages/ failure/ rules/ options/");
        assert!(assert_agreement(&desk, "./faulty", &cases).contains(&"fail"), "{bug}");
        let profile = format!("{number}.toml");
        desk.mamtest(&format!("run --impl ./faulty --write-profile {profile} {cases}")).code(1);
        let pinned = format!("--profile {profile} {cases}");
        let verdicts = assert_agreement(&desk, "./faulty", &pinned);
        assert!(verdicts.contains(&"xfail") && !verdicts.contains(&"fail"), "{bug}");
        let program = if number % 2 == 0 { "./other" } else { "real/mamake" };
        assert!(assert_agreement(&desk, program, &pinned).contains(&"fail"), "{bug}");
    }
}

#[test]
fn unpinned_and_intermittent_deviations_get_the_verdicts_of_run() {
    let desk = Desk::with_case(GREETING);
    desk.script("never", "exit 3");
    desk.script(
        "sometimes",
        r#"rm "$desk/flag" 2>/dev/null && exec "$real"; : > "$desk/flag"; exit 3"#,
    );
    for (head, detail, program, verdict) in [
        ("", "", "./never", "xfail"),
        ("", "symptom = 'crash'", "./never", "fail"),
        ("", "", "real/mamake", "fail"),
        ("format = 2", "", "./never", "fail"),
        ("format = 2", "intermittent = true", "./sometimes", "xfail"),
        ("format = 2", "intermittent = true", "./never", "fail"),
    ] {
        let deviation =
            "[[deviation]]\nname = 'known'\nreason = 'It is $(known).'\ncases = ['one']";
        desk.write("p.toml", format!("{head}\nmax-level = 0\n{deviation}\n{detail}\n"));
        assert_eq!(assert_agreement(&desk, program, "--cases cases --profile p.toml"), [verdict]);
    }
}

#[test]
fn special_characters_in_names_and_text_are_not_interpreted() {
    let desk = Desk::hostile();
    let odd = r#"$(: > "$HOME") `x` it's %s \n {{x7b}}{any}} {{x00}}{{xff}}{{x0d}}{{level}}"#;
    let name = r#""-a $(b) 'c'*{{xe9}}""#;
    let steps =
        format!("levels: 2\nshell cat ./-*\n  stdout {odd}\n  new-files\n  file {name} {odd}\n");
    desk.write("cases/$(odd).case", format!("{steps}-- {name} --\n{odd}\n"));
    desk.write("cases/not-any.case", "shell echo x\n  stdout {{x7b}}{any}}\n");
    desk.write("cases/outside.case", "shell ln -s ../../../made link\nwrite link x\nshell :\n");
    let verdicts = assert_agreement(&desk, "real/mamake", "--cases cases");
    assert_eq!(verdicts, ["pass", "fail", "fail", "pass", "fail"]);
    assert!(!desk.path("made").exists() && fs::read(desk.path("suite/cases")).unwrap().is_ascii());
}

#[test]
fn a_bundle_has_the_statuses_and_filters_of_run_and_overwrites_only_a_bundle() {
    let desk = Desk::new();
    desk.mamtest("bundle suite").success();
    let first = desk.read("suite/cases");
    desk.mamtest("bundle suite").success();
    assert!(first == desk.read("suite/cases") && first.len() < 2 << 20);
    desk.mamtest("bundle real").code(2);
    let filters = "shim.replace 'loop/*empty*' ages/fractions-of-a-second-count";
    let run =
        desk.command(&format!("run --format tap --impl real/mamake {filters}")).output().unwrap();
    assert_eq!(
        verdicts(&run_bundle(&desk, &format!("real/mamake {filters}")).output().unwrap()),
        verdicts(&run)
    );
    for misuse in ["", "absent", "real/mamake no-such-case", "--timeout=x real/mamake"] {
        assert_eq!(run_bundle(&desk, misuse).output().unwrap().status.code(), Some(2), "{misuse}");
    }
    desk.write("suite/cases", &first[..first.find("if wanted 2 ").unwrap()]);
    assert_eq!(run_bundle(&desk, "real/mamake").output().unwrap().status.code(), Some(2));
    desk.assert_tidy();
}

#[test]
fn a_case_whose_need_is_not_met_is_skipped_by_both() {
    let desk = Desk::with_case(GREETING);
    desk.write("cases/two.case", format!("needs: dev-fd\n{GREETING}"));
    // A case can declare that it needs the system feature `dev-fd`. The check for that feature calls
    // `ls`, so an `ls` that always fails makes the feature appear to be missing.
    fs::create_dir(desk.path("tools")).unwrap();
    desk.script("tools/ls", "exit 1");
    desk.mamtest("bundle suite --cases cases").success();
    let search_path =
        format!("{}:{}", desk.path("tools").display(), std::env::var("PATH").unwrap());
    for mut command in
        [run_bundle(&desk, "real/mamake"), desk.command("run --format tap --cases cases")]
    {
        let tap =
            String::from_utf8(command.env("PATH", &search_path).output().unwrap().stdout).unwrap();
        assert!(tap.contains("ok 1 - one\nok 2 - two # SKIP there is no /dev/fd"), "{tap}");
    }
}

#[test]
fn runs_that_hit_a_limit_are_stopped_and_an_interrupted_bundle_cleans_up() {
    let desk = Desk::with_case("run\n");
    desk.mamtest("bundle suite --cases cases").success();
    desk.script("floods", "exec yes");
    desk.script(
        "hangs",
        r#"sleep 1000 & echo $$ $! > "$desk/new"; mv "$desk/new" "$desk/pids"; wait"#,
    );
    for (arguments, end) in
        [("./floods", "stopped for too much output"), ("--timeout=0.2 ./hangs", "timed out")]
    {
        let tap = run_bundle(&desk, arguments).output().unwrap().stdout;
        assert!(String::from_utf8_lossy(&tap).contains(&format!("# +{end}\n")));
    }
    let _ = fs::remove_file(desk.path("pids"));
    let mut command = run_bundle(&desk, "--timeout=1000 ./hangs");
    let mut child = command.process_group(0).stdout(Stdio::null()).spawn().unwrap();
    while !desk.path("pids").exists() {
        thread::sleep(Duration::from_millis(10));
    }
    // SIGTERM stands in for Ctrl-C, because the tests may have been started with SIGINT ignored.
    kill_process_group(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    desk.assert_all_dead();
    desk.assert_tidy();
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux shows such a process")]
fn a_process_that_has_left_its_group_is_ended() {
    let desk = Desk::with_case("shell mkfifo meet\nrun\n");
    desk.script(
        "daemon",
        r#"setsid sh -c 'echo $$ > meet; exec sleep 1000' & cat meet > "$desk/pids""#,
    );
    desk.mamtest("bundle suite --cases cases").success();
    assert!(run_bundle(&desk, "./daemon").output().unwrap().status.success());
    // The daemon is not a child of this test, so the test cannot wait for it. Poll until the daemon is
    // gone or is a zombie.
    let status = format!("/proc/{}/stat", desk.read("pids").trim());
    let has_ended = || !fs::read_to_string(&status).is_ok_and(|line| !line.contains(") Z "));
    let mut polls = (0..6000).map(|_| thread::sleep(Duration::from_millis(10)));
    assert!(polls.any(|()| has_ended()));
}

#[test]
fn a_program_that_cannot_start_gets_no_verdicts() {
    let desk = Desk::with_case(GREETING);
    for content in ["#! /absent/sh -e\n", "#!/bin/sh\r\n", "\x7fELF\0 for another machine"] {
        desk.program("broken", content);
        assert!(assert_agreement(&desk, "./broken", "--cases cases").is_empty());
    }
    // A file without a `#!` line still runs as a shell script, and `$0` must be its real path.
    desk.program("bare", r#"exec "${0%/*}/real/mamake" "$@""#);
    assert_eq!(assert_agreement(&desk, "./bare", "--cases cases"), ["pass"]);
}

#[test]
fn the_helper_is_plain_c90() {
    let desk = Desk::with_case(GREETING);
    desk.mamtest("bundle suite --cases cases").success();
    let mut compiler = assert_cmd::Command::new("cc");
    compiler.args(["-std=c90", "-pedantic", "-Wall", "-Wextra", "-o"]).arg(desk.path("helper"));
    compiler.arg(desk.path("suite/helper.c")).assert().success().stderr("");
}

#[test]
fn in_any_order_each_pattern_needs_a_line_of_its_own() {
    for (lines, patterns, verdict) in [
        ("b cz", "b {{any}}z", "pass"),
        // Each line must match a different pattern. `ab` matches both patterns, but `ac` matches only
        // the first. So the case passes only if `ab` is paired with the second pattern.
        ("ab ac", "a{{any}} {{any}}b", "pass"),
        ("ab c", "a{{any}} {{any}}b", "fail"),
        ("a a", "{{any}} b", "fail"),
        ("a a", "{{any}}", "fail"),
    ] {
        let expected: String =
            patterns.split(' ').map(|line| format!("  stdout {line}\n")).collect();
        let desk =
            Desk::with_case(&format!("shell printf '%s\\n' {lines}\n  any-order\n{expected}"));
        assert_eq!(
            assert_agreement(&desk, "real/mamake", "--cases cases"),
            [verdict],
            "{patterns}"
        );
    }
}

#[test]
fn a_pin_for_a_varying_number_accepts_only_numbers() {
    let desk = Desk::with_case("run\n");
    desk.script("impl", "echo log.$$");
    desk.mamtest("run --cases cases --impl ./impl --write-profile p.toml").code(1);
    for (output, verdict) in
        [("log.7", "xfail"), ("log.", "fail"), ("log.x", "fail"), ("log.1; echo 2", "fail")]
    {
        desk.script("impl", &format!("echo {output}"));
        assert_eq!(
            assert_agreement(&desk, "./impl", "--cases cases --profile p.toml"),
            [verdict],
            "{output}"
        );
    }
}

#[test]
fn a_profile_can_add_to_the_environment() {
    let desk = Desk::with_case(
        "shell echo \"$NEEDED\"\n  stdout it's $x\nunset NEEDED\nshell echo \"[$NEEDED]\"\n  stdout []\n",
    );
    desk.write("p.toml", "format = 2\nenvironment = { NEEDED = \"it's $x\" }\n");
    assert_eq!(assert_agreement(&desk, "real/mamake", "--cases cases --profile p.toml"), ["pass"]);
}

#[test]
fn a_bundle_ends_with_its_failures_and_can_print_only_those() {
    let desk = Desk::with_case(GREETING);
    desk.write("cases/bad.case", "shell exit 1\n");
    desk.mamtest("bundle suite --cases cases").success();
    let ending = "# FAIL bad\n# 1 failed of 2 run, and 0 skipped\n";
    let output = |options: &str| {
        let output = run_bundle(&desk, &format!("{options} real/mamake")).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(output("").ends_with(&format!("1..2\n{ending}")));
    assert_eq!(output("--timeout 60 --quiet"), ending);
}
