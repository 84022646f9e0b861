//! Tests edge cases of `mamtest deps`. One kind is an input so large that `deps` handles it
//! differently, such as a long edit or many symbolic links. The others are the arguments of `mkdir`,
//! and failed builds under `--keep`.

use crate::deps_support::{findings, tree};

#[test]
fn each_finding_of_a_long_edit_holds_only_its_own_line() {
    let desk = tree(5, "make out / exec - set +f; cat src/* > out / done");
    (0..250).for_each(|number| desk.write(format!("tree/src/f{number}"), ""));
    let report = desk.json("deps tree", 1);
    assert_eq!(report["edits"][0]["text"].as_str().unwrap().lines().count(), 250);
    let findings = report["findings"].as_array().unwrap();
    assert_eq!(findings.len(), 250);
    for finding in findings {
        let own_line = format!("makp {}", finding["file"].as_str().unwrap());
        assert_eq!(finding["advice"][0]["text"], own_line);
    }
}

#[test]
fn the_uses_of_links_are_the_same_among_few_links_and_among_many() {
    let [few, many] = [1, 100].map(|count| {
        let others: Vec<_> = (0..count).map(|number| format!("other{number}")).collect();
        let lines = [
            &format!(
                "make others / exec - for l in {}; do ln -s b.h $l; done; : > others / done",
                others.join(" ")
            ),
            "make file / exec - ln -s a.h file / done",
            "make chain / prev file / exec - ln -s file chain / done",
            "make folder / exec - ln -s sub folder / done",
            "make all-links virtual / prev others / prev file / prev chain / prev folder / done",
            "make named / exec - test -e file && : > named / done",
            "make hidden / exec - cat $(echo ch)ain > hidden / done",
            "make direct / makp a.h / exec - cat a.h > direct / done",
            "make below / makp sub/c / exec - cat $(echo fol)der/c > below / done",
        ];
        let desk = tree(5, &lines.join(" / "));
        desk.write("tree/sub/c", "");
        let unseen = desk.json("deps tree", 1)["unseen"].to_string();
        assert!(
            unseen.contains("link") || findings(&desk, "").contains(&"stale hidden chain".into())
        );
        findings(&desk, "")
    });
    assert_eq!(few, many);
}

#[test]
fn a_mkdir_counts_only_for_the_folder_that_it_names() {
    for (mkdir, races, not_judged) in [
        ("mkdir -p obj", 0, 0),
        ("mkdir -p './obj/sub'", 0, 0),
        ("mkdir -p \\ / exec - obj", 0, 0),
        ("mkdir -p objects", 1, 0),
        ("mkdir -p other/obj", 1, 0),
        ("mkdir -p \"${TMPDIR:-/tmp}\"", 0, 1),
        ("(cd .; mkdir -p other/obj)", 0, 1),
    ] {
        let user = format!("make user / exec - {mkdir}; : > obj/x; : > user / done");
        let desk = tree(5, &format!("make obj / exec - mkdir -p obj / done / {user}"));
        let report = desk.json("deps tree", races);
        assert_eq!(report["not_judged"].as_array().unwrap().len(), not_judged, "{mkdir}");
        assert_eq!(desk.stdout("deps tree", races).contains("Not judged: user"), not_judged > 0);
    }
}

#[test]
fn a_kept_copy_reuses_the_actions_before_and_after_a_failed_one() {
    let rule = |name, code| format!("make {name} / exec - {code} > {name} / done");
    let rules = [rule("x", "cat a.h"), rule("y", "sh b.h"), rule("z", "cat tool")];
    let desk = tree(5, &rules.join(" / "));
    let reused = || desk.json("deps tree --keep kept", 1)["reused"].as_u64().unwrap();
    let fail = |times: usize| {
        desk.write("tree/b.h", "exit 1\n");
        for _ in 0..times {
            desk.mamtest("deps tree --keep kept").code(2);
        }
    };
    fail(1);
    desk.write("tree/b.h", "echo first\n");
    assert_eq!(reused(), 1);
    desk.write("tree/a.h", "new\n");
    fail(5);
    desk.write("tree/b.h", "echo second\n");
    assert_eq!(reused(), 2);
    assert_eq!([desk.read("kept/x"), desk.read("kept/y")], ["new\n", "second\n"]);
}
