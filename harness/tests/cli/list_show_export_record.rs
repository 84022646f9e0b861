//! Tests the commands `list`, `show`, `export` and `record` of `mamtest`, and its help, manual page and
//! shell completions.

use assert_cmd::Command;
use predicates::str::contains;

use crate::support::{Desk, GREETING};

/// The id of one of the built-in cases.
const BUILT_IN: &str = "ages/edited-source-rebuilds-target";

#[test]
fn list_prints_ids_that_show_accepts() {
    let desk = Desk::new();
    assert!(desk.stdout("list", 0).lines().any(|id| id == BUILT_IN));
    assert_eq!(desk.json(&format!("list {BUILT_IN}"), 0)["cases"][0]["clauses"][0], "ages.stale");
    let shown = desk.stdout(&format!("show {BUILT_IN}"), 0);
    assert!(shown.contains("# ages.stale (required"));
    desk.write("copy.case", shown);
    desk.mamtest("run --cases copy.case").success();
    desk.mamtest("show ages/edited-source").code(2).stderr(contains(BUILT_IN));
}

#[test]
fn an_exported_case_can_be_run_by_hand() {
    let case = GREETING.replace("run\n", "env WORD=it's $(here)\nrun\n");
    let desk = Desk::with_case(&case.replace("echo hello", "echo \"$WORD\""));
    let script = desk.stdout("export one 'my folder' --cases cases --level 2", 0);
    assert!(desk.read("my folder/Mamfile").starts_with("setv MAMAKE_STRICT 2\n"));
    let mut shell = Command::new("/bin/sh");
    shell
        .env("PATH", desk.path("real"))
        .write_stdin(script)
        .assert()
        .success()
        .stdout("it's $(here)\n");
    desk.mamtest("export one 'my folder' --cases cases").code(2).stderr(contains("not empty"));
}

#[test]
fn record_fills_in_only_what_is_missing() {
    let files =
        "-- Mamfile --\nmake out\n  exec - printf '{{x7b}}{a}} \\r\\n\\377'> out; cat out\ndone\n";
    let desk = Desk::with_case(&format!("# Why.\nrun\nrun\n  quiet\n{files}"));
    desk.mamtest("record cases/one.case").success();
    let (first, second) = ("{{x7b}}{a}} {{x0d}}", "{{xff}}{{noeol}}");
    let recorded = format!(
        "  status 0\n  stdout {first}\n  stdout {second}\n  actions out\n  quiet\n  new-files out\n  file out {first}\n  file out {second}\n"
    );
    assert_eq!(
        desk.read("cases/one.case"),
        format!("# Why.\nrun\n{recorded}run\n  quiet\n{files}")
    );
    desk.mamtest("run --cases cases").success();
}

#[test]
fn record_keeps_the_byte_order_mark_and_the_line_endings_of_a_file() {
    let desk = Desk::with_case("\u{feff}# Why. \r\nshell true");
    let recorded =
        "\u{feff}# Why. \r\nshell true\r\n  status 0\r\n  actions\r\n  quiet\r\n  new-files\r\n";
    for message in ["Recorded", "Nothing to record"] {
        desk.mamtest("record cases/one.case").success().stderr(contains(message));
        assert_eq!(desk.read("cases/one.case"), recorded);
    }
}

#[test]
fn exported_steps_make_their_folders() {
    let desk = Desk::with_case("write a/b text\nshell cat a/b\n  stdout text\n");
    let script = desk.stdout("export one plain --cases cases", 0);
    Command::new("/bin/sh").write_stdin(script).assert().success().stdout("text\n");
    desk.mamtest("export one 'a b' --cases cases").success().stderr(contains("needs quotes"));
}

#[test]
fn record_refuses_a_failure_and_a_result_that_varies_by_level() {
    let drafts =
        ["run\n  stdout wrong\n-- Mamfile --\n", "shell echo {{level}}\n", "shell kill -SEGV $$\n"];
    for draft in drafts {
        let desk = Desk::with_case(draft);
        desk.mamtest("record cases/one.case").code(2).stderr(contains("one.case"));
        assert_eq!(desk.read("cases/one.case"), draft);
    }
}

#[test]
fn help_manual_and_completions_list_every_command() {
    let desk = Desk::new();
    let pages = ["--help", "manual", "completions bash", "completions zsh", "completions fish"]
        .map(|command| desk.stdout(command, 0));
    for command in
        ["run", "list", "show", "export", "record", "fuzz", "build", "compare", "races", "bench"]
    {
        assert!(pages.iter().all(|page| page.contains(command)), "{command}");
    }
    assert_eq!(desk.stdout("--manual", 0), pages[1]);
    assert!(
        pages[0].contains("Examples:")
            && pages[1].contains(".SH RACES")
            && pages[1].contains(".TH mamtest 1 20")
            && pages[2].contains("--max-level")
    );
}

#[test]
fn a_hash_in_a_step_begins_no_comment() {
    let desk = Desk::with_case(
        "run #a\n  actions #a\n  exists #b\n-- Mamfile --\nmake #a virtual\nexec - : > '#b'\ndone\n\
         make other virtual\nexec - false\ndone\n",
    );
    desk.mamtest("run --cases cases").success();
    desk.mamtest("export --cases cases one try").success().stdout(contains("mamake '#a'"));
}
