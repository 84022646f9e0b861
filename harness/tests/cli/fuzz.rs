//! Tests `mamtest fuzz`. It must catch an implementation that is slightly wrong, and must pass a
//! correct one.

use std::fs;

use crate::support::Desk;

/// Runs `fuzz` on a wrapper script that runs `code`. Checks that `fuzz` finds a difference within the
/// first 40 builds (it runs 500 by default). Also checks that each saved finding is a case that the
/// reference interpreter passes and the wrapper fails.
fn assert_caught(code: &str) {
    let desk = Desk::new();
    desk.script("wrapper", code);
    let report =
        desk.json("fuzz --impl ./wrapper --count 40 --fail-fast --max-shrinks 1 --out found", 1);
    assert!(!report["findings"].as_array().unwrap().is_empty());
    assert!(desk.statuses("run --cases found", 0).values().all(|status| status == "pass"));
    assert!(
        desk.statuses("run --cases found --impl ./wrapper", 1)
            .values()
            .all(|status| status == "fail")
    );
}

#[test]
fn catches_forced_keep_going() {
    assert_caught(r#"exec $real -k "$@""#);
}

#[test]
fn catches_forced_rebuilding() {
    assert_caught(r#"exec $real -F "$@""#);
}

#[test]
fn catches_a_dropped_viewpath() {
    assert_caught(r#"unset VPATH; exec $real "$@""#);
}

#[test]
fn catches_a_changed_exit_status() {
    assert_caught(r#"$real "$@" || exit 1"#);
}

#[test]
fn catches_merged_streams() {
    assert_caught(r#"exec $real "$@" 2>&1"#);
}

#[test]
fn catches_a_file_left_behind() {
    assert_caught(r#": > .stamp; exec $real "$@""#);
}

#[test]
fn a_faithful_wrapper_passes_500_builds() {
    let desk = Desk::new();
    desk.script("wrapper", r#"exec $real "$@""#);
    let report = desk.json("fuzz --impl ./wrapper --timeout 60 --out found", 0);
    assert_eq!((&report["builds"], &report["differing"]), (&500.into(), &0.into()));
    assert!(!desk.path("found").exists());
    for feature in [
        "level 0",
        "level 5",
        "recursion",
        "viewpath",
        "bind",
        "incl",
        "loop",
        "bad line",
        "failing action",
    ] {
        assert!(report["features"][feature].as_u64().unwrap() > 20, "{feature}");
    }
}

#[test]
fn the_same_seed_gives_the_same_builds_and_findings() {
    let desk = Desk::new();
    desk.script("wrapper", r#"$real "$@" || exit 1"#);
    let run = |seed: u8, jobs: u8| {
        let report = desk.json(
            &format!(
                "fuzz --impl ./wrapper --count 20 --max-shrinks 1 --seed {seed} --jobs {jobs}"
            ),
            1,
        );
        let case = desk.read(report["findings"][0]["file"].as_str().unwrap());
        fs::remove_dir_all(desk.path("findings")).unwrap();
        assert!(case.lines().count() <= 10, "{case}");
        (report, case)
    };
    let first = run(7, 1);
    assert_eq!(first, run(7, 4));
    assert_ne!(first.0["features"], run(8, 4).0["features"]);
}

#[test]
fn a_known_deviation_is_counted_and_hides_no_other_difference() {
    let desk = Desk::new();
    desk.script("litters", r#": > .mamake.out; exec $real "$@""#);
    desk.script("litters-more", r#": > .mamake.out; : > other; exec $real "$@""#);
    let options = "--count 20 --max-shrinks 0 --profile ksh-2024-12";
    assert_eq!(
        desk.json(&format!("fuzz --impl ./litters {options}"), 0)["recognised"]["litter"],
        20
    );
    assert_eq!(desk.json(&format!("fuzz --impl ./litters-more {options}"), 1)["differing"], 20);
}

#[test]
fn the_reference_builds_the_same_under_any_job_count_and_schedule() {
    assert_eq!(Desk::new().json("fuzz --count 40 --timeout 60", 0)["builds"], 40);
}

#[test]
fn the_parallel_check_catches_too_many_jobs_mixed_output_and_lost_dependencies() {
    let unless_serial = r#"test "$1" = -j1 && exec $real "$@"; "#;
    let bugs = [
        r#"exec $real "$@" -j64"#,
        r#"exec $real -c "$@""#,
        r#"sed 's/^ *prev/note/' Mamfile | $real -f - "$@""#,
    ];
    for bug in bugs {
        let desk = Desk::new();
        desk.script("wrapper", &format!("{unless_serial}{bug}"));
        desk.mamtest("fuzz --parallel --impl ./wrapper --count 40 --fail-fast --max-shrinks 0")
            .code(1);
    }
}

#[test]
fn a_finding_is_saved_before_the_next_is_shrunk() {
    let desk = Desk::new();
    // As soon as a finding has been saved, the wrapper kills `mamtest`, which is its parent process.
    desk.script("wrapper", r#"test -d $desk/found && kill $PPID; $real "$@"; exit 9"#);
    desk.mamtest("fuzz --impl ./wrapper --count 3 --out found").interrupted();
    assert!(desk.statuses("run --cases found", 0).values().all(|status| status == "pass"));
}

#[test]
fn mutants_catch_what_the_generator_never_writes_and_fail_fast_stops_there() {
    let desk = Desk::new();
    desk.script("wrapper", r#"umask 077; exec $real "$@""#);
    let options = "--impl ./wrapper --count 1000 --fail-fast --max-shrinks 1";
    let report = desk.stdout(&format!("fuzz {options}"), 1);
    let place = |part: &str| report.find(part).unwrap_or_else(|| panic!("{part} in {report}"));
    assert!(place("umask") < place("Builds with each feature"));
    assert!(place("Stopped early") < place(", 1 differed"));
    desk.mamtest("run --cases findings").success();
}
