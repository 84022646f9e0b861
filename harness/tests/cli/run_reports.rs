//! Tests the report formats of `mamtest run`: what each contains, and that each escapes markup and
//! control characters in the names and the output of cases.

use predicates::str::contains;

use crate::html_support::Page;
use crate::support::{Desk, GREETING, HOSTILE_ID};

fn assert_no_control_bytes(report: &str) {
    assert!(
        !report.contains(|character: char| character.is_control() && !"\n\t".contains(character)),
        "{report:?}"
    );
}

#[test]
fn a_failure_shows_clause_mamfile_diff_and_a_command_that_reproduces_it() {
    let desk = Desk::with_case(GREETING);
    desk.script("my impl", "grep -q 'STRICT 3' Mamfile || exec $real; echo goodbye");
    let report = desk.stdout("run --cases cases --impl './my impl'", 1);
    for part in [
        "FAIL one (required): wrong stdout at level 3",
        "Each `exec ARGUMENT CODE`",
        "setv MAMAKE_STRICT 3",
        "- hello",
        "+ goodbye",
    ] {
        assert!(report.contains(part), "{part} is not in {report}");
    }
    let scores: Vec<_> = report
        .lines()
        .find(|line| line.starts_with("required"))
        .unwrap()
        .split_whitespace()
        .collect();
    assert_eq!(scores, ["required", "0/1", "1/1", "1/1", "1/1", "0/1", "1/1", "1/1"]);
    let command = report.lines().find_map(|line| line.trim().strip_prefix("mamtest ")).unwrap();
    desk.mamtest(command).code(1).stdout(contains("+ goodbye"));
}

#[test]
fn colour_follows_the_terminal_and_no_color() {
    let desk = Desk::with_case(GREETING);
    let has_colour = |variables: &[(&str, &str)]| {
        let mut command = desk.command("run --cases cases");
        command
            .env_remove("NO_COLOR")
            .envs(variables.iter().copied())
            .output()
            .unwrap()
            .stdout
            .contains(&0x1b)
    };
    assert!(!has_colour(&[]));
    assert!(has_colour(&[("CLICOLOR_FORCE", "1")]));
    assert!(!has_colour(&[("CLICOLOR_FORCE", "1"), ("NO_COLOR", "1")]));
}

#[test]
fn text_and_json_reports_escape_control_characters() {
    let desk = Desk::hostile();
    assert_no_control_bytes(&desk.stdout("run --cases cases", 1));
    let report = desk.json("run --cases cases", 1);
    assert_eq!(report["cases"][0]["id"], HOSTILE_ID);
    assert_eq!(report["totals"]["fail"], 1);
    assert!(
        report["cases"][0]["failure"]["stderr"].as_str().unwrap().contains(r"\x1b[2J\x01\x00\xff")
    );
}

#[test]
fn junit_is_well_formed_and_has_a_test_for_each_case() {
    let xml = Desk::hostile().stdout("run --cases cases --format junit", 1);
    let document = roxmltree::Document::parse(&xml).unwrap();
    let named =
        |tag: &'static str| document.descendants().filter(move |node| node.has_tag_name(tag));
    assert_eq!(
        named("testcase").map(|node| node.attribute("name").unwrap()).collect::<Vec<_>>(),
        [HOSTILE_ID, "one"]
    );
    let failures: Vec<_> = named("failure").map(|node| node.text().unwrap()).collect();
    assert!(failures.len() == 1 && failures[0].contains("<script>alert(1)</script>]]>"));
    assert_eq!(named("script").count(), 0);
}

#[test]
fn tap_has_only_its_own_result_lines() {
    let tap = Desk::hostile().stdout("run --cases cases --format tap", 1);
    assert_no_control_bytes(&tap);
    let results: Vec<_> = tap.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(
        results,
        ["TAP version 13", "1..2", r#"not ok 1 - <script>x"'&]]> \# TODO \\x0aok 1"#, "ok 2 - one"]
    );
}

#[test]
fn html_is_one_page_whose_only_script_is_ours() {
    let page = Desk::hostile()
        .stdout("run --cases cases --impl reference --impl real/mamake --format html", 1);
    assert_no_control_bytes(&page);
    let page = Page::parse(&page);
    assert_eq!((page.count("script"), page.count("tbody"), page.count("button")), (1, 2, 2));
    assert!(page.text.contains(HOSTILE_ID));
    assert!(page.text.contains("</pre><script>alert(1)</script>]]>\""));
    assert!(page.attribute_values.iter().any(|value| value.starts_with(HOSTILE_ID)));
}

#[test]
fn a_reproducing_command_quotes_any_bytes_for_the_shell() {
    let desk = Desk::new();
    desk.write("it's\u{1}/one.case", "shell false\n");
    let report = desk.json("run --cases \"it's\u{1}\"", 1);
    let command = report["cases"][0]["failure"]["reproduce"].as_str().unwrap();
    assert!(command.contains(r"--cases $'it\'s\x01' "), "{command}");
}
