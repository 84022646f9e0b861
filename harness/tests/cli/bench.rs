//! Tests which builds `mamtest bench` runs on a tree, and what it reports. No test here depends on how
//! fast a build is.

use predicates::str::contains;
use serde_json::Value;

use crate::html_support::Page;
use crate::support::Desk;

const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
make all
  make <script>.o
    makp one.c
    exec - : > '%{@}'
  done
  make two.o
    exec - : > two.o
  done
  exec - : > all
done
";

/// Returns a `Desk` (a temporary folder) with a small tree, and with the implementation `./other`,
/// which is a script that runs `code`.
fn desk_with(code: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", MAMFILE);
    desk.write("tree/one.c", "");
    desk.script("other", code);
    desk
}

fn rows_of<'a>(report: &'a Value, implementation: &str) -> Vec<&'a Value> {
    report["results"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["implementation"] == implementation)
        .collect()
}

#[test]
fn times_each_kind_of_work_under_each_implementation() {
    let desk = desk_with(r#"echo "[$*]" >> $desk/calls; exec $real "$@""#);
    let report = desk.json("bench tree --impl ./other --jobs 3,1 --runs 2 -- mamake all", 0);
    for implementation in ["reference", "./other"] {
        let rows = rows_of(&report, implementation);
        let summary: Vec<_> = rows
            .iter()
            .map(|row| {
                format!("{} {} {} {}", row["work"], row["jobs"], row["builds"], row["actions"])
            })
            .collect();
        assert_eq!(
            summary,
            [
                r#""clean" 1 2 3"#,
                r#""clean" 3 2 3"#,
                r#""nothing-to-do" 1 10 0"#,
                r#""one-touched" 1 2 2"#
            ]
        );
        for row in rows {
            let figure = |name: &str| row[name].as_f64().unwrap();
            assert!(
                0.0 < figure("min_seconds")
                    && figure("min_seconds") <= figure("median_seconds")
                    && figure("median_seconds") <= figure("max_seconds")
            );
            assert!(figure("peak_memory_bytes") > 1e5 && figure("ratio") > 0.0);
        }
    }
    assert_eq!(desk.read("calls").matches("[-j3 all]").count(), 2);
    assert_eq!(report["touched"], "one.c");
    assert_eq!(report["usage"]["critical_path"][1]["target"], "all");
    assert!(!desk.path("tree/all").exists());
}

#[test]
fn a_build_that_fails_or_hangs_is_reported_and_not_timed() {
    for (misbehaviour, ending) in [
        ("exit 3", "failed with status 3"),
        ("exit 0", "claimed success"),
        ("exec sleep 1000", "timed out"),
    ] {
        let desk = desk_with(&format!(r#"test "$1" = -j2 && {misbehaviour}; exec $real "$@""#));
        let report = desk.json("bench tree --impl ./other --jobs 1,2 --runs 1 --timeout 3", 1);
        let rows = rows_of(&report, "./other");
        assert!(rows[0]["median_seconds"].is_number());
        assert!(
            rows[1]["failure"].as_str().unwrap().starts_with(ending)
                && rows[1].get("median_seconds").is_none()
        );
    }
}

#[test]
fn the_builds_before_a_failure_keep_their_figures() {
    let desk = desk_with(r#"test "$1" = -j2 && { mkdir $desk/once || exit 3; }; exec $real "$@""#);
    let report = desk.json("bench tree --impl ./other --jobs 2 --runs 2", 1);
    let clean = rows_of(&report, "./other")[0];
    assert_eq!(clean["builds"], 1);
    assert!(clean["failure"].as_str().unwrap().starts_with("failed with status 3"));
}

#[test]
fn a_build_that_another_mamake_runs_is_refused() {
    let desk = desk_with("");
    desk.write("tree/build", format!("exec {}\n", desk.path("real/mamake").display()));
    desk.mamtest("bench tree -- sh build").code(2).stderr(contains("did not run the whole build"));
}

#[test]
fn the_page_has_a_bar_for_each_action_and_no_script() {
    let page = desk_with("").stdout("bench tree --jobs 2 --runs 1 --format html", 0);
    let page = Page::parse(&page);
    assert_eq!(page.attribute_values.iter().filter(|value| value.starts_with("top: ")).count(), 3);
    assert!(page.attribute_values.iter().any(|title| title.starts_with("<script>.o (")));
    assert_eq!(page.count("script"), 0);
}

#[test]
fn predicts_from_the_serial_build_and_says_that_it_does() {
    let desk = desk_with("");
    let report = desk.json("bench tree --jobs 2,1 --runs 1 --slots 3 --html page.html", 0);
    let prediction = &report["prediction"];
    assert_eq!((&prediction["from_jobs"], &prediction["chosen"]["slots"]), (&1.into(), &3.into()));
    let times = prediction["times"].as_array().unwrap();
    assert_eq!(
        times.iter().map(|time| time["slots"].clone()).collect::<Vec<_>>(),
        [1, 2, 4, 8, 16, 64]
    );
    // The actions of the two object files may run in parallel. The predicted build time for two
    // parallel jobs is therefore shorter than for one, however long the actions take.
    assert!(times[1]["seconds"].as_f64() < times[0]["seconds"].as_f64());
    assert!(prediction["halving"].as_array().unwrap().iter().any(|gain| gain["target"] == "all"));
    let page = Page::parse(&desk.read("page.html"));
    assert!(page.text.contains("Predicted gain at 3 slots from halving an action"));
    assert_eq!(page.count("figure"), 1);
}

#[test]
fn two_trees_take_turns_and_their_difference_is_compared_with_the_noise() {
    let desk = desk_with("");
    let log = desk.path("order");
    for tree in ["before", "after"] {
        let mamfile = format!("make out\nexec - echo {tree} >> {}; : > out\ndone\n", log.display());
        desk.write(format!("{tree}/Mamfile"), mamfile);
    }
    let report = desk.json("bench before --against after --jobs 1 --runs 2", 0);
    assert_eq!(desk.read("order"), "before\nafter\nafter\nbefore\n");
    let [first, second] = [0, 1].map(|row| &report["results"][row]);
    assert!(first["tree"] == "before" && first["against"].is_null());
    assert!(second["tree"] == "after" && second["against"]["noise_seconds"].is_f64());
    let text = desk.stdout("bench before --against after --jobs 1 --runs 1", 0);
    assert!(text.contains("reference in after is ") && text.contains("one build cannot tell"));
}

#[test]
fn every_ratio_is_compared_with_the_noise_and_a_round_is_one_sample() {
    let desk = desk_with(r#"exec $real "$@""#);
    let report = desk.json("bench tree --impl ./other --jobs 1 --runs 1", 0);
    assert!(rows_of(&report, "reference").iter().all(|row| row["against_reference"].is_null()));
    for row in rows_of(&report, "./other") {
        let comparison = &row["against_reference"];
        assert!(
            comparison["noise_seconds"].is_null() && comparison["exceeds_noise"] == false,
            "{row}"
        );
    }
    let text = desk.stdout("bench tree --impl ./other --jobs 1 --runs 1 --html page.html", 0);
    assert_eq!(text.matches("too few rounds").count(), 3);
    assert_eq!(desk.read("page.html").matches("too few rounds").count(), 3);
    let text = desk.stdout("bench tree --impl ./other --jobs 1 --runs 2", 0);
    assert_eq!(text.matches(" the noise\n").count(), 3);
}

#[test]
fn every_build_runs_with_the_job_count_that_is_reported() {
    let desk = desk_with(r#"echo "[$*]" >> $desk/calls; exec $real "$@""#);
    for command in ["mamake -j4", "mamake -kj 4", "sh -c 'mamake -j4'"] {
        desk.mamtest(&format!("bench tree --jobs 1 -- {command}")).code(2).stderr(contains("-j4"));
    }
    // This build command ignores the `-j` option that `bench` appends to it. The implementation must
    // still receive that option.
    desk.mamtest("bench tree --impl ./other --jobs 3 --runs 1 -- sh -c 'mamake all'").success();
    assert!(desk.read("calls").starts_with("[-j3 all]\n[all]\n"));
}

#[test]
fn a_script_that_logs_the_output_is_timed() {
    let desk = desk_with(r#"exec $real "$@""#);
    let report =
        desk.json("bench tree --impl ./other --jobs 1 --runs 1 -- sh -c 'mamake > log 2>&1'", 0);
    let actions: Vec<&Value> =
        rows_of(&report, "reference").iter().map(|row| &row["actions"]).collect();
    assert_eq!(actions, [3, 0, 2]);
    assert!(
        rows_of(&report, "./other")
            .iter()
            .all(|row| row["actions"].is_null() && row["ratio"].is_f64())
    );
}

#[test]
fn the_json_has_the_samples_the_command_the_date_the_machine_and_the_action_times() {
    let report = desk_with("").json("bench tree --jobs 1 --runs 2 -- mamake all", 0);
    let clean = &report["results"][0];
    let samples = clean["samples"].as_array().unwrap();
    assert_eq!(samples.iter().map(|sample| &sample["round"]).collect::<Vec<_>>(), [1, 2]);
    assert!(samples.iter().any(|sample| sample["seconds"] == clean["max_seconds"]));
    assert_eq!(report["command"], serde_json::json!(["mamake", "all"]));
    assert!(report["date"].as_str().unwrap().ends_with('Z'));
    assert!(report["machine"]["cores"].as_u64() > Some(0) && report["replay"].is_null());
    let times = &report["action_times"];
    assert_eq!(times["longest"].as_array().unwrap().len(), 3);
    assert_eq!(times["leaves"][0]["seconds"], times["seconds"]);
}
