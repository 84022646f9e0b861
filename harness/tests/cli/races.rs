//! Tests `mamtest races`. It must find each kind of missing dependency and name both rules that are
//! involved, and must report no race in a correct tree.

use std::fs;
use std::path::Path;

use predicates::str::contains;
use walkdir::WalkDir;

use crate::support::Desk;

/// Returns a `Desk` (a temporary folder) with the tree `my tree`. Each rule is given as its name, the
/// code of its action, and a line to put before the action, which may be empty.
fn tree(rules: &[(&str, &str, &str)]) -> Desk {
    let desk = Desk::new();
    let blocks: String = rules
        .iter()
        .map(|(name, code, line)| format!("make {name}\n{line}\nexec - {code}\ndone\n"))
        .collect();
    desk.write(
        "my tree/Mamfile",
        format!("setv MAMAKE_STRICT 5\nmake all virtual\n{blocks}done\n"),
    );
    desk
}

/// Runs `races`, and returns the races that it finds as sorted strings of the form `RULE needs RULE`.
fn races(desk: &Desk, arguments: &str) -> Vec<String> {
    let output = desk.command(&format!("races --format json {arguments}")).output().unwrap();
    let report: serde_json::Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let name = |rule: &serde_json::Value| rule["target"].as_str().unwrap_or("a line").to_owned();
    let mut found: Vec<_> = report["races"]
        .as_array()
        .unwrap()
        .iter()
        .map(|race| format!("{} needs {}", name(&race["rule"]), name(&race["needs"])))
        .collect();
    assert_eq!(output.status.code(), Some(i32::from(!found.is_empty())));
    desk.assert_tidy();
    found.sort();
    found
}

const WRITER: (&str, &str, &str) = ("header", "echo text > header", "");
const BYSTANDER: (&str, &str, &str) = ("other", ": > other", "");

#[test]
fn finds_each_kind_of_race_and_the_line_that_fixes_it() {
    let kinds = [
        (WRITER, "cat header > user"),
        (WRITER, "cat header > user || echo default > user"),
        (("obj", "mkdir obj", ""), ": > obj/x && : > user"),
        (("first", "echo first > shared; : > first", ""), "echo second > shared; : > user"),
    ];
    for (needed, code) in kinds {
        let desk = tree(&[needed, BYSTANDER, ("user", code, "")]);
        assert_eq!(races(&desk, "'my tree'"), [format!("user needs {}", needed.0)]);
        assert_eq!(races(&desk, "'my tree' -- mamake -j4").len(), 1);
        let advice = format!("after line 11 of Mamfile:\n      prev {}\n", needed.0);
        desk.mamtest("races 'my tree'").code(1).stdout(contains(advice));
        assert_eq!(fs::read_dir(desk.path("my tree")).unwrap().count(), 1);

        let fixed = tree(&[needed, BYSTANDER, ("user", code, &format!("prev {}", needed.0))]);
        assert!(races(&fixed, "'my tree'").is_empty());
    }
}

#[test]
fn finds_a_race_that_delaying_every_action_does_not_reveal() {
    let desk =
        tree(&[WRITER, ("user", "cat header > user", ""), ("later", ": > later", "prev header")]);
    assert!(races(&desk, "'my tree' --quick --shuffles 0").is_empty());
    assert_eq!(races(&desk, "'my tree' --shuffles 0"), ["user needs header"]);
}

#[test]
fn finds_several_races_in_one_run() {
    let desk = tree(&[
        WRITER,
        ("b", "cat header > b", ""),
        ("c", "cat b > c || : > c", ""),
        BYSTANDER,
        ("d", "cat other > d", ""),
    ]);
    assert_eq!(races(&desk, "'my tree'"), ["b needs header", "c needs b", "d needs other"]);
}

#[test]
fn finds_a_line_that_reads_what_is_not_made_yet() {
    let desk = tree(&[("part", "echo note > part", ""), ("user", ": > user", "incl ./part")]);
    assert_eq!(races(&desk, "'my tree'"), ["a line needs part"]);
}

#[test]
fn files_that_differ_between_serial_builds_are_no_races() {
    let desk = tree(&[
        ("stamp", "echo $$ > stamp; : > scratch.$$", ""),
        ("copy", "cat stamp > copy", "prev stamp"),
    ]);
    assert!(races(&desk, "'my tree'").is_empty());
}

#[test]
fn a_tree_that_cannot_be_judged_is_an_error() {
    tree(&[("a", "exit 3", "")])
        .mamtest("races 'my tree'")
        .code(2)
        .stderr(contains("serial build failed with status 3"));
    tree(&[]).mamtest("races 'my tree'").code(2).stderr(contains("no action"));
    tree(&[WRITER])
        .mamtest("races 'my tree' -- true")
        .code(2)
        .stderr(contains("did not run the whole build"));
    Desk::new().mamtest("races nowhere").code(2).stderr(contains("nowhere"));
}

#[test]
fn finds_a_prev_that_is_removed_from_the_corpus() {
    let desk = Desk::new();
    let voyage = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/voyage");
    for entry in WalkDir::new(&voyage)
        .into_iter()
        .map(Result::unwrap)
        .filter(|entry| entry.file_type().is_file())
    {
        desk.write(
            Path::new("tree").join(entry.path().strip_prefix(&voyage).unwrap()),
            fs::read(entry.path()).unwrap(),
        );
    }
    assert!(races(&desk, "tree -- sh build").is_empty());
    let mamfile = "tree/src/lib/libroute/Mamfile";
    desk.write(mamfile, desk.read(mamfile).replace("prev cities.h", "note"));
    assert_eq!(races(&desk, "tree --shuffles 0 -- sh build"), ["lookup.o needs cities.h"]);
}
