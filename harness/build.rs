//! Cargo does not see that `include_dir!` reads these folders, and would miss a new file.

fn main() {
    println!("cargo::rerun-if-changed=cases");
    println!("cargo::rerun-if-changed=harness/profiles");
}
