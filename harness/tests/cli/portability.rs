//! Tests that the suite copes with conditions that occur on other systems, by simulating them: a low
//! limit on the length of paths, and an editor's lock files among the cases.

use std::fs;
use std::os::unix::fs::symlink;

use predicates::str::contains;

use crate::support::{Desk, GREETING};

/// A case that uses a very long path must declare that it needs the system feature `long-paths`. A unit
/// test checks this for the paths that are written literally in a case. This test checks the paths that
/// a case builds at run time. It runs the cases through a wrapper, `spy`. The wrapper logs each long
/// path that it finds in its arguments or in the case's folders.
#[test]
fn a_case_that_makes_a_long_path_declares_that_need() {
    let desk = Desk::new();
    desk.script(
        "spy",
        r#"{ printf '%s\n' "$@"; find "${INSTALLROOT%/install}"/; } 2>/dev/null |
            awk '/\// && length > 1000' >> $desk/long-paths
        exec $real "$@""#,
    );
    let cases = walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/cases"));
    for entry in cases.into_iter().flatten().filter(|entry| entry.file_type().is_file()) {
        let source = String::from_utf8_lossy(&fs::read(entry.path()).unwrap()).into_owned();
        let makes_folders = source.contains("mkdir") || source.contains("cd ");
        let makes_long_text = ["{{repeat", "printf %0", "printf '%0", "while ", "until ", "for "];
        let is_suspect = makes_folders && makes_long_text.iter().any(|sign| source.contains(sign));
        if is_suspect && !source.contains("long-paths") {
            let name = entry.path().strip_prefix(env!("CARGO_MANIFEST_DIR")).unwrap();
            desk.write(name, fs::read(entry.path()).unwrap());
        }
    }
    let options = "--impl ./spy --edition all --timeout 60 --quiet";
    // The exit status is not checked. One case tests the implementation's own program name, and that
    // case fails when the implementation is a wrapper script.
    desk.mamtest(&format!("run {options} --cases cases")).stdout(contains(" passed"));
    assert_eq!(desk.read("long-paths"), "");

    // Check that the wrapper really detects a long path.
    desk.write("long/one.case", format!("run -C {}\n-- Mamfile --\n", "./".repeat(501)));
    desk.mamtest(&format!("run {options} --cases long")).success();
    assert_ne!(desk.read("long-paths"), "");
}

#[test]
fn an_editors_lock_file_is_not_read_as_a_case() {
    let desk = Desk::with_case(GREETING);
    symlink("someone@somewhere.1:2", desk.path("cases/.#one.case")).unwrap();
    desk.mamtest("run --cases cases").success();
    symlink("nowhere", desk.path("cases/two.case")).unwrap();
    desk.mamtest("run --cases cases").code(2);
}
