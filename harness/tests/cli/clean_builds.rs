//! Tests that `races`, `compare` and `bench` notice outputs that are left over from an earlier build,
//! and so never mistake a partial build for a clean one.

use assert_cmd::Command;
use predicates::prelude::*;
use predicates::str::contains;

use crate::support::Desk;

const COMMANDS: [&str; 3] =
    ["races tree", "compare tree --impl reference", "bench tree --runs 2 --jobs 1"];

fn desk() -> Desk {
    let desk = Desk::new();
    desk.write(
        "tree/Mamfile",
        "setv MAMAKE_STRICT 5\nmake prog\nmake %{INSTALLROOT}/gen.h\nexec - echo g > %{@}\ndone\n\
         exec - cp %{<} prog\ndone\n",
    );
    desk.write("outside/other", "");
    desk
}

#[test]
fn an_output_that_is_left_in_the_tree_is_reported() {
    for command in COMMANDS {
        let desk = desk();
        desk.mamtest(command).success().stdout(contains("No action ran").not());
        desk.write("tree/gen.h", "g\n");
        let caveat = "No action ran for 1 target that the build found made already: gen.h.";
        desk.mamtest(command).success().stdout(contains(caveat));
    }
}

#[test]
fn races_names_each_kind_of_leftover() {
    let kinds = [
        ("mkdir gen; echo x > gen/f", "mkdir gen", "already: gen."),
        ("ln -s in gen", "ln -s in gen", "already: gen."),
        ("echo x > gen", "touch -t 200101010000 gen", "hide a race: gen."),
        ("echo x > gen; echo x > second", "echo x > second", "hide a race: second."),
    ];
    for (action, leave, caveat) in kinds {
        let desk = Desk::new();
        let rules =
            format!("make gen\nmakp in\nexec - {action}\ndone\nmake b\nexec - echo > b\ndone\n");
        desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT 5\n{rules}"));
        desk.write("tree/in", "");
        desk.mamtest("races tree --quick").success().stdout(contains("Not all").not());
        Command::new("sh").args(["-c", leave]).current_dir(desk.path("tree")).assert().success();
        desk.mamtest("races tree --quick").success().stdout(contains(caveat));
    }
}

#[test]
fn outputs_outside_the_copy_are_refused() {
    let others = ["compare tree --impl ./other", "bench tree --baseline ./other --impl ./other"];
    for command in COMMANDS.into_iter().chain(others) {
        let desk = desk();
        desk.script("other", "unset MAMAKE_IDLE_LOG; exec $real \"$@\"");
        let root = desk.path("outside");
        let outcome =
            desk.mamtest(&format!("{command} -- mamake 'INSTALLROOT={}'", root.display()));
        outcome.code(2).stderr(contains("products outside the copy"));
    }
}

#[test]
fn a_target_made_earlier_in_the_same_build_is_not_a_leftover() {
    let desk = desk();
    let twice = "races tree -- sh -c 'export INSTALLROOT=$PWD; mamake && mamake'";
    desk.mamtest(twice).success().stdout(contains("No action ran").not());
}
