//! `mamtest` as its users meet it.

mod authoring;
mod bad_implementations;
mod bad_input;
mod baselines;
mod building;
mod bundle_support;
mod bundles;
mod bundles_generated;
mod clean_builds;
mod comparing;
#[cfg(target_os = "linux")]
mod deps;
#[cfg(target_os = "linux")]
mod deps_large;
#[cfg(target_os = "linux")]
mod deps_support;
mod examples;
mod expectations;
mod fuzzing;
mod instrumented;
mod new_levels;
mod outdated_folders;
mod outdated_targets;
mod page;
mod pins;
mod portability;
mod profiles;
mod races;
mod races_generated;
mod rebuilding;
#[cfg(target_os = "linux")]
mod replay_bench;
#[cfg(target_os = "linux")]
mod replay_compare;
#[cfg(target_os = "linux")]
mod replay_generated;
#[cfg(target_os = "linux")]
mod replay_recording;
mod reports;
mod saving;
#[allow(dead_code, reason = "shared with the property tests")]
#[path = "../properties/seeds.rs"]
mod seeds;
mod selection;
mod support;
mod timing;
mod updating;
mod working_loop;
mod workloads;

#[cfg(not(target_os = "linux"))]
#[test]
#[ignore = "deps and the recording of a build need Linux"]
fn deps_and_replay() {
    panic!("these tests exist only on Linux");
}
