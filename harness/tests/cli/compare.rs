//! Tests `mamtest compare` with real builds of small trees.

use predicates::prelude::*;
use predicates::str::contains;

use crate::support::Desk;

const MAMFILE: &str = "\
make fresh
  exec - : > fresh
done
make where
  exec - pwd > where; echo $$ > pid
done
make word
  exec - echo %{WORD-same} > word
done
";

/// Returns a `Desk` (a temporary folder) with a small tree, and with the implementation `./other`,
/// which is a script that runs `code`.
fn desk_with(code: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", MAMFILE);
    desk.write("tree/fresh", "");
    desk.script("other", code);
    desk
}

#[test]
fn equal_builds_agree_although_their_files_hold_paths_and_process_ids() {
    let desk = desk_with(r#"exec $real "$@""#);
    let report = desk.json("compare tree --impl ./other", 0);
    assert_eq!(report["unstable_files"], serde_json::json!(["pid"]));
    assert_eq!(report["builds"][1]["actions"], 2);
    assert!(!desk.path("tree/word").exists());
}

#[test]
fn shows_the_first_differing_action() {
    let outcome = desk_with(r#"exec $real -F "$@""#).mamtest("compare tree --impl ./other");
    outcome.code(1).stdout(contains(
        "number 1:\n      reference: where (Mamfile)\n      ./other: fresh (Mamfile)",
    ));
}

#[test]
fn in_any_order_the_mamfile_of_a_header_does_not_count() {
    let desk = desk_with("exec $real -f ./Mamfile");
    desk.mamtest("compare tree --impl ./other").code(1).stdout(contains("where (./Mamfile)"));
    desk.mamtest("compare tree --impl ./other --any-order").code(0);
}

#[test]
fn shows_the_differing_files() {
    let outcome =
        desk_with(r#": > extra; exec $real WORD=changed"#).mamtest("compare tree --impl ./other");
    outcome.code(1).stdout(contains("- same").and(contains("+ changed")).and(contains("extra")));
}

#[test]
fn a_file_that_differs_in_every_build_must_still_exist() {
    assert_eq!(
        desk_with("$real && rm pid").json("compare tree --impl ./other", 1)["files"][0],
        "pid"
    );
}

#[test]
fn a_tree_that_runs_no_action_or_times_out_is_an_error() {
    for (mamfile, cause) in
        [("", "neither build ran an action"), ("make a\nexec - sleep 1000\ndone\n", "timed out")]
    {
        let desk = desk_with("exec $real");
        desk.write("tree/Mamfile", mamfile);
        let limit = if mamfile.is_empty() { 60.0 } else { 0.2 };
        desk.mamtest(&format!("compare tree --impl ./other --timeout {limit}"))
            .code(2)
            .stderr(contains(cause));
    }
}

#[test]
fn a_failure_or_a_hang_is_a_difference() {
    desk_with("$real; exit 3")
        .mamtest("compare tree --impl ./other")
        .code(1)
        .stdout(contains("failed with status 3"));
    desk_with("exec sleep 1000")
        .mamtest("compare tree --impl ./other --timeout 3")
        .code(1)
        .stdout(contains("timed out"));
}

#[test]
fn a_tree_with_its_own_mamake_is_still_built_by_the_implementation() {
    let desk = desk_with(r#"echo "$*" >> $desk/calls; exec $real "$@""#);
    desk.write("tree/leaf/Mamfile", "make a\nexec - : > a\ndone\n");
    desk.program(
        "tree/build",
        "MAMAKE=/tree/own/mamake; export MAMAKE; $MAMAKE_DEBUG_PREFIX $MAMAKE -r leaf\n",
    );
    assert_eq!(
        desk.json("compare tree --impl ./other -- ./build", 0)["builds"][1]["invocations"],
        2
    );
    assert_eq!(desk.read("calls"), "-r leaf\n-C leaf\n");
}

#[test]
fn links_and_variables_that_point_into_the_tree_point_into_the_copy() {
    let desk = desk_with(r#"exec $real "$@""#);
    let tree = desk.path("tree").canonicalize().unwrap();
    desk.write(
        "tree/Mamfile",
        "make a virtual\nexec - : > link/one && : > around/three && : > $INSTALLROOT/two\ndone\n",
    );
    std::os::unix::fs::symlink(&tree, tree.join("link")).unwrap();
    std::os::unix::fs::symlink("../tree", tree.join("around")).unwrap();
    assert!(
        desk.command("compare tree --impl ./other")
            .env("INSTALLROOT", &tree)
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(!tree.join("one").exists() && !tree.join("two").exists());
}
