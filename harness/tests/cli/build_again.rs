//! Tests repeated runs of `mamtest build` in the same folder: which actions run again, which files are
//! kept, how an interrupted build is resumed, and what the command reports.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use assert_cmd::Command;
use predicates::prelude::*;
use predicates::str::contains;

use crate::support::{Desk, MAMTEST};

const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
loop N one two
  make %{N}.o
    makp %{N}.c
    exec - echo %{@}; cp %{<} %{@}
  done
done
make other
  exec - echo %{@}; echo first > %{@}
done
";
/// The standard output of a build that runs every action of `MAMFILE`.
const ALL: &str = "one.o\ntwo.o\nother\n";

fn desk() -> Desk {
    let desk = Desk::new();
    for (name, content) in
        [("Mamfile", MAMFILE), ("one.c", "1"), ("two.c", "2"), ("doc/README", "")]
    {
        desk.write(format!("tree/{name}"), content);
    }
    desk
}

/// Returns a `Desk` (a temporary folder) whose tree has already been built in the folder `out`.
fn built() -> Desk {
    let desk = desk();
    desk.mamtest("build tree out").success().stdout(ALL);
    desk
}

/// Returns a test folder whose Mamfile is `MAMFILE` plus a rule named `last` with the action `code`.
fn desk_with_action(code: &str) -> Desk {
    let desk = desk();
    desk.write("tree/Mamfile", format!("{MAMFILE}make last\nexec - {code}\ndone\n"));
    desk
}

#[test]
fn only_what_a_change_touches_is_made_again() {
    let desk = built();
    let expect = |made: &'static str| drop(desk.mamtest("build tree out").success().stdout(made));
    expect("");
    desk.write("tree/one.c", "edited");
    File::open(desk.path("tree/one.c")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    expect("one.o\n");
    fs::hard_link(desk.path("tree/two.c"), desk.path("elsewhere")).unwrap();
    symlink("an editor's lock", desk.path("tree/.#two.c")).unwrap();
    desk.write("out/doc/mine", "");
    fs::remove_dir_all(desk.path("tree/doc")).unwrap();
    expect("");
    assert!(!desk.path("out/doc/README").exists() && desk.path("out/doc/mine").exists());

    let mamfile = MAMFILE.replace("  ", "\t").replace("done\n", "done\nnote of no weight\n");
    desk.write("tree/Mamfile", &mamfile);
    expect("");
    let mamfile = mamfile.replace("first", "second");
    desk.write("tree/Mamfile", &mamfile);
    expect("other\n");
    desk.write("tree/Mamfile", mamfile.replace("one two", "one"));
    fs::remove_file(desk.path("tree/two.c")).unwrap();
    expect("");
    assert!(desk.path("out/two.o").exists() && !desk.path("out/two.c").exists());
}

#[test]
fn removing_a_source_from_a_listing_or_a_viewpath_outdates_its_dependents() {
    let desk = desk();
    let listed =
        "setv D .\nmake all\nloop F %{D@ls *.c}\nmakp %{F}\ndone\nexec - cat %{^} > all\ndone\n";
    desk.write("tree/Mamfile", listed);
    desk.mamtest("build tree out").success();
    fs::remove_file(desk.path("tree/two.c")).unwrap();
    desk.mamtest("build tree out").success();
    assert_eq!(desk.read("out/all"), "1");

    desk.write("views/below/in", "below");
    desk.write("views/in", "above");
    desk.write("views/Mamfile", "make all\nmakp in\nexec - cat in > all\ndone\n");
    let build = "build views out2 -- mamake VPATH=.:below";
    desk.mamtest(build).success();
    fs::remove_file(desk.path("views/in")).unwrap();
    desk.mamtest(build).success();
    assert_eq!(desk.read("out2/all"), "below");
}

#[test]
fn with_another_implementation_a_changed_source_gets_an_mtime_in_a_later_second() {
    let desk = built();
    let second =
        |file: &str| std::os::unix::fs::MetadataExt::mtime(&desk.path(file).metadata().unwrap());
    let made = second("out/one.o");
    desk.write("tree/one.c", "edited");
    desk.mamtest("build tree out --impl real/mamake").success().stdout("one.o\n");
    assert!(second("out/one.c") > made);
}

#[test]
fn an_output_with_a_future_mtime_is_remade_after_a_change() {
    let desk = desk();
    desk.write("tree/Mamfile", MAMFILE.replace("cp ", "cp -p "));
    let later = SystemTime::now() + Duration::from_secs(3600);
    File::open(desk.path("tree/one.c")).unwrap().set_modified(later).unwrap();
    desk.mamtest("build tree out").success();
    desk.write("tree/one.c", "edited");
    desk.mamtest("build tree out").success();
    assert_eq!(desk.read("out/one.o"), "edited");
}

#[test]
fn an_edit_in_the_copy_is_moved_aside_and_a_source_only_in_the_copy_is_reported() {
    let desk = built();
    for (edit, aside) in [("mine", "one.c"), ("mine again", "one.c~1")] {
        desk.write("out/one.c", edit);
        let aside = format!("out/.mamtest-aside/edits/{aside}");
        desk.mamtest("build tree out").success().stdout("one.o\n").stderr(contains(&aside));
        assert_eq!([desk.read(&aside), desk.read("out/one.o")], [edit, "1"]);
    }
    desk.write("tree/Mamfile", format!("{MAMFILE}makp local.h\n"));
    desk.write("out/local.h", "");
    desk.mamtest("build tree out").stderr(contains("only in the copy").and(contains("local.h")));
}

#[test]
fn updating_the_copy_does_not_follow_a_link_that_a_build_has_made() {
    let desk = desk_with_action("rm -r doc; ln -s ../precious doc; : > last");
    desk.write("precious/README", "precious");
    desk.mamtest("build tree out").success();
    fs::rename(desk.path("tree/doc/README"), desk.path("tree/doc/new")).unwrap();
    desk.mamtest("build tree out").success();
    assert!(desk.read("precious/README") == "precious" && !desk.path("precious/new").exists());
    assert!(desk.path("out/doc/new").exists());
}

#[test]
fn an_interrupted_update_of_the_copy_is_finished_by_the_next_build() {
    let desk = built();
    let long = "x".repeat(100_000);
    desk.write("tree/two.c", &long);
    desk.write("tree/new", "");
    for limit in ["trap '' XFSZ; ulimit -f 64", "ulimit -f 64"] {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit -c 0; {limit}; \"$0\" build tree out"), MAMTEST]);
        shell
            .current_dir(desk.path(""))
            .env("TMPDIR", desk.path("real"))
            .assert()
            .failure()
            .stdout("");
    }
    fs::remove_file(desk.path("tree/new")).unwrap();
    desk.mamtest("build tree out").success();
    assert!(desk.read("out/two.o") == long && !desk.path("out/new").exists());
}

#[test]
fn a_copy_of_format_1_keeps_its_outputs_and_the_users_files() {
    let desk = built();
    let tree = desk.path("tree").canonicalize().unwrap();
    desk.write("out/.mamtest-copy", format!("format 1\n{}\n", tree.display()));
    desk.write("out/mine", "mine");
    desk.write("tree/two.c", "older");
    File::open(desk.path("tree/two.c")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    desk.mamtest("build tree out").success().stdout("two.o\n").stderr(contains("format 1"));
    desk.mamtest("build tree out").success().stdout("").stderr(contains("format 1").not());
    assert_eq!([desk.read("out/mine"), desk.read("out/two.o")], ["mine", "older"]);
    desk.write("tree/Mamfile", format!("shim - : new\n{MAMFILE}"));
    desk.mamtest("build tree out").success().stdout(ALL).stderr(contains("warning").not());
}

#[test]
fn a_copy_without_a_ledger_trusts_its_outputs_until_a_mamfile_changes() {
    let desk = built();
    let drop_ledger = || {
        let marker = desk.read("out/.mamtest-copy");
        let (header, json) = marker.trim_end().rsplit_once('\n').unwrap();
        let ledger = json.find(",\"ledger\":").unwrap();
        desk.write("out/.mamtest-copy", format!("{header}\n{}}}\n", &json[..ledger]));
    };
    drop_ledger();
    desk.write("tree/one.c", "edited");
    desk.mamtest("build tree out").success().stdout("one.o\n");
    desk.write("tree/Mamfile", MAMFILE.replace("first", "second"));
    desk.mamtest("build tree out").success().stdout("other\n");
    drop_ledger();
    desk.write("tree/Mamfile", MAMFILE.replace("first", "third"));
    desk.mamtest("build tree out").success().stdout(ALL);
}

#[test]
fn a_marker_that_cannot_be_read_is_an_error() {
    let desk = built();
    let marker = desk.read("out/.mamtest-copy");
    desk.write("out/.mamtest-copy", &marker[..marker.len() - 9]);
    desk.mamtest("build tree out").code(2).stderr(contains(".mamtest-copy: line 3 is damaged"));
    desk.write("out/.mamtest-copy", marker.replace("format 2", "format 9"));
    desk.mamtest("build tree out").code(2).stderr(contains(".mamtest-copy: line 1"));
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "its file system takes only UTF-8")]
fn a_removed_source_with_an_unusual_name_is_removed_from_the_copy() {
    use std::os::unix::ffi::OsStrExt;
    let desk = desk();
    let names =
        [&b"caf\xe9"[..], b"back\\xe9slash", b"new\nline \"\t"].map(std::ffi::OsStr::from_bytes);
    names.iter().for_each(|name| fs::write(desk.path("tree").join(name), "").unwrap());
    desk.mamtest("build tree out").success();
    names.iter().for_each(|name| fs::remove_file(desk.path("tree").join(name)).unwrap());
    desk.mamtest("build tree out").success();
    assert!(names.iter().all(|name| !desk.path("out").join(name).exists()));
}

#[test]
fn a_build_folder_is_never_copied_as_part_of_a_tree() {
    let desk = desk();
    symlink("../out", desk.path("tree/handy")).unwrap();
    for out in ["out", "tree/a", "tree/b", "tree/a", "out"] {
        desk.mamtest(&format!("build tree {out}")).success();
    }
    let all = walkdir::WalkDir::new(desk.path("")).into_iter().flatten();
    assert_eq!(all.filter(|entry| entry.file_name() == "Mamfile").count(), 4);
    desk.mamtest("build out again").code(2).stderr(contains("no source"));
}

#[test]
fn a_second_build_waits_for_the_first() {
    let desk = desk_with_action(
        "$SECOND 2> ../said & until grep -q waiting ../said; do sleep 0.05; done; kill $!; wait; : > last",
    );
    let second = format!("{MAMTEST} build ../tree .");
    let first = desk.command("build tree out --timeout 60").env("SECOND", second).output().unwrap();
    assert!(first.status.success() && first.stdout == ALL.as_bytes(), "{first:?}");
}

/// Returns a test folder whose Mamfile has an extra rule, `last`. Its action runs the shell code `start`,
/// waits until the file `go` exists, and then prints `whole`. The tests use `start` to write half of the
/// target.
fn desk_with_slow_action(start: &str) -> Desk {
    desk_with_action(&format!(
        "{start}; until test -e ../go; do echo; sleep 0.05; done; echo whole"
    ))
}

#[test]
fn the_implementation_cleans_up_after_a_timeout_or_a_closed_pipe() {
    for is_read in [true, false] {
        let desk = desk_with_slow_action("trap 'echo > ../cleaned; exit 1' TERM; echo half > last");
        let mut build =
            desk.command(if is_read { "build tree out --timeout 2" } else { "build tree out" });
        let mut build = build.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        while !is_read && !desk.path("out/last").exists() {
            std::thread::sleep(Duration::from_millis(10));
        }
        if !is_read {
            // Close the reading end of the pipe, as `| head` would.
            drop(build.stdout.take());
        }
        assert_eq!(build.wait().unwrap().code(), Some(if is_read { 1 } else { 2 }));
        assert!(desk.path("cleaned").exists() && !desk.path("out/last").exists());
        desk.write("go", "");
        desk.mamtest("build tree out").success().stdout("whole\n");
    }
}

#[test]
fn a_half_made_folder_is_not_trusted() {
    let desk = desk_with_slow_action("mkdir last; : > last/half; test -e ../go || kill $PPID");
    desk.mamtest("build tree out").code(1).stderr(contains("cannot trust 1 file"));
    desk.write("go", "");
    desk.mamtest("build tree out").success().stdout("whole\n");
}

#[test]
fn what_an_implementation_leaves_half_made_is_not_trusted() {
    for ending in [
        "echo 'mamake: *** exit code 1 making one.o' >&2; exit 1",
        "kill -s SEGV $$",
        "trap '' TERM; sleep 100",
    ] {
        let desk = desk();
        desk.script("careless", &format!("ulimit -c 0; echo half > one.o; {ending}"));
        desk.mamtest("build tree out --impl ./careless --timeout 2")
            .code(1)
            .stderr(contains("cannot trust"));
        desk.mamtest("build tree out").success().stdout(ALL);
    }
}

#[test]
fn a_command_that_does_not_wait_for_mamake_has_not_succeeded() {
    let desk = desk_with_slow_action("echo half > last");
    let command = "mamake & until test -e last; do sleep 0.05; done";
    desk.mamtest(&format!("build tree out -- sh -c '{command}'"))
        .code(1)
        .stderr(contains("still running"));
    assert!(!desk.path("out/last").exists());
}

#[test]
fn a_command_without_mamake_may_use_what_has_been_built() {
    let desk = desk();
    let install = "build tree out -- cp one.c ../installed";
    desk.mamtest(install).code(2).stderr(contains("did not run the whole build"));
    desk.mamtest("build tree out").success();
    desk.mamtest(install).success().stderr(contains("warning").not());
    desk.write("tree/two.c", "edited");
    desk.mamtest(install).success().stderr(contains("may be out of date"));
    desk.mamtest("build tree out -- ../real/mamake -F")
        .code(2)
        .stderr(contains("did not run the whole"));
}

#[test]
fn the_build_runs_in_a_new_session_without_a_terminal() {
    let desk = desk_with_action(
        "exec > last; cut -d ' ' -f 5,6 /proc/$$/stat 2> /dev/null || ps -o pgid= -o sid= -p $$",
    );
    desk.mamtest("build tree out").success();
    let ids = desk.read("out/last");
    let (group, session) = ids.trim().split_once(' ').unwrap();
    assert_eq!(group, session.trim());
}
