//! The long options that are the reference's own, and so have no conformance case.

use std::fs;

use assert_cmd::Command;
use predicates::prelude::*;
use predicates::str::contains;
use tempfile::TempDir;

const MAMAKE: &str = env!("CARGO_BIN_EXE_mamake");

fn mamake(folder: &TempDir) -> Command {
    let mut command = Command::new(MAMAKE);
    command.env_clear().env("PATH", "/usr/bin:/bin").current_dir(folder);
    command
}

/// A leaf that shows whether it runs at edition 2026-03.
fn tree() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("leaf")).unwrap();
    fs::write(
        folder.path().join("leaf/Mamfile"),
        "make all virtual\nexec - printenv POSIXLY_CORRECT || echo no\ndone\n",
    )
    .unwrap();
    folder
}

#[test]
fn help_and_version_go_to_standard_output() {
    mamake(&tree()).arg("--help").assert().success().stdout(contains("Examples:")).stderr("");
    mamake(&tree()).arg("--version").assert().success().stdout(contains(env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_edition_reaches_recursive_runs() {
    let tree = tree();
    mamake(&tree).args(["-r", "leaf"]).assert().success().stdout("no\n");
    mamake(&tree).args(["--edition", "2026-03", "-r", "leaf"]).assert().success().stdout("y\n");
    let mut overridden = mamake(&tree);
    overridden
        .env("MAMAKE_EDITION", "2026-03")
        .args(["--edition=2024-07", "-r", "leaf"])
        .assert()
        .stdout("no\n");
}

#[test]
fn an_unknown_edition_is_a_misuse() {
    mamake(&tree())
        .args(["--edition", "1999"])
        .assert()
        .code(2)
        .stderr(contains("1999").and(contains("2024-12")));
}

#[test]
fn in_place_of_takes_over_a_tree_that_names_another_program() {
    let tree = tree();
    let mut command = mamake(&tree);
    command.env("MAMAKE", "/no/such/mamake").args(["-r", "leaf"]).assert().code(127);
    command
        .env("MAMAKE_DEBUG_PREFIX", format!("{MAMAKE} --in-place-of"))
        .assert()
        .success()
        .stdout("no\n");
}
