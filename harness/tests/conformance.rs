//! Each case as a test of its own: the reference must pass it at every level of every edition.

use std::path::Path;

use assert_cmd::Command;

fn reference_passes(case: &Path) -> datatest_stable::Result<()> {
    let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest"));
    let output = mamtest
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .args(["run", "--edition", "all", "--timeout", "60", "--cases"])
        .arg(case)
        .output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    assert!(report.contains("1 passed, 0 failed"), "{report}");
    Ok(())
}

datatest_stable::harness! {
    { test = reference_passes, root = "cases", pattern = r"\.case$" },
}
