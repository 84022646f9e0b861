//! What differs on other systems, tried here with stand-ins.

use std::fs;
use std::os::unix::fs::symlink;

use predicates::str::contains;

use crate::support::{Desk, GREETING};

/// A unit test finds the long paths that a case spells out. This one finds those that its shell code
/// or its references put together, in the folders that it leaves and in the arguments that it gives.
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
    // A case about the program's own name fails behind a script, which does not matter here.
    desk.mamtest(&format!("run {options} --cases cases")).stdout(contains(" passed"));
    assert_eq!(desk.read("long-paths"), "");

    // The spy does see a long path.
    desk.write("long/one.case", format!("run -C {}\n-- Mamfile --\n", "./".repeat(501)));
    desk.mamtest(&format!("run {options} --cases long")).success();
    assert_ne!(desk.read("long-paths"), "");
}

#[test]
fn the_lock_of_an_editor_is_no_case() {
    let desk = Desk::with_case(GREETING);
    symlink("someone@somewhere.1:2", desk.path("cases/.#one.case")).unwrap();
    desk.mamtest("run --cases cases").success();
    symlink("nowhere", desk.path("cases/two.case")).unwrap();
    desk.mamtest("run --cases cases").code(2);
}
