//! Tests which builds `mamtest bench --replay` runs, and what it reports. A replay restores the
//! recorded outputs of each action instead of running the action. No test here depends on how fast a
//! build is.

use predicates::str::contains;
use serde_json::{Value, json};

use crate::compare_replay::misreading;
use crate::html_support::Page;
use crate::support::Desk;

const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
make stamp virtual
  exec - test -f version || : > version
done
make all
  make <slow>
    makp one.c
    exec - sleep 0.2; : > '%{@}'
  done
  make quick
    makp version
    exec - echo quick >> LOG; : > quick
  done
  exec - echo all >> LOG; : '%{?}' > all
done
";

/// Returns a `Desk` (a temporary folder) with a small tree and the script `./other`. The script runs
/// the shell code `implementation`. The actions of `quick` and `all` append a line to the file
/// `real-runs` whenever they really run. A replay does not run them, so it appends nothing.
fn desk_with(implementation: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", MAMFILE.replace("LOG", desk.path("real-runs").to_str().unwrap()));
    desk.write("tree/one.c", "");
    desk.script("other", implementation);
    desk
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn every_kind_of_work_is_replayed_at_any_job_count_and_no_action_runs() {
    let desk = desk_with(r#"exec $real "$@""#);
    let report = desk.json("bench tree --replay rec --impl ./other --jobs 1,64 --runs 2", 0);
    assert_eq!(desk.read("real-runs"), "quick\nall\n");
    let rows = report["results"].as_array().unwrap();
    let summary: Vec<Value> = rows
        .iter()
        .filter(|row| row["implementation"] == "./other")
        .map(|row| json!([row["work"], row["jobs"], row["builds"], row["actions"]]))
        .collect();
    assert_eq!(
        Value::from(summary),
        json!([
            ["clean", 1, 2, 4],
            ["clean", 64, 2, 4],
            ["nothing-to-do", 1, 10, 1],
            ["one-touched", 1, 2, 3]
        ])
    );
    for row in rows {
        assert!(
            number(&row["own_cpu_seconds"]) > 0.0 && number(&row["own_peak_memory_bytes"]) > 1e5
        );
        assert!(number(&row["best_seconds"]) <= number(&row["min_seconds"]), "{row}");
        assert_eq!(row["samples"].as_array().unwrap().len(), row["builds"]);
    }
    // The best possible time of a serial build is the sum of the durations of all actions, scaled by
    // 0.1. At `-j64` it is shorter, because two of the actions may run in parallel.
    let recorded = number(&report["action_times"]["seconds"]);
    assert!((number(&rows[0]["best_seconds"]) - recorded / 10.0).abs() < 1e-6);
    assert!(number(&rows[2]["best_seconds"]) < number(&rows[0]["best_seconds"]));
    assert!(recorded >= 0.2 && report["replay"]["scale"] == 0.1);
    assert_eq!(report["action_times"]["leaves"][0]["actions"], 4);
}

#[test]
fn the_reports_say_that_the_times_are_replayed_and_scaled() {
    let desk = desk_with("");
    let text = desk.stdout("bench tree --replay rec --scale 0 --runs 1 --html page.html", 0);
    let page = Page::parse(&desk.read("page.html"));
    for report in [text, page.text] {
        assert!(report.contains("replayed and scaled: each action took 0 times as long"));
        assert!(report.contains("own CPU") && report.contains("Action time by leaf"));
        assert!(report.contains("<slow>"));
    }
    desk.mamtest("bench tree --scale 0").code(2).stderr(contains("--replay"));
    desk.mamtest("bench tree --replay rec --scale=-1").code(2).stderr(contains("from 0 to"));
    desk.mamtest("bench tree --replay rec -- mamake -kj 4").code(2).stderr(contains("-j4"));
}

#[test]
fn the_memory_of_the_implementation_counts_and_that_of_a_script_does_not() {
    const GROW: &str =
        "x=0123456789; for i in 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2; do x=$x$x; done";
    let desk = desk_with(&format!(r#"{GROW}; $real "$@""#));
    desk.write(
        "tree/Mamfile",
        format!("setv X x\nsetv Y %{{X|{GROW}}}\nmake a\nexec - : > a\ndone\n"),
    );
    let report = desk.json("bench tree --replay rec --impl ./other --jobs 1 --runs 1", 0);
    let [reference, other] = [0, 1].map(|row| &report["results"][row]);
    assert!(number(&reference["peak_memory_bytes"]) > 40e6);
    assert!(number(&reference["own_peak_memory_bytes"]) < 40e6);
    assert!(number(&other["own_peak_memory_bytes"]) > 40e6);
}

#[test]
fn a_build_that_skips_an_action_is_a_failure_and_not_a_fast_time() {
    let desk = desk_with(&misreading("/make quick/,/done/d"));
    let report = desk.json("bench tree --replay rec --impl ./other --jobs 2 --runs 1", 1);
    let clean = &report["results"][1];
    assert!(clean["failure"].as_str().unwrap().contains("has another text"), "{clean}");
    assert!(clean.get("median_seconds").is_none());
}

#[test]
fn a_build_that_exceeds_its_job_count_is_a_failure_too() {
    let desk = desk_with(r#"exec $real "$@" -j99"#);
    let rules = "loop n 1 2 3 4\nmake %{n}\nexec - sleep 0.1; : > %{n}\ndone\ndone\n";
    desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT 5\n{rules}"));
    let report = desk.json("bench tree --replay rec --impl ./other -j 2 --runs 1 --scale 10", 1);
    assert_eq!(report["results"][1]["failure"], "ran 2 actions more at once than it may");
}

#[test]
fn an_edited_tree_is_replayed_from_the_same_recording_and_only_new_actions_run() {
    let desk = desk_with("");
    let edited = desk.read("tree/Mamfile").replace("echo quick", "echo edited");
    desk.write("edited/Mamfile", edited.replace("makp version", "makp version\nprev <slow>"));
    desk.write("edited/one.c", "");
    let report = desk.json("bench tree --replay rec --against edited --jobs 4 --runs 2", 0);
    assert_eq!(desk.read("real-runs"), "quick\nall\nedited\n");
    assert_eq!(report["replay"]["new_actions"], 1);
    assert!(report["results"][1]["against"]["difference_seconds"].is_f64());
    desk.mamtest("bench tree --replay rec --jobs 1 --runs 1").success();
    assert_eq!(desk.read("real-runs"), "quick\nall\nedited\n");
}
