//! Tests `mamtest compare --replay`. It must accept every order of actions that the language allows,
//! and must report each real difference together with the rule in which it occurs.
//!
//! In a replay, `SHELL` is the *player*: a program that restores the recorded outputs of an action
//! instead of running the action.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use predicates::prelude::*;
use predicates::str::contains;
use serde_json::Value;
use walkdir::WalkDir;

use crate::support::Desk;

const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
make all virtual
  make header
    makp table
    exec - cp table header
  done
  make one
    makp one.c
    exec - cp one.c one
  done
  make two
    make part
      exec - echo part > part
    done
    prev header
    exec - cat header part > two
  done
  make quiet notrace
    exec - echo quiet > quiet
  done
  make program
    prev one
    prev two
    exec - cat %{^} > program
  done
done
";

/// Returns the shell code of a buggy implementation, which applies the `sed` script `edit` to the
/// Mamfile and runs the reference interpreter on the result.
pub fn misreading(edit: &str) -> String {
    format!(r#"sed '{edit}' Mamfile > $desk/misread; exec $real -f $desk/misread "$@""#)
}

/// The shell code of an implementation that runs the reference. After its first run, it copies the
/// built files to the folder `replayed`, where a test can inspect them.
pub const KEEPS_ITS_FILES: &str = r#"test -d $desk/replayed && exec $real "$@"
mkdir $desk/replayed; $real "$@" && cp -Rp "$INSTALLROOT/." $desk/replayed"#;

/// Returns the mode and the content of everything under `folder`, except the `.mamtest*` files. For a
/// symbolic link, the content is the link's target.
pub fn files_in(folder: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let entries = WalkDir::new(folder).min_depth(1).into_iter().map(Result::unwrap);
    let entries =
        entries.filter(|entry| !entry.file_name().to_string_lossy().starts_with(".mamtest"));
    let described = entries.map(|entry| {
        let content = match fs::read_link(entry.path()) {
            Ok(target) => target.into_os_string().into_encoded_bytes(),
            Err(_) => fs::read(entry.path()).unwrap_or_default(),
        };
        let mode = entry.metadata().unwrap().permissions().mode();
        (entry.path().strip_prefix(folder).unwrap().to_owned(), (mode, content))
    });
    described.collect()
}

/// Returns each difference in a JSON report as a string of the form `KIND RULE`.
pub fn differences(report: &Value) -> Vec<String> {
    let builds = report["replay"]["builds"].as_array().unwrap();
    let all = builds.iter().flat_map(|build| build["differences"].as_array().unwrap());
    all.map(|one| format!("{} {}", one["kind"].as_str().unwrap(), one["rule"].as_str().unwrap()))
        .collect()
}

fn desk_with(mamfile: &str, implementation: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", mamfile);
    desk.write("tree/table", "table\n");
    desk.write("tree/one.c", "one\n");
    desk.script("other", implementation);
    desk
}

fn compare(desk: &Desk, status: i32) -> Value {
    desk.json("compare tree --replay rec --impl ./other -- mamake -j4", status)
}

#[test]
fn every_order_that_the_language_allows_is_accepted() {
    let desk = desk_with(MAMFILE, "");
    for options in [r#""$@""#, r#"--schedule late "$@""#, r#"--schedule 7 -c "$@""#, ""] {
        desk.script("other", &format!("exec $real {options}"));
        let report = compare(&desk, 0);
        assert_eq!(report["builds"][1]["actions"], 6, "{options}");
        assert_eq!(report["replay"]["waits_tested"], report["replay"]["waits"], "{options}");
    }
}

#[test]
fn each_kind_of_difference_is_caught_and_names_its_rule() {
    let desk = desk_with(MAMFILE, "");
    for (edit, expected) in [
        ("/make quiet/,/done/d", "missing quiet"),
        (r"$s/done/make more\nexec - : > more\ndone\ndone/", "extra more"),
        (r"$s/done/make more notrace\nexec - : > more\ndone\ndone/", "extra more"),
        ("s/cat %{^}/cat two one/", "other-text program"),
        ("s/cat %{^}/cat  %{^}/", "other-text program"),
        ("s/one.c one$/& -f/", "other-text one"),
        (r"s/exec - cp one.c one/&\nexec - echo more/", "other-text one"),
        (r"s/exec - cp one.c one/exec - echo more\n&/", "other-text one"),
        ("s/echo quiet/echo \"quiet\"/", "other-text quiet"),
        ("s/one.c one$/& /", "other-text one"),
        ("/prev header/d", "early two"),
    ] {
        desk.script("other", &misreading(edit));
        let report = compare(&desk, 1);
        assert_eq!(differences(&report), [expected], "{edit}");
        assert!(report["differs"] == true && !report.to_string().contains(r#""deviation":""#));
    }
}

#[test]
fn a_shim_that_is_added_to_every_action_is_not_mistaken_for_a_prelude() {
    let desk = desk_with(MAMFILE, &misreading(r"1s/$/\nshim - OPT=-r/"));
    assert!(differences(&compare(&desk, 1)).contains(&"other-text one".to_owned()));
}

#[test]
fn an_action_that_is_started_twice_is_caught() {
    let desk = desk_with(MAMFILE, r#"PLAYER=$SHELL SHELL=$desk/twice exec $real "$@""#);
    desk.script("twice", r#"case $2 in *one.c*) $PLAYER "$@"; esac; exec $PLAYER "$@""#);
    assert_eq!(differences(&compare(&desk, 1)), ["repeated one"]);
}

#[test]
fn the_text_report_shows_the_rule_its_place_and_the_changed_line() {
    let desk = desk_with(MAMFILE, &misreading("s/cat %{^}/cat two one/"));
    desk.mamtest("compare tree --replay rec --impl ./other").code(1).stdout(
        contains("program (Mamfile:21) has another text")
            .and(contains("- cat one two > program\n"))
            .and(contains("+ cat two one > program\n")),
    );
}

#[test]
fn a_missed_wait_is_caught_however_slowly_the_next_action_starts() {
    let select = r#"perl -e "select undef, undef, undef, 0.3" || sleep 0.3"#;
    for pause in ["sleep 0.3", select] {
        let slow = misreading(&format!("s/prev header/setv slow %{{MAMAKE_STRICT|{pause}}}/"));
        let desk = desk_with(MAMFILE, &slow);
        let command = "compare tree --replay rec --impl ./other -- mamake -j4";
        desk.mamtest(command).code(1).stdout(contains(
            "two (Mamfile:11) started before header had ended, although Mamfile:15 waits for it",
        ));
    }
}

#[test]
fn overlap_without_a_job_count_and_an_early_exit_are_caught() {
    let desk = desk_with(MAMFILE, r#"exec $real -j4 "$@""#);
    let serial = desk.json("compare tree --replay rec --impl ./other", 1);
    assert!(differences(&serial).contains(&"early one".to_owned()));

    let mamfile = "setv MAMAKE_STRICT 5\nmake last\nexec - : > last\ndone\n";
    // This implementation starts the action in the background, and exits before the action has ended.
    // But it must not exit until `mamtest` knows that the action has started. In a replay, `$SHELL` first
    // reports the start to `mamtest`, and then runs the script. So the script below begins by making a
    // folder, and the implementation waits for that folder.
    let exits_early = r#"$SHELL -c "mkdir $desk/\$\$
: > last" sh & until test -d $desk/$!; do :; done"#;
    let desk = desk_with(mamfile, exits_early);
    let text = desk.stdout("compare tree --replay rec --impl ./other -- mamake -j4", 1);
    assert!(text.contains("last (Mamfile:2) had not ended when the build did"), "{text}");
}

#[test]
fn what_is_rerun_after_a_touch_is_compared() {
    let desk = desk_with(MAMFILE, "");
    for (implementation, expected) in [
        (
            misreading("s/makp table/& ignore/"),
            &["missing header", "missing two", "missing program"][..],
        ),
        (misreading(r"s/makp one.c/&\nprev table/"), &["extra one"]),
    ] {
        desk.script("other", &implementation);
        let report = compare(&desk, 1);
        assert_eq!(differences(&report), expected);
        let last = report["replay"]["builds"].as_array().unwrap().last().unwrap();
        assert_eq!(last["touched"], "table");
    }
}

#[test]
fn a_hang_is_ended_and_reported() {
    let desk = desk_with(MAMFILE, r#"$real "$@"; echo $$ > $desk/pids; read never < $desk/fifo"#);
    assert_cmd::Command::new("mkfifo").arg(desk.path("fifo")).assert().success();
    let report = compare(&desk, 1);
    assert!(report["builds"][1]["ending"].as_str().unwrap().starts_with("hung"));
    desk.assert_all_dead();
}

#[test]
fn a_file_that_the_implementation_leaves_or_removes_is_a_difference() {
    let desk = desk_with(MAMFILE, r#"$real "$@" && rm part && : > litter"#);
    assert_eq!(compare(&desk, 1)["files"], serde_json::json!(["litter", "part"]));
}

#[test]
fn the_files_of_a_rebuild_are_compared_too() {
    let desk = desk_with(MAMFILE, r#"test -f part && old=part; $real "$@" && rm -f $old"#);
    assert_eq!(compare(&desk, 1)["files"], serde_json::json!(["part"]));
}

#[test]
fn the_whole_seconds_deviation_explains_only_a_target_that_was_just_written() {
    for (mtime_option, deviation) in
        [("", "whole-seconds".into()), ("-t 200001010000", Value::Null)]
    {
        let first = format!("make a\nexec - touch {mtime_option} b; sleep 0.05; : > a\ndone\n");
        let mamfile = first + "make b\nprev a\nexec - touch b\ndone\n";
        let report = compare(&desk_with(&mamfile, &misreading("/prev a/d")), 1);
        assert_eq!(differences(&report)[0], "missing b");
        assert_eq!(report["replay"]["builds"][0]["differences"][0]["deviation"], deviation);
    }
}

#[test]
fn a_prelude_and_a_postlude_keep_their_effects() {
    let desk = desk_with(MAMFILE, r#"PLAYER=$SHELL SHELL=$desk/wrap exec $real "$@""#);
    desk.script(
        "wrap",
        r#"exec $PLAYER -c "echo before >> $desk/log
$2
echo after $$ >> $desk/log" sh"#,
    );
    desk.mamtest("compare tree --replay rec --impl ./other --orders 1 --touches 0").success();
    let log = desk.read("log");
    assert_eq!([log.matches("before").count(), log.matches("after").count()], [6, 6]);
}

#[test]
fn a_listed_deviation_is_named_and_only_a_profile_accepts_it() {
    let mamfile = "setv E\nsetv CP cp %{E}\nmake one\nexec - %{CP} one.c one\ndone\n";
    let desk = desk_with(mamfile, &misreading("s/%{CP} /& /"));
    let command = "compare tree --replay rec --impl ./other";
    desk.mamtest(command).code(1).stdout(contains("Deviation setv-trim"));
    desk.mamtest(&format!("{command} --profile ksh-2026-03")).success();
    desk.script("other", &misreading("s/one.c /& /"));
    desk.mamtest(&format!("{command} --profile ksh-2026-03")).code(1);
}

#[test]
fn odd_actions_and_shared_files_raise_no_false_alarm() {
    let long = format!("exec - : {} > long\n", "x".repeat(150_000));
    let mamfile = format!(
        "setv MAMAKE_STRICT 5
make all virtual
  loop n 1 2 3
    make same%{{n}} dontcare
      exec - :
    done
    make log%{{n}}
      exec - echo %{{n}} >> log; : > %{{@}}
    done
  done
  make empty virtual
    exec -
  done
  make long
    {long}  done
  make parser.c
    exec - : > parser.c; : > parser.h
  done
  make parser.h
    prev parser.c
    exec - test -f parser.h
  done
  make options virtual
    exec - set -f
  done
  make shell
    exec - %{{SHELL-sh}} -c 'echo %{{MAMAKEARGS}}' > shell
  done
done
"
    );
    let desk = desk_with(&mamfile, r#"exec $real "$@""#);
    let mut command = desk.command("compare tree --replay rec --impl ./other -- mamake -j4");
    let output = command.env("SHELL", "/bin/sh").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    assert!(text.contains("1 action without any code cannot be recognised"), "{text}");
}

#[test]
fn a_race_in_the_mamfile_is_not_blamed_on_the_implementation() {
    let mamfile = "setv MAMAKE_STRICT 5\nmake rules\nexec - : > rules\ndone\nincl rules\n";
    desk_with(mamfile, r#"exec $real "$@""#)
        .mamtest("compare tree --replay rec --impl ./other -- mamake -j4")
        .code(2)
        .stderr(contains("a Mamfile lacks a wait"));
}

#[test]
fn voyage_replays_to_a_working_program_and_a_bug_in_a_leaf_is_caught() {
    let desk = Desk::new();
    desk.script("other", KEEPS_ITS_FILES);
    let voyage = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/voyage");
    let tree = shlex::try_quote(voyage.to_str().unwrap()).unwrap();
    let command = format!("compare {tree} --replay rec --impl ./other --touches 2 -- sh build -j3");
    assert_eq!(desk.json(&command, 0)["builds"][1]["invocations"], 5);
    desk.mamtest(&format!("build {tree} real-build -- sh build")).success();
    let [real, replayed] = ["real-build/out", "replayed"].map(|name| files_in(&desk.path(name)));
    assert_eq!(real.keys().collect::<Vec<_>>(), replayed.keys().collect::<Vec<_>>());
    let [expected, actual] = ["real-build/out", "replayed"].map(|folder| {
        let mut program = assert_cmd::Command::new(desk.path(folder).join("bin/voyage"));
        program.args(["Lisbon", "Tokyo"]).assert().success().get_output().stdout.clone()
    });
    assert_eq!(expected, actual);

    desk.script(
        "other",
        r#"case "$*" in *-C*libroute*) exec $real "$@" CCFLAGS=-g; esac; exec $real "$@""#,
    );
    assert!(differences(&desk.json(&command, 1)).contains(&"other-text lookup.o".to_owned()));
}
