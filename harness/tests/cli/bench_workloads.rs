//! Tests `mamtest bench` on its built-in workloads, which it runs when no tree is given. Also tests the
//! *gate*, which is the option `--fail-above`. That option limits how much more time or memory an
//! implementation may use than the baseline implementation. The tests exceed the limit by using memory,
//! so no test depends on speed.

use predicates::prelude::*;
use predicates::str::contains;
use serde_json::Value;

use crate::support::Desk;

/// A wrapper script that runs the reference interpreter. In a clean build, where the file `a` does not
/// exist yet, it also occupies 63 MB of memory. It fills the memory by doubling a string, because a
/// shell would be far slower to read that much from a pipe.
const BLOATED: &str = "\
x=123456789012345; [ -e a ] || for i in 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2; do x=$x$x; done
$real \"$@\"; exit";

fn rows(report: &Value) -> &Vec<Value> {
    report["results"].as_array().unwrap()
}

#[test]
fn every_workload_builds_at_two_sizes_and_detects_an_idle_implementation() {
    let desk = Desk::new();
    desk.script("idle", "exit 0");
    let report = desk.json("bench --impl ./idle --runs 1", 1);
    let workloads = rows(&report).chunks(4);
    assert!(workloads.len() > 20);
    for rows in workloads {
        let [small, idle, large, _] = rows else { panic!("{rows:?}") };
        assert!(small["failure"].is_null() && large["failure"].is_null(), "{rows:?}");
        assert_eq!(large["size"].as_u64().unwrap(), 10 * small["size"].as_u64().unwrap());
        assert!(large["growth"]["elapsed"].as_f64() > Some(0.0), "{large}");
        assert!(idle["failure"].as_str().unwrap().starts_with("printed other"), "{idle}");
        assert!(idle["median_seconds"].is_null());
    }
}

#[test]
fn a_build_with_the_right_output_and_wrong_files_is_not_timed() {
    let desk = Desk::new();
    desk.script("forgetful", "$real \"$@\" && rm -f \"$INSTALLROOT/bin/shell\"");
    let outcome = desk.mamtest("bench --impl ./forgetful --workload ksh-clean --runs 1");
    outcome.code(1).stdout(contains("left other files").and(contains("bin/shell")));
}

#[test]
fn the_gate_fails_on_memory_in_a_workload_and_in_a_tree() {
    let desk = Desk::new();
    desk.script("old", "exec $real \"$@\"");
    desk.script("new", BLOATED);
    desk.write("tree/Mamfile", "make a\nexec - : > a\ndone\n");
    // The runs below use `--fail-above 4`. That limit is so generous that timing noise cannot exceed
    // it, nor reach the timeout that `bench` derives from it.
    let mut inputs = vec!["tree --jobs 1", "--workload waits"];
    if cfg!(target_os = "linux") {
        inputs.push("tree --jobs 1 --replay rec");
    }
    for input in inputs {
        let report = desk.json(
            &format!("bench {input} --baseline ./old --impl ./new --fail-above 4 --runs 1"),
            1,
        );
        let [old, new, ..] = &rows(&report)[..] else { panic!("{report}") };
        assert_eq!(
            (&old["implementation"], &old["excesses"]),
            (&"./old".into(), &serde_json::json!([]))
        );
        let excesses = new["excesses"].as_array().unwrap();
        assert!(
            excesses.iter().any(|one| one["metric"] == "memory" && one["exceeds_noise"] == true),
            "{new}"
        );
    }
    let reversed = "bench --workload waits --baseline ./new --impl ./old --fail-above 4 --runs 1";
    desk.mamtest(reversed).code(0).stdout(contains("No cost is above 4 times"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn the_memory_of_an_action_is_not_the_implementations() {
    let desk = Desk::new();
    desk.write("tree/Mamfile", "make b\nexec - : > b; exec ./bloat\ndone\n");
    desk.script("tree/bloat", BLOATED.lines().next().unwrap());
    let report = desk.json("bench tree --baseline real/mamake --jobs 1 --runs 1", 0);
    let clean = &rows(&report)[0];
    assert!(clean["peak_memory_bytes"].as_u64() > Some(60_000_000), "{clean}");
    assert!(clean["own_peak_memory_bytes"].as_u64().unwrap() < 40_000_000, "{clean}");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn a_hang_under_j_is_tried_again_and_counted() {
    let desk = Desk::new();
    desk.write("tree/Mamfile", "make a\nexec - : > a\ndone\n");
    desk.script(
        "flaky",
        "if mkfifo $desk/never 2>/dev/null; then read line < $desk/never; fi\nexec $real \"$@\"",
    );
    for input in ["--workload short-jobs", "tree --jobs 2"] {
        let report = desk.json(&format!("bench {input} --impl ./flaky --runs 1"), 0);
        let flaky = &rows(&report)[1];
        assert_eq!((&flaky["hangs"], &flaky["builds"]), (&1.into(), &1.into()), "{flaky}");
        std::fs::remove_file(desk.path("never")).unwrap();
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn a_run_that_sleeps_without_an_action_has_hung() {
    let desk = Desk::new();
    desk.script("sleepy", "sleep 1000; exit");
    let outcome = desk.mamtest("bench --workload arguments --impl ./sleepy --runs 1");
    outcome.code(1).stdout(contains("FAILED: arguments 300, ./sleepy: hung"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn a_gate_fails_a_program_that_hangs_far_more_often() {
    let desk = Desk::new();
    let hang_at_first =
        "echo >> $desk/runs; [ $(wc -l < $desk/runs) -gt 16 ] || read line < $desk/never";
    desk.script(
        "flaky",
        &format!("mkfifo $desk/never 2>/dev/null; {hang_at_first}\nexec $real \"$@\""),
    );
    let report =
        desk.json("bench --workload short-jobs --impl ./flaky --fail-above 1000 --runs 1", 1);
    assert_eq!(report["hanging"], serde_json::json!(["./flaky"]));
}

#[test]
fn a_gate_fails_an_implementation_that_skips_actions() {
    let desk = Desk::new();
    desk.write("tree/in", "");
    desk.write("tree/Mamfile", "make a\nmakp in\nexec - : > a\ndone\n");
    desk.script("skipper", "[ -e a ] || exec $real \"$@\"");
    let outcome = desk.mamtest("bench tree --jobs 1 --runs 1 --impl ./skipper --fail-above 1000");
    outcome.code(1).stdout(contains("ran 0 actions, where the reference ran 1"));
}

#[test]
fn a_gate_that_cannot_compare_is_refused() {
    let desk = Desk::new();
    for (arguments, cause) in [
        ("--fail-above 1.5", "nothing to compare"),
        ("--impl true --fail-above nan", "give a ratio"),
        ("--workload nothing", "choose from rules"),
        ("--workload waits --edition 2024-07", "needs edition 2024-12"),
        ("-- make", "needs a tree"),
    ] {
        desk.mamtest(&format!("bench {arguments}")).code(2).stderr(contains(cause));
    }
}
