//! Tests long options that only the reference has, such as `--edition`, `--trace` and `--schedule`.
//! They are not part of the language, so no conformance case covers them.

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

/// Returns a tree with one leaf, which is a subfolder with a Mamfile. The leaf's action prints `y` at
/// edition 2026-03, which exports `POSIXLY_CORRECT`. It prints `no` at the other editions.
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
fn an_unknown_edition_is_a_usage_error() {
    mamake(&tree())
        .args(["--edition", "1999"])
        .assert()
        .code(2)
        .stderr(contains("1999").and(contains("2024-12")));
}

#[test]
fn in_place_of_takes_over_a_tree_that_names_another_program() {
    let tree = tree();
    // `MAMAKE_DEBUG_PREFIX` is split at blanks, and the path of this checkout may contain one. The
    // test therefore starts the program through a symbolic link with a plain name.
    std::os::unix::fs::symlink(MAMAKE, tree.path().join("ours")).unwrap();
    let mut command = mamake(&tree);
    command.env("MAMAKE", "/no/such/mamake").args(["-r", "leaf"]).assert().code(127);
    command.env("MAMAKE_DEBUG_PREFIX", "./ours --in-place-of").assert().success().stdout("no\n");
}

#[test]
fn a_trace_is_json_and_covers_recursive_runs() {
    let tree = tree();
    fs::write(
        tree.path().join("Mamfile"),
        "make \"top\\ virtual\nexec - %{MAMAKE} -r leaf\ndone\n",
    )
    .unwrap();
    mamake(&tree).args(["--trace", "trace.json"]).assert().success();
    let events: Vec<serde_json::Value> =
        serde_json::from_slice(&fs::read(tree.path().join("trace.json")).unwrap()).unwrap();
    let actions: Vec<_> = events
        .iter()
        .filter(|event| event["cat"] == "action")
        .map(|event| &event["name"])
        .collect();
    assert_eq!(actions, ["all", "\"top\\"]);
    assert!(
        events
            .iter()
            .all(|event| event["ph"] == "X" && event["ts"].is_u64() && event["dur"].is_u64())
    );
}

#[test]
fn a_relative_trace_variable_names_one_file_for_all_runs() {
    let tree = tree();
    mamake(&tree).env("MAMAKE_TRACE", "trace.json").args(["-r", "leaf"]).assert().success();
    let trace = fs::read_to_string(tree.path().join("trace.json")).unwrap();
    assert!(trace.contains(r#""cat":"action""#) && !tree.path().join("leaf/trace.json").exists());
}

#[test]
fn a_trace_gives_the_line_that_started_the_compiler_probe() {
    let tree = tree();
    let mamfile = "setv INSTALLROOT .\nmake bin/mamprobe\n\
                   exec - mkdir -p bin lib/probe/C/mam; echo ': > $1' > bin/mamprobe; chmod +x bin/*\n\
                   done\nsetv CC /bin/sh\n";
    fs::write(tree.path().join("Mamfile"), mamfile).unwrap();
    mamake(&tree).args(["--trace", "trace.json"]).assert().success();
    let events: Vec<serde_json::Value> =
        serde_json::from_slice(&fs::read(tree.path().join("trace.json")).unwrap()).unwrap();
    let probe = events.iter().find(|event| event["name"] == "the compiler probe").unwrap();
    assert_eq!(probe["args"]["line"], 5);
}

#[test]
fn the_late_schedule_delays_each_action_until_it_is_needed() {
    let tree = tree();
    let rule = |name: &str, line: &str| {
        format!("make {name} dontcare\n{line}\nexec - echo {name}\ndone\n")
    };
    let rules = [rule("a", ""), rule("b", ""), rule("c", "prev b"), rule("d", "")].concat();
    fs::write(tree.path().join("Mamfile"), format!("setv MAMAKE_STRICT 5\n{rules}")).unwrap();
    mamake(&tree).args(["--schedule", "late"]).assert().success().stdout("b\nd\nc\na\n");
    mamake(&tree)
        .args(["--schedule", "late", "MAMAKE_STRICT=4"])
        .assert()
        .success()
        .stdout("a\nb\nc\nd\n");
    mamake(&tree)
        .args(["--schedule", "soon"])
        .assert()
        .code(1)
        .stderr(contains("soon: unknown schedule"));
}

/// The probe runs `mamprobe` to examine the C compiler. Here the first build copies `mamprobe` into the
/// working directory, and the second build must not probe again. This cannot be a conformance case,
/// because the original mamake's result depends on timing: it skips the second probe only if the copy
/// is made within the same second as the first probe.
#[test]
fn at_2024_07_a_new_mamprobe_in_the_working_directory_does_not_repeat_the_probe() {
    let tree = TempDir::new().unwrap();
    fs::write(tree.path().join("script"), "echo probing; echo note > $1\n").unwrap();
    let install = "mkdir -p bin lib/probe/C/mam; cp script bin/mamprobe; chmod +x bin/mamprobe";
    Command::new("sh").args(["-c", install]).current_dir(&tree).assert().success();
    let mamfile = "setv CC /bin/cc\nmake mamprobe\nexec - sleep 0.02; cp bin/mamprobe .\ndone\n";
    fs::write(tree.path().join("Mamfile"), mamfile).unwrap();
    for printed in ["probing\n", ""] {
        let path = format!(".:{}/bin:/usr/bin:/bin", tree.path().display());
        let mut command = mamake(&tree);
        command.env("PATH", path).env("INSTALLROOT", tree.path());
        command.args(["--edition", "2024-07"]).assert().success().stdout(printed);
    }
}
