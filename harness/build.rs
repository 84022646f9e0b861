//! The build script of `mamtest`.

use std::env;

fn main() {
    // Cargo does not know that `include_dir!` reads these folders, and would miss a new file.
    println!("cargo::rerun-if-changed=cases");
    println!("cargo::rerun-if-changed=harness/profiles");

    // The tests start `mamtest` about 100,000 times, mostly as the reference or as a helper. A debug
    // build has some 90,000 relocations, which the loader must apply at each start if the program is
    // position-independent. That more than doubles the cost of a start, so link it at a fixed address.
    let variable = |name: &str| env::var(name).unwrap_or_default();
    let is_dynamic_linux = variable("CARGO_CFG_TARGET_OS") == "linux"
        && !variable("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if is_dynamic_linux && variable("PROFILE") == "debug" {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
