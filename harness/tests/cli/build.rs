//! Tests `mamtest build`. Also tests behaviour that is shared by all commands that build a source tree:
//! how they copy the tree, and how they detect a build that hangs.

use std::fs;
use std::os::unix::fs::symlink;

use predicates::prelude::*;
use predicates::str::contains;

use crate::support::Desk;

fn desk_with_action(code: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", format!("make all virtual\nexec - {code}\ndone\n"));
    desk
}

#[test]
fn build_refuses_a_folder_that_is_not_a_copy_of_the_tree() {
    let desk = desk_with_action(": > made");
    desk.write("other/Mamfile", "");
    desk.mamtest("build tree out").success();
    for arguments in ["tree tree", "tree other", "tree .", "other out"] {
        desk.mamtest(&format!("build {arguments}")).code(2).stderr(contains("cannot build in"));
    }
    assert!(desk.path("out/made").exists() && !desk.path("tree/made").exists());
}

#[test]
fn the_copy_may_lie_inside_the_tree() {
    let desk = desk_with_action("ls");
    for _ in 0..2 {
        desk.mamtest("build tree tree/out").success().stdout("Mamfile\n");
    }
}

#[test]
fn a_command_that_runs_another_mamake_is_an_error() {
    let desk = desk_with_action(":");
    desk.script("tree/build", "$real");
    desk.mamtest("build tree out -- ./build").code(2).stderr(contains("did not run the whole"));
}

#[test]
fn the_edition_is_chosen_by_the_release_date_of_the_trees_own_mamake() {
    for (line, edition) in [
        (r#"static char id[] = "@(#)$Id: mamake (AT&T Research) 2011-08-31 $";"#, "2024-07"),
        (r#"#define RELEASE_DATE "2024-07-30""#, "2024-07"),
        (r#"#define RELEASE_DATE "2025-01-03""#, "2024-12"),
        (r#"#define RELEASE_DATE "2026-03-01""#, "2026-03"),
        ("no date", ""),
    ] {
        let desk = desk_with_action("echo $MAMAKE_EDITION");
        desk.write("tree/src/cmd/INIT/mamake.c", format!("/* 1990-01-01 */\n{line}\n"));
        desk.mamtest("build tree out").success().stdout(format!("{edition}\n"));
        desk.mamtest("build tree out --edition 2024-12").success().stdout("2024-12\n");
        let chosen = desk.command("build tree out").env("MAMAKE_EDITION", "2026-03").output();
        assert_eq!(chosen.unwrap().stdout, b"2026-03\n");
    }
}

#[test]
fn link_targets_outside_the_tree_are_copied_too() {
    let desk = desk_with_action(
        "cat big/old && echo new > big/new && cat same/new && echo > file && echo > dangling \
         && echo > big/onward/x && echo > null && ./shell -c :",
    );
    for file in ["big/old", "file", "further/x"] {
        desk.write(file, "old\n");
    }
    for (link, target) in [
        ("tree/big", desk.path("big")),
        ("tree/same", "../big".into()),
        ("tree/file", "../file".into()),
        ("tree/dangling", "../absent".into()),
        ("big/onward", "../further".into()),
        ("tree/null", "/dev/null".into()),
        ("tree/shell", "/bin/sh".into()),
    ] {
        symlink(target, desk.path(link)).unwrap();
    }
    desk.mamtest("build tree out").success().stdout("old\nnew\n");
    assert!(!desk.path("big/new").exists() && !desk.path("absent").exists());
    assert_eq!([desk.read("file"), desk.read("further/x")], ["old\n", "old\n"]);
    assert_eq!(fs::read_link(desk.path("out/shell")).unwrap().to_str(), Some("/bin/sh"));
}

#[test]
fn a_link_to_a_folder_that_contains_the_tree_is_refused() {
    let desk = desk_with_action(": > up/litter");
    symlink("..", desk.path("tree/up")).unwrap();
    desk.mamtest("races tree").code(2).stderr(contains("tree/up").and(contains("holds the tree")));
}

#[test]
fn an_implementation_without_trace_headers_is_compared_by_its_outputs() {
    let desk = desk_with_action("echo same > made");
    desk.script("old", "set -x; echo same > made");
    desk.mamtest("compare tree --impl ./old").success().stdout(contains("no trace headers"));
    desk.script("wrong", "set -x; echo other > made");
    desk.mamtest("compare tree --impl ./wrong").code(1);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the CPU times in /proc")]
fn an_idle_implementation_counts_as_hung_but_a_sleeping_action_does_not() {
    let desk = desk_with_action("mamake -f inner");
    desk.write("tree/inner", "make slow virtual\nexec - sleep 21\ndone\n");
    desk.script("stuck", r#"test "$1" = -f && exec sleep 1000; exec $real "$@""#);
    let slow = desk.command("build tree slow").stderr(std::process::Stdio::piped()).spawn();
    let stuck = desk.command("build tree out --impl ./stuck --timeout 300").output().unwrap();
    assert!(String::from_utf8_lossy(&stuck.stderr).contains("hung"), "{stuck:?}");
    assert!(slow.unwrap().wait_with_output().unwrap().status.success());
}

#[test]
fn why_what_if_and_graph_work_through_a_script_that_passes_on_no_options() {
    let desk = Desk::new();
    desk.write("tree/Mamfile", "make all virtual\nexec - mamake -r 'leaf'\ndone\n");
    let rule = |name| format!("make {name}\nmakp {name}.c\nexec - cp {name}.c {name}\ndone\n");
    desk.write("tree/leaf/Mamfile", rule("one") + &rule("two"));
    desk.write("tree/leaf/one.c", "");
    desk.write("tree/leaf/two.c", "");
    desk.write("tree/script", "echo noise; mamake 2>&1\n");
    let build = |options: &str| format!("build tree out {options} -- sh script");
    assert!(desk.stdout(&build("--why"), 0).contains("# why: it does not exist"));
    let due = desk.stdout(&build("--what-if leaf/one.c"), 0);
    assert!(due.contains("cp one.c one") && !due.contains("cp two.c"), "{due}");
    let graph = desk.stdout(&build("--graph two"), 0);
    assert!(
        graph.starts_with("digraph") && graph.contains("two.c") && !graph.contains("one"),
        "{graph}"
    );
    assert_eq!(desk.stdout(&build("--graph"), 0).matches("digraph").count(), 2);
    for wrong in ["--graph absent", "--what-if absent", "--why --impl real/mamake"] {
        desk.mamtest(&build(wrong)).code(2);
    }
}

#[test]
fn a_variable_that_names_the_tree_leads_into_the_copy_for_every_command() {
    let desk = Desk::new();
    desk.write(
        "tree/Mamfile",
        "setv MAMAKE_STRICT 5\nmake made\nexec - : > made; : > $ROOT/one; : > ${FLAGS#-I}/two\ndone\n",
    );
    desk.write("tree/include/header", "");
    let mut commands = vec!["build tree out", "races tree", "compare tree --impl real/mamake"];
    commands.push("bench tree --runs 1");
    if cfg!(target_os = "linux") {
        commands.push("deps tree");
    }
    for arguments in commands {
        let mut command = desk.command(arguments);
        command.env("ROOT", desk.path("tree"));
        command.env("FLAGS", format!("-I{}", desk.path("real/../tree/include").display()));
        let output = command.output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
        assert_eq!(walkdir::WalkDir::new(desk.path("tree")).into_iter().count(), 4, "{arguments}");
    }
    assert!(desk.path("out/one").exists() && desk.path("out/include/two").exists());
}

#[test]
fn temporary_folders_of_mamtest_inside_the_tree_are_not_copied() {
    let desk = desk_with_action("ls scratch");
    fs::create_dir(desk.path("tree/scratch")).unwrap();
    let output = desk.command("build tree out").env("TMPDIR", desk.path("tree/scratch")).output();
    let output = output.unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
}
