//! `mamtest` as its users meet it.

mod list_show_export_record;
mod run_bad_implementations;
mod run_bad_input;
mod baseline_option;
mod build;
mod bundle_support;
mod bundle;
mod bundle_generated;
mod clean_builds;
mod compare;
#[cfg(target_os = "linux")]
mod deps;
#[cfg(target_os = "linux")]
mod deps_large;
#[cfg(target_os = "linux")]
mod deps_support;
mod doc_examples;
mod run_expectations;
mod fuzz;
mod run_instrumented;
mod run_new_levels;
mod build_outdated_folders;
mod build_outdated_targets;
mod html_support;
mod run_pins;
mod portability;
mod run_profiles;
mod races;
mod races_generated;
mod build_again;
#[cfg(target_os = "linux")]
mod bench_replay;
#[cfg(target_os = "linux")]
mod compare_replay;
#[cfg(target_os = "linux")]
mod compare_replay_generated;
#[cfg(target_os = "linux")]
mod compare_replay_recording;
mod run_reports;
mod output_files;
#[allow(dead_code, reason = "shared with the property tests")]
#[path = "../properties/seeds.rs"]
mod seeds;
mod run_selection;
mod support;
mod threads;
mod bench;
mod run_update_profile;
mod run_working_loop;
mod bench_workloads;

#[cfg(not(target_os = "linux"))]
#[test]
#[ignore = "deps and the recording of a build need Linux"]
fn deps_and_replay() {
    panic!("these tests exist only on Linux");
}
