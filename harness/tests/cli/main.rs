//! Tests of `mamtest` through its command line. Most modules are named after the command that they
//! test, and those whose names end in `support` hold helpers.

mod baseline_option;
mod bench;
#[cfg(target_os = "linux")]
mod bench_replay;
mod bench_workloads;
mod build;
mod build_again;
mod build_edited_mamfiles;
mod build_outdated_folders;
mod build_outdated_targets;
mod bundle;
mod bundle_generated;
mod bundle_support;
mod clean_builds;
mod compare;
#[cfg(target_os = "linux")]
mod compare_replay;
#[cfg(target_os = "linux")]
mod compare_replay_generated;
#[cfg(target_os = "linux")]
mod compare_replay_recording;
#[cfg(target_os = "linux")]
mod deps;
#[cfg(target_os = "linux")]
mod deps_large;
#[cfg(target_os = "linux")]
mod deps_support;
mod doc_examples;
mod environment;
mod fuzz;
mod html_support;
mod list_show_export_record;
mod mamake_interrupted;
mod output_files;
mod portability;
mod races;
mod races_generated;
mod run_bad_implementations;
mod run_bad_input;
mod run_expectations;
mod run_instrumented;
mod run_new_levels;
mod run_pins;
mod run_profiles;
mod run_reports;
mod run_selection;
mod run_update_profile;
mod run_working_loop;
#[path = "../properties/seeds.rs"]
mod seeds;
mod support;

#[cfg(not(target_os = "linux"))]
#[test]
#[ignore = "deps and the recording of a build need Linux"]
fn deps_and_replay() {
    panic!("these tests exist only on Linux");
}
