//! Tests the options with which the reference explains or inspects a build: `--why`, `--what-if`,
//! `--touch`, `--list` and `--graph`. Also tests the reference's manual page, and the hints that it
//! adds to errors on a terminal.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use predicates::prelude::*;
use predicates::str::contains;
use rustix::pty;
use tempfile::TempDir;

const MAMAKE: &str = env!("CARGO_BIN_EXE_mamake");

const MAMFILE: &str = "\
setv MAMAKE_STRICT 5
make all virtual
  make prog
    make a.o
      make a.h
        makp deep.h
      done
      exec - echo built > a.o
    done
    make b.o
      makp b.c
      exec - echo built > b.o
    done
    exec - echo built > prog
  done
done
";

/// A temporary folder with a Mamfile, in which a test runs `mamake`.
struct Tree(TempDir);

impl Tree {
    /// Returns a built tree for `MAMFILE`. All files have the same mtime, except that those in
    /// `changed` are newer.
    fn with_changes(changed: &[&str]) -> Tree {
        let tree = Tree::of(MAMFILE);
        let now = SystemTime::now();
        for name in ["deep.h", "a.h", "b.c", "a.o", "b.o", "prog"] {
            tree.write(name, "old");
            let time_since_write =
                Duration::from_secs(if changed.contains(&name) { 50 } else { 100 });
            File::open(tree.0.path().join(name))
                .unwrap()
                .set_modified(now - time_since_write)
                .unwrap();
        }
        tree
    }

    fn of(mamfile: &str) -> Tree {
        let tree = Tree(TempDir::new().unwrap());
        tree.write("Mamfile", mamfile);
        tree
    }

    fn write(&self, name: &str, content: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn run(&self, arguments: &str) -> Assert {
        Command::new(MAMAKE)
            .env_clear()
            .current_dir(&self.0)
            .args(arguments.split_whitespace())
            .assert()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Runs `mamake` with a pseudo-terminal as its standard error, and returns what it prints there.
    /// The run must exit with status 1.
    fn errors_on_a_terminal(&self) -> String {
        let master = pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY).unwrap();
        pty::grantpt(&master).and_then(|()| pty::unlockpt(&master)).unwrap();
        let name = pty::ptsname(&master, Vec::new()).unwrap();
        let terminal =
            File::options().write(true).open(OsStr::from_bytes(name.as_bytes())).unwrap();
        let status = std::process::Command::new(MAMAKE)
            .env_clear()
            .current_dir(&self.0)
            .stderr(terminal)
            .status();
        assert_eq!(status.unwrap().code(), Some(1));
        let mut shown = Vec::new();
        // Reading from a pseudo-terminal ends with an error instead of end-of-file, so ignore that
        // error.
        let _ = File::from(master).read_to_end(&mut shown);
        String::from_utf8(shown).unwrap().replace('\r', "")
    }
}

#[test]
fn why_names_the_prerequisite_and_the_file_behind_it() {
    let reasons = contains("make a.o\n# why: it is older than deep.h (through a.h)\n")
        .and(contains("make prog\n# why: it is older than a.o\n"));
    Tree::with_changes(&["deep.h"])
        .run("--why")
        .success()
        .stderr(reasons.and(contains("b.o").not()));
    Tree::with_changes(&["a.h", "b.c"])
        .run("--why -j2")
        .success()
        .stderr(contains("older than a.o, b.o\n"));
    Tree::with_changes(&[]).run("--why -F").success().stderr(contains("# why: -F forces it"));
    Tree::of("make a\nexec - : > a\ndone\n")
        .run("--why")
        .success()
        .stderr(contains("# why: it does not exist"));
}

#[test]
fn what_if_prints_the_consequences_and_changes_nothing() {
    let tree = Tree::with_changes(&[]);
    tree.run("--what-if ./b.c").success().stdout("echo built > b.o\necho built > prog\n");
    tree.run("--what-if b.c --what-if deep.h")
        .success()
        .stdout(contains("a.o").and(contains("b.o")));
    tree.run("--what-if a.o").success().stdout("echo built > prog\n");
    tree.write("elsewhere/Mamfile", "makp b.c\n");
    tree.run("--what-if b.c -C elsewhere").code(1).stderr(contains("elsewhere/b.c: not found"));
    tree.run("--what-if typo.c").code(1).stderr(contains("typo.c: not found"));
    tree.run("").success().stderr("");
}

#[test]
fn why_names_the_file_behind_a_virtual_rule_with_an_action() {
    let tree = Tree::with_changes(&["b.c"]);
    tree.write("Mamfile", "make b.o\nmake v virtual\nmakp b.c\nexec - :\ndone\nexec - :\ndone\n");
    for options in ["--why", "--why -n"] {
        tree.run(options).success().stderr(contains("older than b.c (through v)"));
    }
}

#[test]
fn what_if_finds_its_file_through_the_viewpath() {
    let tree = Tree::of("make out\nmakp in\nexec - cp in out\ndone\n");
    tree.write("source/in", "");
    tree.write("out", "");
    let vpath = format!("VPATH={0}:{0}/source", tree.0.path().canonicalize().unwrap().display());
    tree.run(&vpath).success().stderr("");
    tree.run(&format!("--what-if in {vpath}")).success().stdout(contains("/source/./in out"));
    std::os::unix::fs::symlink(".", tree.0.path().join("link")).unwrap();
    let linked = vpath.replacen(':', "/link:", 1);
    tree.run(&format!("--what-if in {linked}")).success().stdout(contains("/source/./in out"));
}

#[test]
fn touch_creates_no_empty_file_in_place_of_a_folder_or_an_exe_file() {
    let tree = Tree::of(
        "make lib\nexec - test -d lib || (/bin/mkdir -p './lib/sub')\ndone\n\
         make lib/deep/a\nexec - echo mkdir > lib/deep/a\ndone\nmake tool\nexec - false\ndone\n",
    );
    tree.write("tool.exe", "program");
    tree.run("--touch").success().stdout("touch lib\ntouch lib/deep/a\ntouch tool\n");
    assert_eq!([tree.read("lib/deep/a"), tree.read("tool")], ["", "program"]);
}

#[test]
fn touch_keeps_going_if_asked_to() {
    let tree = Tree::of("make Mamfile/a\nexec - :\ndone\nmake b\nexec - :\ndone\n");
    tree.run("--touch").code(1).stdout("").stderr(contains("Mamfile: 3: Mamfile/a: cannot touch"));
    tree.run("--touch -k").code(1).stdout("touch b\n");
}

#[test]
fn touch_makes_targets_fresh_without_running_actions() {
    let tree = Tree::with_changes(&["b.c"]);
    tree.run("--touch -n").success().stdout(contains("echo built > b.o"));
    tree.run("--touch").success().stdout("touch b.o\ntouch prog\n");
    tree.run("").success().stderr("");
    assert_eq!(tree.read("prog"), "old");
}

#[test]
fn touch_reaches_the_leaves_of_a_recursive_build() {
    let tree = Tree::of("make all virtual\nexec - %{MAMAKE} -r leaf %{MAMAKEARGS}\ndone\n");
    tree.write("leaf/Mamfile", "make a\nexec - echo ran > a\ndone\n");
    tree.run("--touch").success().stdout("touch a\n");
    assert_eq!(tree.read("leaf/a"), "");
}

#[test]
fn what_if_and_list_never_remove_a_target_and_a_virtual_action_outdates_nothing() {
    let tree =
        Tree::of("make stamp\nmake v virtual\nexec - :\ndone\nmakp in\nexec - mamake -r d\ndone\n");
    ["in", "other", "stamp"].iter().for_each(|name| tree.write(name, "kept"));
    tree.run("--what-if other").success().stderr(contains("make stamp").not());
    // The recursive action runs even in a dry run, and fails because its shell does not exist.
    tree.run("--what-if in SHELL=/no/sh").code(127);
    tree.run("--list -F SHELL=/no/sh").success();
    assert_eq!(tree.read("stamp"), "kept");
}

#[test]
fn list_prints_every_rule_and_runs_none() {
    let tree = Tree::with_changes(&["b.c"]);
    tree.run("--list").success().stderr("").stdout(
        "all (virtual): prog\nprog (generated): a.o b.o\na.o (generated): a.h\na.h (source): deep.h\n\
         deep.h (source):\nb.o (generated): b.c\nb.c (source):\n",
    );
    assert_eq!(tree.read("b.o"), "old");
}

#[test]
fn graph_quotes_names_for_graphviz() {
    let tree = Tree::of("make \"];x\\ virtual\nmakp Mamfile\nprev Mamfile\ndone\n");
    let edge = "\t\"\\\"];x\\\\\" -> \"Mamfile\";\n";
    tree.run("--graph")
        .success()
        .stdout(predicate::str::starts_with("digraph").and(contains(edge).count(1)));
    tree.run("--graph -C .").success().stdout(contains("\tlabel=\".\";\n"));
}

#[test]
fn on_a_terminal_an_error_shows_its_line_and_a_hint() {
    let bad_lines = [
        ("mkae a", "did you mean 'make'?"),
        ("makp a virtaul", "did you mean 'virtual'?"),
        ("makp a implicit", "this is allowed up to strict level 3; use 'dontcare'"),
        ("info mam", "this is allowed up to strict level 0; use 'note'"),
    ];
    for (line, hint) in bad_lines {
        let tree = Tree::of(&format!("setv MAMAKE_STRICT 5\n\t{line}\n"));
        let plain = String::from_utf8(tree.run("").code(1).get_output().stderr.clone()).unwrap();
        assert_eq!(plain.lines().count(), 1);
        assert_eq!(
            tree.errors_on_a_terminal(),
            format!("{plain}     2 | {line}\n  hint: {hint}\n")
        );
    }
}

#[test]
fn graph_shows_the_part_of_one_target() {
    let tree = Tree::of("make a virtual\nmake b virtual\nmakp Mamfile\ndone\ndone\n");
    for options in ["--graph=b", "--graph b"] {
        tree.run(options).success().stdout(contains("\"Mamfile\"").and(contains("\"a\"").not()));
    }
    tree.run("--graph=c").code(1);
}

#[test]
fn a_hint_names_the_other_line() {
    for (lines, hint) in [
        ("prev a\nnote\nmake a virtual\ndone\n", "at line 4"),
        ("make a virtual\ndone\nmake a\ndone\n", "at Mamfile:2"),
        ("loop n 1 2\nmakp Mamfile\ndone\n", "at Mamfile:3"),
    ] {
        let stderr = Tree::of(&format!("setv MAMAKE_STRICT 5\n{lines}")).errors_on_a_terminal();
        assert!(stderr.contains(hint), "{stderr}");
    }
}

#[test]
fn a_hint_locates_each_missing_done_by_the_indentation() {
    // Each word describes one line of a Mamfile. The digit is the depth of indentation, and the letter
    // is the command: `m` for `make`, `l` for `loop`, `e` for `exec` and `d` for `done`.
    let shape = "0m 1m 2e 1d 1l 2m 3m 3d 3e 2d 1d 1m 2m 3e 2d 1d 1e 0d 0m 1e 0d";
    let shape: Vec<_> = shape.split(' ').map(|item| item.split_at(1)).collect();
    for is_named in [false, true] {
        let opener = |done: usize| (0..done).rfind(|&at| shape[at].0 == shape[done].0).unwrap();
        let line = |at: usize| {
            let text = match shape[at].1 {
                "m" => format!("make r{at} virtual"),
                "l" => "loop n 1".to_owned(),
                "e" => "exec - :".to_owned(),
                _ if is_named && shape[opener(at)].1 == "m" => format!("done r{}", opener(at)),
                _ => "done".to_owned(),
            };
            format!("{}{text}\n", "\t".repeat(shape[at].0.parse().unwrap()))
        };
        for removed in (0..shape.len() - 1).filter(|&at| shape[at].1 == "d") {
            let lines: String = (0..shape.len()).filter(|&at| at != removed).map(line).collect();
            let stderr = Tree::of(&format!("setv MAMAKE_STRICT 5\n{lines}")).errors_on_a_terminal();
            let hint = format!(
                "line {} is indented as if the block of line {} ",
                removed + 2,
                opener(removed) + 2
            );
            assert!(stderr.contains(&hint), "{hint}: {stderr}");
        }
    }
}

#[test]
fn the_manual_page_has_every_option_of_the_help() {
    let [help, manual] = ["--help", "--manual"].map(|option| {
        String::from_utf8(Tree::of("").run(option).get_output().stdout.clone()).unwrap()
    });
    let manual = manual.replace("\\-", "-");
    let options: Vec<_> = help
        .lines()
        .filter(|line| line.starts_with("  -"))
        .filter_map(|line| line.split([' ', ',', '[']).nth(2))
        .collect();
    assert!(options.len() > 20);
    for option in options {
        assert!(
            manual
                .lines()
                .any(|line| line.starts_with(".B") && line.split(' ').any(|word| word == option)),
            "{option}"
        );
    }
}
