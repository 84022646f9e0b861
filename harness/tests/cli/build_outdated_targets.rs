//! Tests that `mamtest build` remakes targets that are out of date although their mtimes do not show
//! it, for example because the text of an action has changed.
//!
//! `build` learns the text of the actions from a *survey*, which is a forced dry run of the reference
//! interpreter. The survey is done by the *relay*, a wrapper program that starts each run of `mamake`.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use predicates::prelude::*;
use predicates::str::contains;

use crate::support::Desk;

/// Returns a rule whose action prints `name`, and writes `text` to the file `name`.
fn rule(name: &str, text: &str) -> String {
    format!("make {name}\nexec - echo {name}; echo {text} > {name}\ndone\n")
}

fn desk_with(mamfile: &str) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT 5\n{mamfile}"));
    desk
}

/// Runs a build that must succeed and print exactly `made`. Most actions here print the name of their
/// target.
fn expect(desk: &Desk, options: &str, made: &str) {
    desk.mamtest(&format!("build tree out {options}")).success().stdout(made.to_owned());
}

fn set_mtime(desk: &Desk, file: &str, seconds: u64) {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    File::open(desk.path(file)).unwrap().set_modified(time).unwrap();
}

#[test]
fn a_variable_of_the_environment_counts_but_the_path_of_the_relay_does_not() {
    let desk = desk_with(&(rule("a", "%{FLAG-}") + &rule("b", "'%{MAMAKE} %{PATH}'")));
    let build = |flag: &str| {
        let output = desk.command("build tree out -- sh -c mamake").env("FLAG", flag).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_eq!([build("1"), build("1"), build("2")], ["a\nb\n", "", "a\n"]);
}

#[test]
fn a_run_that_does_not_select_a_target_leaves_it_alone() {
    let desk = desk_with(&(rule("a", "%{FLAG-}") + "make test virtual\nexec - cat a\ndone\n"));
    expect(&desk, "-- mamake a FLAG=1", "a\n");
    expect(&desk, "-- mamake test", "1\n");
    desk.mamtest("build tree out -- mamake -n a").success();
    expect(&desk, "-- mamake a FLAG=1", "");
}

#[test]
fn runs_that_share_a_mamfile_or_a_target_do_not_outdate_each_other() {
    let desk = desk_with(&(rule("%{KIND}", "%{KIND}") + &rule("shared", "%{KIND}")));
    let both = "-- sh -c 'mamake KIND=debug; mamake KIND=release'";
    expect(&desk, both, "debug\nshared\nrelease\n");
    expect(&desk, both, "");
    expect(&desk, "-- mamake KIND=release", "shared\n");

    desk.write("tree/other", rule("shared", "other"));
    expect(&desk, "-- mamake -f other", "shared\n");
    expect(&desk, "-- mamake KIND=release", "shared\n");
}

#[test]
fn generated_includes_are_followed_through_several_stages() {
    let desk = desk_with(&format!(
        "make one.mam\nmakp conf\nexec - cp conf one.mam\ndone\nprev one.mam\nincl one.mam\n\
         make two.mam\nexec - echo setv TWO %{{ONE}} > two.mam\ndone\nprev two.mam\nincl two.mam\n{}{}",
        rule("a", "%{TWO}"),
        rule("b", "fixed")
    ));
    desk.write("tree/conf", "setv ONE 1\n");
    expect(&desk, "", "a\nb\n");
    for (value, options) in [("2", ""), ("3", "--impl real/mamake")] {
        desk.write("tree/conf", format!("setv ONE {value}\n"));
        expect(&desk, options, "a\n");
        assert_eq!(desk.read("out/a").trim(), value);
    }
}

#[test]
fn a_stale_generated_include_outdates_nothing_before_it_is_remade() {
    let include =
        "make gen.mam\nmakp conf\nexec - cp conf gen.mam\ndone\nprev gen.mam\nincl gen.mam\n";
    let desk = desk_with(&(rule("a", "%{V-none}") + include));
    desk.write("tree/conf", "setv V old\n");
    expect(&desk, "", "a\n");
    desk.write("tree/conf", "");
    desk.write(
        "tree/Mamfile",
        format!("setv MAMAKE_STRICT 5\n{include}{}", rule("a", "%{V-none}")),
    );
    expect(&desk, "", "");
}

#[test]
fn a_build_that_fails_because_of_an_outdated_target_is_started_again() {
    let desk = desk_with(&format!(
        "make gen.mam\nmakp conf\nexec - cp conf gen.mam\ndone\nprev gen.mam\nincl gen.mam\n{}\
         make check virtual\nprev a\nexec - grep -q %{{V}} a\ndone\n",
        rule("a", "%{V}")
    ));
    desk.write("tree/conf", "setv V old\n");
    expect(&desk, "", "a\n");
    desk.write("tree/conf", "setv V new\n");
    desk.mamtest("build tree out").success().stdout("a\n").stderr(contains("building again"));
}

#[test]
fn a_target_that_another_action_only_touches_is_still_outdated() {
    let desk = desk_with(&format!(
        "make gen.mam\nmakp conf\nexec - cp conf gen.mam\ndone\nprev gen.mam\nincl gen.mam\n{}\
         make strip virtual\nprev a\nexec - touch a\ndone\n",
        rule("a", "%{V}")
    ));
    for value in ["old", "new"] {
        desk.write("tree/conf", format!("setv V {value}\n"));
        expect(&desk, "", "a\n");
    }
}

#[test]
fn a_remade_target_with_the_mtime_of_its_source_outdates_its_dependent() {
    let mamfile = |source: &str| {
        format!("make b\nmake a\nexec - cp -p {source} a\ndone\nexec - cp a b\ndone\n")
    };
    let desk = desk_with(&mamfile("one"));
    for name in ["one", "two"] {
        desk.write(format!("tree/{name}"), name);
        set_mtime(&desk, &format!("tree/{name}"), 1000);
    }
    expect(&desk, "", "");
    desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT 5\n{}", mamfile("two")));
    expect(&desk, "", "");
    assert_eq!(desk.read("out/b"), "two");
}

#[test]
fn a_source_that_is_removed_together_with_its_rule_outdates_its_dependent() {
    let desk = desk_with(
        "setv D .\nmake all\nloop F %{D@ls *.c}\nmakp %{F}\ndone\nexec - set +f; cat *.c > all\ndone\n",
    );
    desk.write("tree/one.c", "1");
    desk.write("tree/two.c", "2");
    expect(&desk, "", "");
    fs::remove_file(desk.path("tree/two.c")).unwrap();
    expect(&desk, "", "");
    assert_eq!(desk.read("out/all"), "1");
}

#[test]
fn an_old_output_is_not_mistaken_for_a_source() {
    let user = "make b\nprev a\nexec - cat a > b || echo none > b\ndone\n";
    let desk = desk_with(&(rule("a", "made") + user));
    expect(&desk, "", "a\n");
    desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT 5\nmakp a dontcare\n{user}"));
    expect(&desk, "", "");
    assert_eq!(desk.read("out/b"), "none\n");
}

#[test]
fn an_outdated_folder_is_remade_with_the_files_that_other_actions_put_in_it() {
    let mamfile = |name: &str| {
        format!(
            "setv MAMAKE_STRICT 5\nmake doc ignore\nexec - mkdir doc; : > doc/{name}\ndone\n\
             make log\nprev doc\nexec - echo log; : > doc/side; : > log\ndone\n{}",
            rule("other", "")
        )
    };
    let desk = Desk::new();
    desk.write("tree/Mamfile", mamfile("one"));
    expect(&desk, "", "log\nother\n");
    desk.write("tree/Mamfile", mamfile("two"));
    expect(&desk, "", "log\n");
    let exists = ["one", "two", "side"].map(|name| desk.path("out/doc").join(name).exists());
    assert_eq!(exists, [false, true, true]);
}

#[test]
fn an_outdated_folder_that_other_mamfiles_fill_makes_a_fresh_copy() {
    let top = |mode: &str| {
        format!(
            "make bin\nexec - mkdir -m {mode} bin\ndone\nmake all virtual\nexec - mamake -f leaf\ndone\n"
        )
    };
    let desk = desk_with(&top("755"));
    desk.write("tree/leaf", rule("bin/tool", ""));
    expect(&desk, "", "bin/tool\n");
    desk.write("tree/Mamfile", top("700"));
    desk.mamtest("build tree out")
        .success()
        .stdout("bin/tool\n")
        .stderr(contains("other Mamfiles fill it"));
}

#[test]
fn a_run_that_cannot_be_surveyed_makes_a_fresh_copy_after_a_change() {
    let desk = desk_with(&rule("a", "1"));
    let build = "build tree out -- sh -c 'mamake -f - < Mamfile'";
    desk.mamtest(build).success().stdout("a\n").stderr(contains("a dry run cannot determine"));
    desk.mamtest(build).success().stdout("");
    desk.write("tree/Mamfile", rule("a", "2"));
    desk.mamtest(build).success().stdout("a\n").stderr(contains("cannot trust 1 file"));
}

#[test]
fn a_dry_run_that_ends_with_an_error_is_not_trusted() {
    let temporary_include = "make write virtual\nexec - echo note > gone\ndone\nincl gone\n\
                            make remove virtual\nexec - rm gone\ndone\n";
    let desk = desk_with(&format!("{temporary_include}{}", rule("a", "%{TEXT}")));
    let build = |text: &str| desk.mamtest(&format!("build tree out -- mamake TEXT={text}"));
    build("old").success().stderr(contains("a dry run cannot determine").and(contains("gone")));
    build("new").success();
    assert_eq!(desk.read("out/a"), "new\n");
}

#[test]
fn a_changed_mamfile_whose_run_is_not_started_makes_a_fresh_copy() {
    let desk = desk_with("make sub/a\nexec - mamake -C sub\ndone\n");
    for text in ["old", "new"] {
        desk.write("tree/sub/Mamfile", rule("a", text));
        expect(&desk, "", "a\n");
        expect(&desk, "", "");
    }
}

#[test]
fn an_output_in_the_tree_is_made_again_exactly_if_a_fresh_copy_would_do_so() {
    let mamfile = |text: &str| {
        format!("make parser\nmakp grammar\nexec - echo parser; echo {text} > parser\ndone\n")
    };
    let desk = desk_with(&mamfile("same"));
    let commit = |grammar: u64, parser: u64| {
        for (name, time) in [("tree/grammar", grammar), ("tree/parser", parser)] {
            desk.write(name, "same\n");
            set_mtime(&desk, name, time);
        }
    };
    commit(10, 20);
    expect(&desk, "", "");
    commit(30, 40);
    expect(&desk, "", "");
    commit(60, 50);
    expect(&desk, "", "parser\n");
    expect(&desk, "", "");
    desk.write("tree/Mamfile", mamfile("other"));
    expect(&desk, "", "parser\n");
    set_mtime(&desk, "tree/grammar", 45);
    expect(&desk, "", "");
    assert_eq!(desk.read("out/parser"), "same\n");
}

#[test]
fn what_the_user_writes_in_the_copy_or_beside_it_is_never_lost() {
    let desk = Desk::new();
    for round in 0..4 {
        desk.write("tree/Mamfile", rule("a", &round.to_string()));
        expect(&desk, "", "a\n");
        match round {
            0 => desk.write("out/a", "first of mine"),
            2 => desk.write("out/.mamtest-aside/products/a", "second of mine"),
            _ => desk.write("out/saved/a", "third of mine"),
        }
    }
    let kept = [".mamtest-aside/edits/a", ".mamtest-aside/products/a", "saved/a"];
    let kept = kept.map(|name| desk.read(&format!("out/{name}")));
    assert_eq!(kept, ["first of mine", "second of mine", "third of mine"]);
}

/// Returns a `Desk` (a temporary folder) whose Mamfile builds an archive with two members, `one` and
/// `two`. The archive's action appends each member that is newer than the archive. The action of `two`
/// interrupts the build if the file `stop` exists.
fn desk_with_archive() -> Desk {
    let desk = desk_with(
        "make archive\nmake one\nmakp source\nexec - echo one; cp source one\ndone\n\
         make two\nprev source\nexec - echo half > two; test ! -e ../stop || { kill 0; sleep 60; }\n\
         exec - echo two; cp source two\ndone\n\
         exec - touch archive; for member in %{?}; do echo $member $(cat $member) >> archive; done\ndone\n",
    );
    desk.write("tree/source", "old");
    desk
}

#[test]
fn a_resumed_build_adds_every_member_to_an_archive_in_every_edition() {
    for (options, resumed) in [
        ("--edition 2024-12", "two\n"),
        ("--edition 2026-03 --impl real/mamake", "two\n"),
        ("--edition 2024-12 --impl real/mamake", "one\ntwo\n"),
    ] {
        let desk = desk_with_archive();
        expect(&desk, options, "one\ntwo\n");
        desk.write("tree/source", "new");
        desk.write("stop", "");
        desk.mamtest(&format!("build tree out {options}")).code(1).stdout("one\n");
        fs::remove_file(desk.path("stop")).unwrap();
        expect(&desk, options, resumed);
        assert!(desk.read("out/archive").ends_with("one new\ntwo new\n"), "{options}");
    }
}

#[test]
fn a_tree_from_between_two_editions_gets_the_clauses_of_its_date() {
    let untouched = "make a\nexec - test -e a || : > a\ndone\n";
    let no_target = "make a\nexec - :\ndone\n";
    for (mamfile, date, status) in [
        (untouched, "2025-04-02", 0),
        (untouched, "2025-05-28", 1),
        (no_target, "2024-08-03", 0),
        (no_target, "2024-08-07", 1),
    ] {
        let desk = desk_with(mamfile);
        desk.write("tree/src/cmd/INIT/mamake.c", format!("#define RELEASE_DATE \"{date}\"\n"));
        desk.mamtest("build tree out -- sh -c 'mamake && mamake -F'").code(status);
    }
}

#[test]
fn warnings_about_obsolete_syntax_do_not_bury_the_output() {
    let desk = Desk::new();
    let rules: String = (0..50)
        .map(|number| format!("make r{number} virtual\ndone r{number} generated\n"))
        .collect();
    desk.write("tree/Mamfile", format!("setv MAMAKE_STRICT\n{rules}"));
    let few = contains("warning:").count(6).and(contains("further warnings"));
    desk.mamtest("build tree out").success().stderr(few);
    desk.write("tree/src/cmd/INIT/mamake.c", "#define RELEASE_DATE \"2023-04-16\"\n");
    desk.mamtest("build tree out").success().stderr(contains("warning").not());
}

#[test]
fn a_signal_for_one_run_reaches_the_implementation() {
    let desk = desk_with("make a\nexec - : > a; sleep 60\ndone\n");
    let command = "mamake & until test -e a; do sleep 0.05; done; kill $!; wait $!; test ! -e a";
    desk.mamtest(&format!("build tree out --timeout 30 -- sh -c '{command}'")).success();
}
