//! Tests the features of `mamtest run` that help while an implementation still fails many cases: the
//! order and the detail of failure reports, `--fail-fast`, `--failed`, and support for implementations
//! that are scripts.

use std::fs;

use predicates::str::contains;

use crate::html_support::Page;
use crate::support::{Desk, GREETING};

/// Case ids in *learning order*, which puts the basic chapters of the specification and the shorter
/// cases first. `run` reports failures in this order.
const IDS: [&str; 5] = ["input/only", "rules/short", "rules/longer", "ages/only", "mine/only"];

/// Returns a `Desk` (a temporary folder) with a case for each of `IDS`, and with the implementation
/// `./mine`. That implementation fails the case at index N of `IDS` as long as the file `broken/N`
/// exists.
fn desk() -> Desk {
    let desk = Desk::new();
    for (place, id) in IDS.iter().enumerate() {
        let case = format!("run {place}\n-- padding --\n{id}\n");
        desk.write(format!("cases/{id}.case"), case);
        desk.write(format!("broken/{place}"), "");
    }
    desk.script("mine", "test ! -e $desk/broken/$1");
    desk
}

const RUN: &str = "run --cases cases --impl ./mine";

fn failures(report: &str) -> Vec<&str> {
    report.lines().filter_map(|line| line.strip_prefix("FAIL ")?.split(' ').next()).collect()
}

#[test]
fn each_failure_gets_a_line_in_learning_order_and_only_the_first_are_explained() {
    let report = desk().stdout(RUN, 1);
    assert_eq!(failures(&report), IDS);
    assert_eq!(report.matches("Reproduce").count(), 3);
    let rules = report.lines().find(|line| line.starts_with("rules")).unwrap();
    assert_eq!(rules.split_whitespace().collect::<Vec<_>>(), ["rules", "0/2"]);
    assert!(report.ends_with("./mine: 0 passed, 5 failed\n"));
}

#[test]
fn progress_reaches_a_log_unless_the_run_is_quiet() {
    let desk = desk();
    desk.mamtest(RUN).stderr(contains("./mine 5/5"));
    desk.mamtest(&format!("{RUN} --quiet")).stderr("");
    assert_eq!(desk.stdout(&format!("{RUN} --quiet"), 1).lines().count(), IDS.len() + 1);
}

#[test]
fn fail_fast_stops_at_the_same_case_whatever_the_job_count() {
    let desk = desk();
    fs::remove_file(desk.path("broken/0")).unwrap();
    for jobs in [1, 8] {
        let report = desk.stdout(&format!("{RUN} --fail-fast -j{jobs}"), 1);
        assert_eq!(failures(&report), ["rules/short"]);
        assert!(report.contains("3 cases not run"));
        assert_eq!(failures(&desk.stdout(&format!("{RUN} --fail-fast=3 -j{jobs}"), 1)), IDS[1..4]);
    }
}

#[test]
fn the_failed_option_reruns_this_implementations_failures_until_they_pass() {
    let desk = desk();
    let again = format!("{RUN} --failed");
    desk.mamtest(&again).code(2).stderr(contains("no earlier run"));
    fs::remove_file(desk.path("broken/0")).unwrap();
    desk.mamtest(RUN).code(1);
    desk.script("other", "true");
    desk.mamtest("run --cases cases --impl ./other").success();
    fs::remove_file(desk.path("broken/1")).unwrap();
    // This run stops at its first failure. The failed cases that it does not reach must stay on the
    // list for `--failed`.
    desk.mamtest(&format!("{again} --fail-fast")).code(1);
    fs::remove_dir_all(desk.path("broken")).unwrap();
    let again_statuses = desk.statuses(&again, 0);
    assert_eq!(
        again_statuses.keys().collect::<Vec<_>>(),
        ["ages/only", "mine/only", "rules/longer"]
    );
    assert!(desk.statuses(&again, 0).is_empty());
}

#[test]
fn a_failure_shows_all_that_led_to_it() {
    let steps = "env V=value\nrun\ntouch source\nshell false\nshell echo later\n";
    let desk = Desk::with_case(&format!("{steps}-- Mamfile --\n-- source age=10 --\n-- sub/ --\n"));
    let text = desk.stdout("run --cases cases", 1);
    let page = Page::parse(&desk.stdout("run --cases cases --format html", 1)).text;
    for report in [text, page] {
        for part in ["env V=value", "touch source", "source (age=10), empty", "Folder sub/"] {
            assert!(report.contains(part), "{part} is not in {report}");
        }
        assert!(!report.contains("later"));
    }
}

#[test]
fn each_case_has_its_time_in_json_and_junit() {
    let desk = Desk::with_case("shell sleep 0.05\n");
    assert!(desk.json("run --cases cases", 0)["cases"][0]["seconds"].as_f64().unwrap() >= 0.05);
    let xml = desk.stdout("run --cases cases --format junit", 0);
    let document = roxmltree::Document::parse(&xml).unwrap();
    let case = document.descendants().find(|node| node.has_tag_name("testcase")).unwrap();
    assert!(case.attribute("time").unwrap().parse::<f64>().unwrap() >= 0.05);
}

#[test]
fn the_page_has_a_table_of_results_by_chapter_and_implementation() {
    let page = Page::parse(&desk().stdout(&format!("{RUN} --impl /bin/true --format html"), 1));
    let words: String = page.text.split_whitespace().collect();
    assert!(words.contains("Chapterminetrueinput0/11/1rules0/22/2ages"), "{words}");
}

#[test]
fn junit_distinguishes_implementations_by_class_name() {
    let one = desk().stdout(&format!("{RUN} --format junit"), 1);
    assert!(one.contains(r#"classname="required""#), "{one}");
    let two = desk().stdout(&format!("{RUN} --impl /bin/true --format junit"), 1);
    for class in ["./mine.required", "/bin/true.required"] {
        assert!(two.contains(&format!(r#"classname="{class}""#)), "{two}");
    }
}

#[test]
fn show_takes_a_clause_and_lists_its_cases() {
    let desk = Desk::with_case(GREETING);
    let shown = desk.stdout("show actions.exec --cases cases", 0);
    assert!(shown.contains("Each `exec ARGUMENT CODE`") && shown.ends_with("1 case:\n  one\n"));
    desk.mamtest("show actions.exe").code(2).stderr(contains("'actions.exec'"));
}

#[test]
fn a_script_inherits_what_a_program_would() {
    let steps = "env PWD=/stale\nrun\n  stdout /stale\n\
                 shell trap '' PIPE; PWD=/stale mamake\n  stdout /stale\n  stdout ignored\n";
    let desk = Desk::with_case(steps);
    let code = r#"BEGIN { print ENVIRON["PWD"]; system("kill -PIPE $$; echo ignored"); exit 0 }"#;
    desk.program("my script", &format!("#!/usr/bin/awk -f\n{code}\n"));
    desk.mamtest("run --cases cases --impl './my script'").success();
}

#[test]
fn the_interpreter_of_a_script_is_found_in_the_users_path() {
    let desk = Desk::with_case(GREETING);
    fs::create_dir(desk.path("venv")).unwrap();
    desk.script("venv/cat", r#"shift; exec $real "$@""#);
    desk.program("mine", "#!/usr/bin/env cat\n");
    let mut command = desk.command(RUN);
    command.env("PATH", format!("{}:/usr/bin:/bin", desk.path("venv").display()));
    assert_cmd::Command::from_std(command).assert().success();
}

#[test]
fn a_narrower_run_forgets_no_failure() {
    let desk = Desk::with_case(GREETING);
    desk.write("cases/other.case", "run\n-- Mamfile --\n");
    desk.script("impl", "grep -q 'STRICT 5' Mamfile || exec $real");
    let run = "run --cases cases --impl ./impl";
    desk.mamtest(run).code(1);
    for narrower in ["--level 0", "--max-level 4", "other", "--exclude one", "--edition 2024-07"] {
        desk.mamtest(&format!("{run} {narrower}")).code(0);
        assert_eq!(desk.statuses(&format!("{run} --failed"), 1)["one"], "fail", "{narrower}");
    }
    let list = fs::read_dir(desk.path("cache/mamtest")).unwrap().next().unwrap().unwrap();
    fs::write(list.path(), r#"{"format":1,"failed":["one"]}"#).unwrap();
    desk.mamtest(&format!("{run} --level 0")).code(0);
    assert_eq!(desk.statuses(&format!("{run} --failed"), 1)["one"], "fail");
}
