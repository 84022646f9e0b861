//! Tests when `--replay` records a real build, when it reuses an existing recording, and when it
//! refuses to record.

use std::fs;

use predicates::prelude::*;
use predicates::str::contains;

use crate::compare_replay::files_in;
use crate::support::Desk;

const COMPARE: &str = "compare tree --replay rec --impl reference --orders 1 --touches 1";

/// Returns a `Desk` (a temporary folder) whose tree has one action. The action appends one byte to the
/// file `real-runs` whenever it really runs. A replay only restores the recorded outputs, so it appends
/// nothing.
fn desk() -> Desk {
    let desk = Desk::new();
    let log = desk.path("real-runs");
    let action = format!("echo >> {}; cat in > out; pwd > where; : %{{FLAGS-}}", log.display());
    desk.write("tree/Mamfile", format!("make out\nmakp in\nexec - {action}\ndone\n"));
    desk.write("tree/in", "input\n");
    desk
}

fn real_runs(desk: &Desk) -> usize {
    desk.read("real-runs").len()
}

#[test]
fn one_recording_serves_compare_and_bench_at_any_job_count_and_can_be_moved() {
    let desk = desk();
    desk.mamtest(COMPARE).success().stderr(contains("recording one real build"));
    desk.mamtest(&format!("{COMPARE} -- mamake -j 16")).success();
    desk.mamtest("bench tree --replay rec --jobs 1,64 --runs 1").success();
    fs::rename(desk.path("rec"), desk.path("it's moved")).unwrap();
    fs::rename(desk.path("tree"), desk.path("renamed")).unwrap();
    // This `TMPDIR` is too long to be part of the address of a Unix socket.
    let temporary = desk.path("long".repeat(20));
    fs::create_dir(&temporary).unwrap();
    desk.script("other", r#"$real "$@" && test "$(cat where)" = "$(pwd)""#);
    let mut command = desk.command(r#"compare renamed --replay "it's moved" --impl ./other"#);
    assert_cmd::Command::from_std({
        command.env("TMPDIR", temporary);
        command
    })
    .assert()
    .success();
    assert_eq!(real_runs(&desk), 1);
}

#[test]
fn a_changed_tree_command_edition_or_action_text_is_recorded_again() {
    let mut desk = desk();
    desk.mamtest(COMPARE).success();
    desk.write("tree/in", "changed\n");
    desk.mamtest(COMPARE).success().stderr(contains("another tree"));
    desk.mamtest(&format!("{COMPARE} -- mamake out")).success().stderr(contains("another command"));
    desk.edition = "2026-03";
    desk.mamtest(&format!("{COMPARE} -- mamake out")).success().stderr(contains("or edition"));
    let output = desk.command(&format!("{COMPARE} -- mamake out")).env("FLAGS", "-g").output();
    let progress = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(progress.contains("the action of out has another text"), "{progress}");
    assert_eq!(real_runs(&desk), 5);
}

#[test]
fn damage_to_any_file_is_noticed_and_files_of_the_user_stay() {
    let desk = desk();
    desk.mamtest(COMPARE).success();
    let users_files = ["rec/notes", "rec/next", "rec/store/files/notes/mine"];
    users_files.iter().for_each(|file| desk.write(file, "mine"));
    let mut expected_runs = 1;
    let flip_last_digit = |content: Vec<u8>| {
        let mut content = content;
        match content.iter().rposition(u8::is_ascii_digit) {
            Some(digit) if !content.starts_with(b"format") => content[digit] ^= 1,
            _ => content.truncate(2),
        }
        content
    };
    for name in ["mamtest-recording", "mamtest-recording.index", "store/files"] {
        for is_removed in [false, true] {
            let mut file = desk.path("rec").join(name);
            if file.is_dir() {
                let mut stored = fs::read_dir(file).unwrap().map(|entry| entry.unwrap().path());
                file = stored.find(|path| path.is_file()).unwrap();
            }
            if is_removed {
                fs::remove_file(&file).unwrap();
            } else {
                fs::write(&file, flip_last_digit(fs::read(&file).unwrap())).unwrap();
            }
            desk.mamtest(COMPARE).success();
            expected_runs += 1;
            assert_eq!(real_runs(&desk), expected_runs, "{name}, removed: {is_removed}");
        }
    }
    assert_eq!(users_files.map(|file| desk.read(file)), ["mine"; 3]);
}

#[test]
fn an_interrupted_or_failed_recording_is_made_again() {
    let desk = desk();
    let stop = format!("make last virtual\nexec - sh {}\ndone\n", desk.path("stop").display());
    desk.write("tree/Mamfile", desk.read("tree/Mamfile") + &stop);
    desk.write("stop", "exit 3");
    desk.mamtest(COMPARE).code(2).stderr(contains("nothing to replay"));
    desk.write("stop", "sleep 1000");
    desk.mamtest(&format!("{COMPARE} --timeout 1")).code(2).stderr(contains("timed out"));
    desk.write("stop", "");
    desk.mamtest(COMPARE).success().stderr(contains("no complete recording"));
}

#[test]
fn a_folder_that_is_not_a_recording_or_has_a_later_format_is_never_written() {
    let desk = desk();
    for (file, content, message) in [
        ("files/mine", "text", "neither new, nor empty, nor a recording"),
        ("mamtest-recording", "format 2\n", "mamtest-recording:1: format 2 is not known"),
    ] {
        desk.write(format!("rec/{file}"), content);
        let before = files_in(&desk.path("rec"));
        desk.mamtest(COMPARE).code(2).stderr(contains(message));
        assert_eq!(files_in(&desk.path("rec")), before);
    }
    desk.mamtest("bench tree --replay tree").code(2).stderr(contains("nor a recording"));
    desk.mamtest("bench tree --replay tree/in").code(2).stderr(contains("tree/in"));
}

#[test]
fn a_recording_may_lie_in_its_tree_and_holds_no_inherited_variable() {
    let desk = desk();
    for _ in 0..2 {
        let mut command = desk.command("compare tree --replay tree/rec --impl reference");
        assert!(command.env("TOKEN", "top-secret").output().unwrap().status.success());
    }
    assert_eq!(real_runs(&desk), 1);
    assert!(!desk.read("tree/rec/mamtest-recording.index").contains("top-secret"));
}

#[test]
fn the_work_of_a_build_script_is_recorded_and_its_runs_are_replayed() {
    let desk = desk();
    let log = desk.path("real-runs");
    let script = "mkdir work; cp in Mamfile work; cd work; FLAGS=-O mamake; mamake -F; : > ../last";
    desk.write("tree/build", format!("echo >> {}; {script}", log.display()));
    desk.script("other", r#"echo "$FLAGS $*" >> $desk/calls; exec $real "$@""#);
    let report = desk.json("compare tree --replay rec --impl ./other -- sh build -j2", 0);
    assert_eq!(report["builds"][1]["actions"], 2);
    assert!(desk.read("calls").starts_with("-O -j2\n -j2 -F\n"));
    assert_eq!(real_runs(&desk), 3);
}

#[test]
fn a_build_that_writes_outside_the_tree_is_refused() {
    let desk = desk();
    let outside = desk.path("outside");
    desk.write("tree/Mamfile", format!("make {}\nexec - : > %{{@}}\ndone\n", outside.display()));
    desk.mamtest(COMPARE).code(2).stderr(contains("cannot be replayed").and(contains("outside")));
}

#[test]
fn nothing_is_recorded_or_restored_through_a_link_that_has_replaced_a_folder() {
    for command in [COMPARE, "deps tree --keep kept"] {
        let desk = desk();
        desk.write("tree/vendor/both", "bundled");
        desk.write("tree/vendor/later", "bundled");
        desk.write("system/both", "old");
        let action = format!("rm -rf vendor; ln -s {} vendor", desk.path("system").display());
        desk.write(
            "tree/Mamfile",
            format!("make link\nmakp in\nexec - {action}; : > link\ndone\n"),
        );
        desk.mamtest(command).success();
        desk.write("system/both", "edited");
        desk.write("system/later", "new");
        desk.mamtest(command).success();
        assert_eq!([desk.read("system/both"), desk.read("system/later")], ["edited", "new"]);
    }
}
