//! Tests which races and undeclared reads `mamtest deps` reports, and that it reports none for correct
//! Mamfiles.

use predicates::str::contains;

use crate::deps_support::{findings, tree};

/// Runs `deps` on a Mamfile with `lines` at the strict level `level`. Checks that the findings are
/// exactly `expected`. Each finding is written as `KIND RULE FILE`.
#[track_caller]
fn assert_finds(level: u8, lines: &str, expected: &[&str]) {
    assert_eq!(findings(&tree(level, lines), ""), expected);
}

/// A rule whose action writes the file `side` besides its target `gen`.
const GENERATOR: &str = "make gen / exec - echo > gen; echo > side / done";

#[test]
fn a_file_that_is_read_or_run_must_be_declared_even_if_it_is_empty() {
    assert_finds(
        5,
        "make x / makp a.h / exec - ./tool; cat a.h b.h > x / done",
        &["stale x b.h", "stale x tool"],
    );
}

#[test]
fn a_read_of_what_may_still_be_written_is_a_race_only_at_level_5() {
    let lines = format!("{GENERATOR} / make x / exec - cat gen > /dev/null; : > x / done");
    assert_finds(5, &lines, &["race x gen"]);
    assert_finds(4, &lines, &["stale x gen"]);
}

#[test]
fn an_action_that_something_else_has_awaited_is_no_race_but_still_undeclared() {
    assert_finds(
        5,
        &format!("make w virtual / {GENERATOR} / done / make x / exec - cat gen > x / done"),
        &["stale x gen"],
    );
}

#[test]
fn a_shared_scratch_file_and_a_later_write_are_races() {
    let user = |name| format!("make {name} / exec - echo > tmp; mv tmp {name} / done");
    assert_finds(5, &format!("{} / {}", user("x"), user("y")), &["race y tmp"]);
    assert_finds(
        5,
        "make x / makp a.h / exec - cat a.h > x / done / make y / exec - : > y; echo >> a.h / done",
        &["race x a.h"],
    );
}

#[test]
fn a_folder_of_another_action_is_a_race_unless_its_user_can_make_it() {
    let lines = |code| {
        format!(
            "makp tool / make obj/x / exec - mkdir obj; : > obj/x / done / make obj/y / prev tool / exec - {code}; : > obj/y / done"
        )
    };
    assert_finds(5, &lines("mkdir -p other"), &["race obj/y obj"]);
    assert_finds(5, &lines("mkdir -p obj"), &[]);
    assert_finds(5, &lines("./tool"), &[]);
    assert_finds(5, &lines("cp tool copy"), &["race obj/y obj"]);
    let after = "make obj/z / prev obj/y / exec - cat obj/y > obj/z / done";
    assert_finds(5, &format!("{} / {after}", lines("mkdir -p obj")), &[]);
}

#[test]
fn indirect_ignored_and_side_files_are_declared_and_a_virtual_rule_is_always_due() {
    let x = "make x / prev gen / make h virtual ignore / makp a.h / done / exec - cat side a.h > x / done";
    assert_finds(5, &format!("{GENERATOR} / {x} / exec - cat b.h"), &[]);
}

#[test]
fn files_in_a_new_folder_are_seen() {
    let maker = "make d/e/f / exec - mkdir -p d/e; : > d/e/f; : > d/e/g / done";
    assert_finds(3, &format!("{maker} / make x / exec - cat d/e/g > x / done"), &["stale x d/e/g"]);
}

#[test]
fn a_link_counts_as_the_file_that_it_points_to() {
    let desk = tree(
        5,
        "make x / makp link / exec - cat a.h > x / done / make y / exec - cat link > y / done",
    );
    std::os::unix::fs::symlink("a.h", desk.path("tree/link")).unwrap();
    assert_eq!(findings(&desk, ""), ["stale y a.h"]);
}

#[test]
fn what_a_recursive_run_does_counts_for_the_action_around_it() {
    let desk =
        tree(5, "make sub/x / exec - mamake -C sub / done / make y / exec - cat sub/x > y / done");
    desk.write("tree/sub/Mamfile", "make x\nmakp in\nexec - cat in > x\ndone\n");
    desk.write("tree/sub/in", "");
    assert_eq!(findings(&desk, ""), ["race y sub/x", "stale sub/x sub/in"]);
}

#[test]
fn files_of_other_leaves_have_a_section_of_their_own() {
    let desk = tree(5, "exec - mamake -r 'one two'");
    desk.write("tree/one/Mamfile", "make x\nexec - : > x\ndone\n");
    desk.write("tree/two/Mamfile", "make y\nexec - cat ../one/x ../a.h > y\ndone\n");
    let report = desk.stdout("deps tree", 1);
    let places = ["STALE a.h", "other leaves", "STALE one/x", "makp ../a.h"]
        .map(|part| report.find(part).unwrap());
    assert!(places.is_sorted(), "{report}");
    assert_eq!(findings(&desk, "--own-leaf"), ["stale y a.h"]);
}

#[test]
fn a_program_that_is_not_relinked_comes_first_in_the_section_for_other_leaves() {
    let desk = tree(5, "exec - mamake -r 'one two'");
    desk.write("tree/one/Mamfile", "make libx.a\nexec - : > libx.a; : > aaa\ndone\n");
    let two = "make y\nexec - cat ../one/aaa > y\ndone\nmake z\nexec - cat ../one/libx.a > z; chmod +x z\ndone\n";
    desk.write("tree/two/Mamfile", two);
    let report = desk.stdout("deps tree", 1);
    assert!(report.find("NOT RELINKED z").unwrap() < report.find("STALE one/aaa").unwrap());
    desk.mamtest("deps tree --own-leaf").success().stdout(contains("Not seen: "));
}

#[test]
fn a_report_without_findings_has_a_caveat_if_a_target_was_removed() {
    for (action, has_caveat) in [("rm x", true), (":", false)] {
        let desk = tree(5, &format!("make x / exec - : > x / done / exec - {action}"));
        let report = desk.stdout("deps tree", 0);
        assert_eq!(report.contains("a target that is missing at the end"), has_caveat, "{report}");
    }
}

#[test]
fn each_way_to_use_an_output_is_a_race_until_it_is_declared() {
    let maker = "make gen / makp tool / exec - mkdir -p d; echo 'note' > d/f; ln -s d/f link; ln -s d way; cp tool gen / done";
    let earlier = "make early / exec - mkdir d; : > early / done / prev early";
    for (user, file) in [
        ("exec - chmod +x gen; ./gen", "gen"),
        ("exec - ln gen hard", "gen"),
        ("exec - mv gen moved", "gen"),
        ("exec - cat 0<>gen", "gen"),
        ("exec - cat link", "link"),
        ("exec - cat way/f", "way"),
        ("exec - ls d", "d"),
        ("incl ./d/f", "d/f"),
        ("makp d/f", "d/f"),
    ] {
        let lines = |wait| format!("{earlier} / {maker} / make x virtual / {wait} / {user} / done");
        let found = findings(&tree(5, &lines("note")), "");
        let is_named =
            |line: &String| line.starts_with("race") && line.ends_with(&format!(" {file}"));
        assert!(found.iter().any(is_named), "{user}: {found:?}");
        assert_finds(5, &lines("prev gen"), &[]);
    }
}

#[test]
fn chmod_and_a_read_write_open_are_not_writes_and_hide_no_read() {
    let users = |code| {
        ["x", "y"].map(|name| format!("make {name} / prev tool / exec - {code}; : > {name} / done"))
    };
    for code in ["cat 0<>tool", "chmod +x tool; cat tool", "ls"] {
        assert_finds(5, &format!("makp tool / {}", users(code).join(" / ")), &[]);
    }
    assert_finds(4, "make x / exec - chmod +x tool; ./tool > x / done", &["stale x tool"]);
}

#[test]
fn an_accept_list_works_on_another_host_and_unmatched_entries_are_reported() {
    let desk =
        tree(5, "exec - mkdir -p arch/$HOST; cd arch/$HOST; INSTALLROOT=$PWD mamake -f ../../leaf");
    desk.write(
        "tree/leaf",
        "make gen\nexec - : > gen\ndone\nmake x#*\nexec - cat gen > 'x#*'\ndone\n",
    );
    desk.mamtest("deps tree --write-accept known -- env HOST=one mamake").success();
    assert!(!desk.read("known").contains("one"));
    desk.write(
        "known",
        desk.read("known").trim_end().to_owned() + "  # Why.\nrace\t.\tgone\tfile\n",
    );
    let gate = desk.mamtest("deps tree --accept known -- env HOST=two mamake").success();
    gate.stdout(contains("known:5: this entry matches nothing")).stdout(contains("1 accepted"));
    desk.write("old", "format 1\nstale\tarch/one\tx#*\tarch/one/gen\n");
    desk.mamtest("deps tree --accept old -- env HOST=one mamake").success();
    desk.write("old", "# mine\rformat 1\r");
    desk.mamtest("deps tree --accept old").code(2).stderr(contains("old:1: "));
}

#[test]
fn unused_sources_are_listed_on_request_and_fail_nothing() {
    let desk = tree(5, "make x / makp a.h / makp b.h / exec - cat a.h > x / done");
    assert_eq!(findings(&desk, ""), [""; 0]);
    assert_eq!(findings(&desk, "--unused"), ["unused x b.h"]);
}

#[test]
fn an_accept_list_lets_only_new_findings_fail_and_keeps_its_comments() {
    let desk = tree(5, "make x / exec - cat a.h ${MORE-} > x / done");
    desk.write("known", "\u{feff}# mine\r\nstale\t*\t*\t*.txt");
    desk.mamtest("deps tree --write-accept known").success();
    assert!(desk.read("known").starts_with("\u{feff}# mine"));
    desk.mamtest("deps tree --accept known").success().stdout(contains("1 accepted"));
    desk.write("tree/new.txt", "");
    assert_eq!(findings(&desk, "--accept known -- env 'MORE=b.h new.txt' mamake"), ["stale x b.h"]);
    desk.write("known", "format 1\nstale x b.h\n");
    desk.mamtest("deps tree --accept known").code(2).stderr(contains("known:2: "));
}

#[test]
fn a_build_that_fails_or_runs_no_action_is_an_error() {
    tree(5, "exec - exit 3").mamtest("deps tree").code(2).stderr(contains("status 3"));
    tree(5, "makp a.h").mamtest("deps tree").code(2).stderr(contains("clean the tree"));
}

#[test]
fn lost_events_are_an_error() {
    // The action stops `mamtest` with SIGSTOP, causes more inotify events than the queue can hold, and
    // then lets `mamtest` continue.
    let flood = "n=$(cat /proc/sys/fs/inotify/max_queued_events); \
                 while [ $n -gt 0 ]; do : < a.h; : < b.h; n=$((n - 2)); done; : < tool";
    let harness = "h=$(cut -d' ' -f4 /proc/$PPID/stat)";
    let code = format!("{harness}; kill -STOP $h; sleep 0.2; {flood}; kill -CONT $h");
    let desk = tree(5, &format!("make x notrace / exec - {code}; : > x / done"));
    desk.mamtest("deps tree").code(2).stderr(contains("inotify queue has overflowed"));
}
