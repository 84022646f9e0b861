//! Tests `--baseline` in `mamtest fuzz` and `mamtest compare`. The baseline is a second implementation
//! to compare with. A bug that both implementations have is accepted, and a new bug is reported.

use std::process::Command;

use predicates::prelude::*;
use predicates::str::contains;

use crate::support::Desk;

/// Returns a `Desk` (a temporary folder) with three scripts that wrap the reference interpreter. Each
/// simulates a bug by adding text to the reference's command line, such as the option `-F`. `./old` and
/// `./same` add `old_bug`, and `./new` adds both `old_bug` and `new_bug`.
fn desk_with(old_bug: &str, new_bug: &str) -> Desk {
    let desk = Desk::new();
    desk.script("old", &format!("exec $real {old_bug} \"$@\""));
    desk.script("same", &format!("exec $real {old_bug} \"$@\""));
    desk.script("new", &format!("exec $real {old_bug} {new_bug} \"$@\""));
    desk
}

#[test]
fn fuzz_with_a_baseline_uses_mutants_and_avoids_no_deviation() {
    let desk = desk_with("-F", "-G");
    let fuzz = "fuzz --count 70 --max-shrinks 0";
    desk.mamtest(&format!("{fuzz} --impl ./same --fail-fast")).code(1);
    let report =
        desk.json(&format!("{fuzz} --impl ./same --baseline ./old --profile ksh-2024-12"), 0);
    assert_eq!(report["features"]["mutant"], 20);
    assert_eq!(report["avoided"], serde_json::json!({}));
    desk.script("new", "exec $real -F -k \"$@\"");
    desk.mamtest(&format!("{fuzz} --impl ./new --baseline ./old --fail-fast")).code(1);
}

#[test]
fn a_baseline_that_crashes_or_is_nondeterministic_is_an_error() {
    for code in ["kill -KILL $$", "echo $$"] {
        let desk = desk_with("", "");
        desk.script("old", code);
        let outcome = desk.mamtest("fuzz --count 6 --impl ./same --baseline ./old");
        outcome.code(2).stderr(contains("too little to compare with"));
    }
}

#[test]
fn fuzz_tries_a_new_level_that_the_baseline_has_too() {
    let desk = desk_with("", "");
    desk.write("p.toml", "format = 2\nmax-level = 6\n");
    let report = desk.json("fuzz --count 30 --impl ./same --baseline ./old --profile p.toml", 0);
    assert!(report["features"]["level 6"].as_u64() > Some(0));
}

#[test]
fn parallel_fuzz_avoids_each_deviation_of_its_profile() {
    let desk = Desk::new();
    let report = desk.json("fuzz --parallel --profile ksh-2026-03 --count 60", 0);
    for deviation in ["virtual-unlink", "newer-by-prev", "job-limit", "top-level-job"] {
        assert!(report["avoided"][deviation].as_u64() > Some(0), "{deviation}");
    }
}

/// A Mamfile in which the options `-G` and `-S` change the text of the actions, but not their outputs.
/// The text of the action of `varying` is different in every run.
const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
make one
  exec - : %{-debug-symbols+-g}; : > one
done
make varying
  exec - : %{@@echo $$}; : > varying
done
make two notrace
  exec - echo $$ | cat | cat | cat | cat > /dev/null
  exec - : %{-strip-symbols+-s}; : > two
done
";

#[test]
fn compare_detects_changed_action_text_in_real_and_in_dry_runs() {
    let desk = desk_with("-G", "-S");
    desk.write("tree/Mamfile", MAMFILE);
    for command in ["", "-- mamake -n", "--any-order -- mamake -j2", "-- sh -c 'mamake -kn 2>&1'"] {
        let compare = |options: &str| desk.mamtest(&format!("compare tree {options} {command}"));
        compare("--impl ./same").code(1).stdout(contains(": -g"));
        compare("--impl ./same --baseline ./old").code(0);
        compare("--impl ./new --baseline ./old")
            .code(1)
            .stdout(contains(": -s").and(contains(": -g").not()));
    }
}

#[test]
fn compare_detects_reordered_lines_and_changes_in_lines_that_look_like_comments() {
    let desk = Desk::new();
    desk.write(
        "tree/Mamfile",
        "make a\nexec - : first\nexec - : second\nexec - # three\nexec - : > a\ndone\n",
    );
    for edit in ["s/first/x/; s/second/first/; s/: x/: second/", "s/three/four/"] {
        desk.script("new", &format!("sed '{edit}' Mamfile > $desk/M; cp Mamfile $desk/O; cp $desk/M Mamfile; $real \"$@\"; cp $desk/O Mamfile"));
        for command in ["", "-- mamake -n"] {
            let outcome = desk.mamtest(&format!("compare tree --impl ./new {command}"));
            outcome.code(1).stdout(contains("The text of actions differs"));
        }
    }
}

#[test]
fn a_dry_run_that_prints_nothing_differs() {
    let desk = desk_with("", ">/dev/null");
    desk.write("tree/Mamfile", MAMFILE);
    desk.mamtest("compare tree --impl ./new -- mamake -n").code(1);
}

#[test]
fn compare_runs_each_action_with_its_own_shell() {
    let desk = desk_with("", "");
    desk.script("shell", "echo \"$SHELL\" >> $desk/seen; exec /bin/sh \"$@\"");
    let shell = desk.path("shell").display().to_string();
    desk.write(
        "tree/Mamfile",
        format!("setv SHELL {shell}\nmake a\nexec - test %{{SHELL}} = {shell} && : > a\ndone\n"),
    );
    let mut compare = desk.command("compare tree --impl ./same");
    assert!(compare.env("SHELL", &shell).output().unwrap().status.success());
    assert!(compare.env_remove("SHELL").output().unwrap().status.success());
    // If `SHELL` is unset and `/bin/sh` is bash, the shell sets that variable itself. Find out which
    // value it chooses.
    let mut unset = Command::new("/bin/sh");
    let unset = unset.args(["-c", "echo \"$SHELL\""]).env_remove("SHELL").output().unwrap();
    let unset = String::from_utf8(unset.stdout).unwrap();
    assert_eq!(desk.read("seen"), format!("{shell}\n{shell}\n{unset}{unset}"));
}

#[test]
fn compare_accepts_a_postlude_only_against_the_reference() {
    let desk = desk_with("", "");
    desk.write("tree/Mamfile", "make a\nexec - : > a\ndone\nmake b\nexec - cp a b\ndone\n");
    desk.script("postlude", "exec \"$INNER\" -c \"$2\nexit\" \"$3\"");
    desk.script("new", "INNER=$SHELL SHELL=$desk/postlude exec $real \"$@\"");
    desk.mamtest("compare tree --impl ./new").code(0).stdout(contains("pass for a postlude"));
    desk.mamtest("compare tree --impl ./new --baseline ./old").code(1);
}

#[test]
fn compare_says_when_it_could_not_see_the_text_of_actions() {
    let desk = desk_with("", "");
    desk.write("tree/Mamfile", "make a notrace\nexec - : > a\ndone\n");
    desk.mamtest("compare tree --impl ./same").code(0).stdout(contains("could not be seen"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_replay_accepts_only_the_differences_that_the_baseline_has() {
    let desk = desk_with("-G", "-S");
    let one_action = "make a\nexec - : %{-debug-symbols+-g} %{-strip-symbols+-s}; : > a\ndone\n";
    desk.write("tree/Mamfile", one_action);
    let compare = |options: &str| desk.mamtest(&format!("compare tree --replay rec {options}"));
    compare("--impl ./same").code(1);
    compare("--impl ./same --baseline ./old").code(0).stdout(contains("Under the baseline too"));
    compare("--impl ./new --baseline ./old").code(1).stdout(contains("another text"));
}
