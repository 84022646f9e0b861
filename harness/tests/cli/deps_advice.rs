//! The advice of `deps`, applied as it stands, must make its report clean.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::deps::{findings, tree};
use crate::support::Desk;

/// Returns the texts of the edits.
fn mend(desk: &Desk) -> Vec<String> {
    let report = desk.json("deps tree", 1);
    let all = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|finding| finding["advice"].as_array().unwrap());
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let edits: BTreeSet<_> = all
        .map(|edit| {
            (
                edit["line"].as_u64().unwrap() as usize,
                edit["replaces"] == true,
                text(&edit["mamfile"]),
                text(&edit["text"]),
            )
        })
        .collect();
    for (line, replaces, mamfile, text) in edits.iter().rev() {
        let name = format!("tree/{mamfile}");
        let mut lines: Vec<String> = desk.read(&name).lines().map(str::to_owned).collect();
        lines.splice(line - usize::from(*replaces)..*line, [text.clone()]);
        desk.write(name, lines.join("\n") + "\n");
    }
    assert_eq!(findings(desk, ""), [""; 0], "{}", desk.read("tree/Mamfile"));
    edits.into_iter().map(|edit| edit.3).collect()
}

#[test]
fn one_edit_in_a_shared_header_mends_all_its_readers() {
    let user = |name| format!("make {name} / prev a.h / exec - cat a.h gen > {name} / done");
    let users = ["x", "y", "z"].map(user).join(" / ");
    let desk = tree(5, &format!("make gen / exec - : > gen / done / makp a.h / {users}"));
    assert!(
        desk.stdout("deps tree", 1).contains("Replace line 6 of Mamfile by this, for 3 rules:")
    );
    assert_eq!(mend(&desk), ["make a.h\n\tprev gen\ndone"]);
}

#[test]
fn a_source_of_several_rules_is_declared_once() {
    let desk =
        tree(5, "make x / make y / exec - cat a.h > y / done / exec - cat b.h a.h > x / done");
    assert_eq!(mend(&desk), ["makp a.h", "makp b.h", "prev a.h", "prev a.h"]);
}

#[test]
fn a_source_that_a_later_line_declares_gets_another_spelling() {
    assert_eq!(mend(&tree(5, "make x / exec - cat a.h > x / done / makp a.h")), ["makp ./a.h"]);
}

#[test]
fn advice_in_a_loop_holds_for_every_round() {
    let rule = |code| format!("loop n a b / make %{{n}}.o / exec - {code} > %{{@}} / done / done");
    assert_eq!(mend(&tree(5, &rule("cat %{n}.h"))), ["makp %{n}.h"]);
    assert_eq!(mend(&tree(5, &rule("cat tool"))), ["makp tool", "prev tool"]);
    assert_eq!(mend(&tree(5, &rule("cat %{n?b?a.o?} /dev/null"))), ["%{n?b?prev a.o?note?}"]);
}

#[test]
fn an_old_tree_gets_no_makp() {
    let desk = tree(0, "make x / exec - cat a.h > x / done x");
    assert!(desk.stdout("deps tree --edition 2024-07", 1).contains("make a.h\n      done a.h\n"));
}

#[test]
fn a_corpus_project_is_clean_and_each_line_that_it_loses_is_named() {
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
        assert!(mend(&desk).iter().any(|text| text.contains(header)), "line {}", at + 1);
    }
}

/// For each rule, the earlier ones that it reads. One that reads none is a source.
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
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_lost_line_is_named_if_it_is_needed_and_the_advice_mends_it(
        reads in graphs(), pick: prop::sample::Index, level in 4..=5u8,
    ) {
        let edges: Vec<_> = reads.iter().enumerate().flat_map(|(rule, all)| all.iter().map(move |&read| (rule, read))).collect();
        prop_assume!(!edges.is_empty());
        let (loser, lost) = *pick.get(&edges);
        let mut declared = reads.clone();
        declared[loser].remove(&lost);
        let rules = reads.iter().enumerate().map(|(rule, all)| {
            let prevs: String = declared[rule].iter().map(|read| format!("prev f{read} / ")).collect();
            let files: String = all.iter().map(|read| format!(" f{read}")).collect();
            if all.is_empty() { format!("makp f{rule}") } else { format!("make f{rule} / {prevs}exec - cat{files} > f{rule} / done") }
        });
        let desk = tree(level, &rules.collect::<Vec<_>>().join(" / "));
        (0..reads.len()).filter(|&rule| reads[rule].is_empty()).for_each(|rule| desk.write(format!("tree/f{rule}"), ""));
        let found = findings(&desk, "");
        if leads_to(&declared, loser, lost) {
            prop_assert!(found.is_empty(), "{found:?}");
        } else {
            let named = format!(" f{loser} f{lost}");
            prop_assert!(found.iter().any(|line| line.ends_with(&named)), "{found:?}");
            mend(&desk);
        }
    }
}

#[test]
fn advice_in_a_file_that_leaves_share_holds_for_each_of_them() {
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
    assert_eq!(mend(&desk), ["%{N?one?prev own?note?}", "makp %{N}.in"]);
}
