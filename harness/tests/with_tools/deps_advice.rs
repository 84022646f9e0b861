//! Tests the edits that `mamtest deps` suggests for Mamfiles: their exact text, and that `deps` has no
//! findings after they are applied.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use assert_cmd::Command;
use predicates::str::contains;
use proptest::prelude::*;

use crate::deps_support::{findings, tree};
use crate::seeds::seeded;
use crate::support::Desk;

/// Runs `deps --patch` and applies the patch with git. Checks that the edits in the JSON report give
/// the same Mamfiles as the patch. Returns the texts of the edits, ordered from the top of a Mamfile to
/// the bottom.
pub fn apply_patch(desk: &Desk) -> Vec<String> {
    let report = desk.json("deps tree --patch fix.diff", 1);
    let edits = report["edits"].as_array().unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let advice = findings.flat_map(|finding| finding["advice"].as_array().unwrap());
    assert_eq!(
        BTreeSet::from_iter(advice.map(|edit| edit.to_string())),
        edits.iter().map(|edit| edit.to_string()).collect()
    );
    let mut edited_mamfiles = BTreeMap::new();
    for edit in edits {
        let name = format!("tree/{}", edit["mamfile"].as_str().unwrap());
        let read = |name: &String| Vec::from_iter(desk.read(name).lines().map(str::to_owned));
        let line = edit["line"].as_u64().unwrap() as usize;
        let text = edit["text"].as_str().unwrap().lines().map(str::to_owned);
        edited_mamfiles
            .entry(name)
            .or_insert_with_key(read)
            .splice(line - usize::from(edit["replaces"] == true)..line, text);
    }
    let mut git = Command::new("git");
    git.current_dir(desk.path("tree"))
        .args(["apply", "--allow-empty", "../fix.diff"])
        .assert()
        .success();
    for (name, lines) in edited_mamfiles {
        assert_eq!(Vec::from_iter(desk.read(&name).lines()), lines);
    }
    edits.iter().rev().map(|edit| edit["text"].as_str().unwrap().to_owned()).collect()
}

/// Applies the patch of `deps`, and checks that no findings remain. Returns the texts of the edits,
/// with each `note` line shortened to the word `note`.
fn fix_all_findings(desk: &Desk) -> Vec<String> {
    let edits = apply_patch(desk);
    assert_eq!(findings(desk, ""), [""; 0], "{}", desk.read("tree/Mamfile"));
    let without_comments = |edit: &String| {
        let lines = edit.lines().map(|line| if line.starts_with("note ") { "note" } else { line });
        Vec::from_iter(lines).join("\n")
    };
    edits.iter().map(without_comments).collect()
}

fn one_edit_in_a_shared_header_fixes_all_its_readers() {
    let user = |name| format!("make {name} / prev a.h / exec - cat a.h gen > {name} / done");
    let users = ["x", "y", "z"].map(user).join(" / ");
    let desk =
        tree(5, &format!("make gen / makp b.h / exec - cp b.h gen / done / makp a.h / {users}"));
    let report = desk.mamtest("deps tree").stdout(contains("Replace line 7 of Mamfile by this:"));
    report.stdout(contains("b.h: 4 actions instead of 1"));
    assert_eq!(fix_all_findings(&desk), ["make a.h\nprev gen\ndone"]);
}

fn an_edit_has_the_style_of_its_file_and_goes_to_what_includes_the_header() {
    let desk = Desk::new();
    let lines = "\u{feff}setv MAMAKE_STRICT 5|make x|  makp x.c|  exec - cat %{^} x.h > x|done x";
    desk.write("tree/a b/Mamfile", lines.replace('|', "\r\n"));
    desk.write("tree/Mamfile", "make all virtual\nexec - mamake -C 'a b'\ndone\n");
    desk.write("tree/a b/x.c", "#include <x.h>\n");
    desk.write("tree/a b/x.h", "");
    fix_all_findings(&desk);
    let fixed = lines.replace("makp x.c", "make x.c|    makp x.h|  done x.c");
    assert_eq!(desk.read("tree/a b/Mamfile"), fixed.replace('|', "\r\n"));
}

fn a_library_is_named_by_bind() {
    let library = "make libx.a / exec - : > libx.a / done";
    assert_eq!(
        fix_all_findings(&tree(5, &format!("{library} / make x / exec - cat libx.a > x / done"))),
        ["bind -lx"]
    );
}

fn a_folder_and_an_included_file_are_awaited_but_their_mtimes_are_ignored() {
    let folder = "make d / exec - mkdir d / done / make d/x / exec - : > d/x / done";
    assert_eq!(
        fix_all_findings(&tree(5, folder)),
        ["note\nmake d/x.wait virtual ignore\nprev d\ndone"]
    );
    let include = "make rules / exec - echo note > rules / done / incl ./rules";
    assert_eq!(
        fix_all_findings(&tree(5, include)),
        ["note\nmake rules.done virtual ignore\nprev rules\ndone"]
    );
}

fn a_finding_that_cannot_be_fixed_safely_is_reported_with_the_reason() {
    let other = "make other / exec - cat b.h > other / done";
    for (lines, reason) in [
        ("make x / exec - cat 'my notes' > x / done", "cannot spell"),
        (
            "make log / exec - : > log / done / make x virtual / prev log / done / make y / exec - cat log > y / done / make z virtual / prev y / exec - sleep 0.1; echo >> log / done",
            "due with nothing changed",
        ),
        (
            "make x / make rules / exec - echo note > rules / done / incl ./rules / exec - echo %{^} > x / done",
            "action of x would change",
        ),
        ("make x / exec - cat future > x / done", "x would be due"),
        (
            "make rules virtual / exec - printf 'make x\\nexec - cat a.h > x\\ndone\\n' > rules / done / incl ./rules",
            "can be edited",
        ),
    ] {
        let desk = tree(5, &format!("{lines} / {other}"));
        desk.write("tree/my notes", "");
        let later = std::time::SystemTime::now() + std::time::Duration::from_secs(9999);
        fs::File::create(desk.path("tree/future")).unwrap().set_modified(later).unwrap();
        desk.mamtest("deps tree").code(1).stdout(contains(reason));
        assert_eq!(apply_patch(&desk), ["makp b.h"], "{lines}");
    }
}

fn a_source_of_several_rules_is_declared_once() {
    let desk =
        tree(5, "make x / exec - cat a.h > x / done / make y / exec - cat b.h a.h > y / done");
    assert_eq!(fix_all_findings(&desk).concat().matches("makp a.h").count(), 1);
}

fn a_source_that_a_later_line_declares_gets_a_second_name() {
    assert_eq!(
        fix_all_findings(&tree(5, "make x / exec - cat a.h > x / done / makp a.h")),
        ["note\nmakp ./a.h"]
    );
}

fn advice_in_a_loop_is_correct_for_every_iteration() {
    let rule = |code| format!("loop n a b / make %{{n}}.o / exec - {code} > %{{@}} / done / done");
    assert_eq!(fix_all_findings(&tree(5, &rule("cat %{n}.h"))), ["makp %{n}.h"]);
    assert_eq!(fix_all_findings(&tree(5, &rule("cat tool"))), ["makp tool", "prev tool"]);
    assert_eq!(
        fix_all_findings(&tree(5, &rule("cat %{n?b?a.o?} /dev/null"))),
        ["make nothing-to-add virtual\ndone", "note\nprev %{n?b?a.o?nothing-to-add?}"]
    );
}

fn advice_in_nested_loops_uses_the_variable_that_determines_the_file() {
    let rule = |code| {
        format!(
            "loop n a b / loop m 1 2 / make %{{n}}-%{{m}} / exec - {code} > %{{@}} / done / done / done"
        )
    };
    assert_eq!(
        fix_all_findings(&tree(5, &rule("cat %{n}.h"))),
        ["makp a.h\nmakp b.h", "prev %{n}.h"]
    );
    let edits = fix_all_findings(&tree(5, &rule("cat %{@?b-1?tool?} /dev/null")));
    assert_eq!(edits[1], "note\nprev %{@?b-1?tool?nothing-to-add?}");
}

fn advice_for_an_old_tree_does_not_use_makp() {
    let desk = tree(0, "make x / exec - cat a.h > x / done x");
    assert!(desk.stdout("deps tree --edition 2024-07", 1).contains("make a.h\n      done a.h\n"));
}

fn a_corpus_project_has_no_findings_and_each_removed_header_is_found() {
    let desk = Desk::new();
    for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/rpn")).unwrap() {
        let file = file.unwrap();
        desk.write(Path::new("tree").join(file.file_name()), fs::read(file.path()).unwrap());
    }
    assert_eq!(findings(&desk, "--unused"), [""; 0]);
    let mamfile = desk.read("tree/Mamfile");
    let lines: Vec<_> = mamfile.lines().collect();
    let headers: Vec<_> = (0..lines.len())
        .filter(|&at| lines[at].trim().starts_with("prev ") && lines[at].ends_with(".h"))
        .collect();
    assert!(!headers.is_empty());
    for at in headers {
        desk.write("tree/Mamfile", [&lines[..at], &lines[at + 1..]].concat().join("\n"));
        let header = lines[at].split_whitespace().nth(1).unwrap();
        assert!(
            fix_all_findings(&desk).iter().any(|text| text.contains(header)),
            "line {}",
            at + 1
        );
    }
}

/// Generates a dependency graph. For each rule, it lists the indices of the earlier rules whose files
/// that rule reads. A rule that reads nothing is a source.
fn graphs() -> impl Strategy<Value = Vec<BTreeSet<usize>>> {
    let picks = prop::collection::vec(any::<prop::sample::Index>(), 0..4);
    prop::collection::vec(picks, 3..9).prop_map(|rules| {
        let reads = rules.iter().enumerate().map(|(rule, picks)| {
            picks.iter().filter(|_| rule > 0).map(|pick| pick.index(rule)).collect()
        });
        reads.collect()
    })
}

fn leads_to(graph: &[BTreeSet<usize>], from: usize, to: usize) -> bool {
    graph[from].iter().any(|&next| next == to || leads_to(graph, next, to))
}

proptest! {
    #![proptest_config(seeded(40))]

    fn a_removed_prev_is_reported_if_it_is_needed_and_the_advice_fixes_it(
        reads in graphs(), pick: prop::sample::Index, level in 4..=5u8,
    ) {
        let edges: Vec<_> = reads.iter().enumerate().flat_map(|(rule, all)| all.iter().map(move |&read| (rule, read))).collect();
        prop_assume!(!edges.is_empty());
        let (reader, undeclared) = *pick.get(&edges);
        let mut declared = reads.clone();
        declared[reader].remove(&undeclared);
        let rules = reads.iter().enumerate().map(|(rule, all)| {
            let prevs: String = declared[rule].iter().map(|read| format!("prev f{read} / ")).collect();
            let files: String = all.iter().map(|read| format!(" f{read}")).collect();
            if all.is_empty() { format!("makp f{rule}") } else { format!("make f{rule} / {prevs}exec - cat{files} > f{rule} / done") }
        });
        let desk = tree(level, &rules.collect::<Vec<_>>().join(" / "));
        (0..reads.len()).filter(|&rule| reads[rule].is_empty()).for_each(|rule| desk.write(format!("tree/f{rule}"), ""));
        let found = findings(&desk, "");
        if leads_to(&declared, reader, undeclared) {
            prop_assert!(found.is_empty(), "{found:?}");
        } else {
            let named = format!(" f{reader} f{undeclared}");
            prop_assert!(found.iter().any(|line| line.ends_with(&named)), "{found:?}");
            fix_all_findings(&desk);
        }
    }
}

fn advice_in_a_shared_include_is_correct_for_each_leaf() {
    let desk = tree(5, "exec - mamake -r 'one two'");
    desk.write("tree/common", "make %{N}.out\nexec - cat %{N}.in %{MORE-} > %{@}\ndone\n");
    for (leaf, more) in [("one", "setv MORE own\nmakp own\n"), ("two", "")] {
        desk.write(
            format!("tree/{leaf}/Mamfile"),
            format!("setv N {leaf}\n{more}incl ../common\n"),
        );
        desk.write(format!("tree/{leaf}/{leaf}.in"), "");
    }
    desk.write("tree/one/own", "");
    let edits = fix_all_findings(&desk).join("\n");
    assert!(edits.contains("makp %{N}.in") && edits.contains("prev %{N?one?own?"), "{edits}");
}

fn an_action_that_queries_git_does_not_fail_the_check_of_the_patch() {
    let version =
        "make version virtual / exec - git status -suno > new; cmp -s new v || cp new v / done";
    let user = "make x / makp v / exec - cat v a.h > x / done";
    let desk = tree(5, &format!("{version} / {user}"));
    let commit = "git init -q && git add . && git -c user.name=a -c user.email=a@example.invalid commit -qm a";
    Command::new("sh").current_dir(desk.path("tree")).args(["-c", commit]).assert().success();
    desk.mamtest("deps tree --keep kept").code(1);
    assert_eq!(fix_all_findings(&desk), ["makp a.h"]);
    desk.mamtest("deps tree --keep kept").success();
    assert!(desk.read("kept/x").contains("M Mamfile"));
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    requiring!(
        crate::GIT_ON_LINUX;
        one_edit_in_a_shared_header_fixes_all_its_readers,
        an_edit_has_the_style_of_its_file_and_goes_to_what_includes_the_header,
        a_library_is_named_by_bind,
        a_folder_and_an_included_file_are_awaited_but_their_mtimes_are_ignored,
        a_finding_that_cannot_be_fixed_safely_is_reported_with_the_reason,
        a_source_of_several_rules_is_declared_once,
        a_source_that_a_later_line_declares_gets_a_second_name,
        advice_in_a_loop_is_correct_for_every_iteration,
        advice_in_nested_loops_uses_the_variable_that_determines_the_file,
        advice_for_an_old_tree_does_not_use_makp,
        a_corpus_project_has_no_findings_and_each_removed_header_is_found,
        a_removed_prev_is_reported_if_it_is_needed_and_the_advice_fixes_it,
        advice_in_a_shared_include_is_correct_for_each_leaf,
        an_action_that_queries_git_does_not_fail_the_check_of_the_patch,
    )
}
