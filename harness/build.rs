//! The build script of `mamtest`.

use std::env;

fn main() {
    // Cargo does not know that `include_dir!` reads these folders, and would miss a new file.
    println!("cargo::rerun-if-changed=cases");
    println!("cargo::rerun-if-changed=harness/profiles");

    // The tests start `mamtest` many thousands of times, mostly as the reference interpreter or as a
    // helper process. A debug build has tens of thousands of relocations. If the program is
    // position-independent, the loader must apply them at each start. Linking the program at a fixed
    // address nearly halves the cost of a start.
    let variable = |name: &str| env::var(name).unwrap_or_default();
    let is_dynamic_linux = variable("CARGO_CFG_TARGET_OS") == "linux"
        && !variable("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if is_dynamic_linux && variable("PROFILE") == "debug" {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
