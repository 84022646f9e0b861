//! Tests `mamtest deps` on generated trees. The patch that `deps` proposes must fix all findings without
//! changing any action or output. A run with `--keep` must report the same findings as a run in a fresh
//! copy of the tree.

use std::collections::BTreeMap;
use std::fs;

use proptest::prelude::*;
use proptest::sample::Index;

use crate::deps_advice::apply_patch;
use crate::seeds::seeded;
use crate::support::Desk;

const HEADERS: usize = 4;

/// A shell script that acts as a compiler. It prints each input file, followed by the files that the
/// input includes. If a file contains the word `optional`, the script then also prints the file
/// `extra`, if `extra` exists.
const COMPILER: &str = r#"#!/bin/sh
for file; do
	cat "$file" || exit
	for name in $(sed -n 's/^include //p' "$file"); do sh "$0" "$name" || exit; done
	if grep -q optional "$file" && test -f extra; then cat extra; fi
done
"#;

#[derive(Clone, Debug)]
struct Rule {
    /// The earlier files that the rule reads, each with a flag that says whether the Mamfile declares
    /// that dependency.
    reads: Vec<(Index, bool)>,
    /// The automatic variables, such as `%{^}`, that appear in the text of the action.
    variable: &'static str,
    /// The number of iterations of the loop around the rule. With 1, there is no loop.
    rounds: usize,
    is_included: bool,
    is_nested: bool,
    in_folder: bool,
    has_scratch_file: bool,
    /// `Some` if the action also writes a second file, which has its own rule without an action. The
    /// flag says whether that second rule names this rule in a `prev` line.
    second_output: Option<bool>,
}

#[derive(Clone, Debug)]
struct Project {
    edition: &'static str,
    level: u8,
    /// For each header, the earlier headers that it includes, each with a flag that says whether the
    /// Mamfile declares that dependency.
    headers: Vec<Vec<(Index, bool)>>,
    rules: Vec<Rule>,
}

fn rules() -> impl Strategy<Value = Rule> {
    let variable = prop::sample::select(&["", "%{^}", "%{<}", "%{?}", "%{@} %{^}"][..]);
    let rarely = || prop::bool::weighted(0.25);
    let reads = prop::collection::vec(any::<(Index, bool)>(), 0..4);
    let rounds = prop::sample::select(&[1, 1, 2, 3][..]);
    let second_output = prop::option::weighted(0.3, any::<bool>());
    (reads, variable, rounds, [rarely(), rarely(), rarely(), rarely()], second_output).prop_map(
        |(reads, variable, rounds, flags, second_output)| {
            let [is_included, is_nested, in_folder, has_scratch_file] = flags;
            Rule {
                reads,
                variable,
                rounds,
                is_included,
                is_nested,
                in_folder,
                has_scratch_file,
                second_output,
            }
        },
    )
}

fn projects() -> impl Strategy<Value = Project> {
    let headers =
        prop::collection::vec(prop::collection::vec(any::<(Index, bool)>(), 0..2), HEADERS);
    let edition = prop::sample::select(&["2024-12", "2026-03"][..]);
    (edition, 4..=5u8, headers, prop::collection::vec(rules(), 1..6))
        .prop_map(|(edition, level, headers, rules)| Project { edition, level, headers, rules })
}

impl Project {
    fn files(&self) -> BTreeMap<String, String> {
        let mut files = BTreeMap::from([("compile".to_owned(), COMPILER.to_owned())]);
        let mut main = format!("setv MAMAKE_STRICT {}\nmake all\n\tmakp compile\n", self.level);
        main += "\tmake out\n\t\texec - mkdir out\n\tdone\n";
        let mut known: Vec<String> = Vec::new();
        for (number, includes) in self.headers.iter().enumerate() {
            let (name, includes) = (format!("h{number}"), picked(includes, &known));
            files.insert(
                name.clone(),
                format!("{name} optional\n{}", lines("include ", &includes, false)),
            );
            main += &match lines("\t\tprev ", &includes, true) {
                none if none.is_empty() => format!("\tmakp {name}\n"),
                prevs => format!("\tmake {name}\n{prevs}\tdone\n"),
            };
            known.push(name);
        }
        for (number, rule) in self.rules.iter().enumerate() {
            let stem = format!("{}r{number}", if rule.in_folder { "out/" } else { "" });
            let reads = picked(&rule.reads, &known);
            // Each iteration of a loop has its own source, and those sources include different files.
            for round in 0..rule.rounds {
                let own: Vec<_> = reads.iter().skip(round).step_by(rule.rounds).cloned().collect();
                files.insert(format!("s{number}-{round}"), lines("include ", &own, false));
                known.push(format!("{stem}-{round}"));
            }
            let round = if rule.rounds > 1 { "%{n}" } else { "0" };
            let scratch = if rule.has_scratch_file { ": > scratch; " } else { "" };
            let mut block = format!("\tmake {stem}-{round}\n{}", lines("\t\tprev ", &reads, true));
            if !rule.is_nested {
                block += &format!("\t\tmakp s{number}-{round}\n");
            }
            block +=
                &format!("\t\texec - {scratch}sh compile s{number}-{round} | cksum > %{{@}}\n");
            if rule.second_output.is_some() {
                block += "\t\texec - cp %{@} %{@}.2\n";
            }
            block += &format!("\t\texec - : {}\n\tdone\n", rule.variable);
            if let Some(names_its_maker) = rule.second_output {
                let second = if names_its_maker {
                    format!("\tmake {stem}-{round}.2\n\t\tprev {stem}-{round}\n\tdone\n")
                } else {
                    format!("\tmakp {stem}-{round}.2\n")
                };
                // Wrap the second file's rule in a virtual block that has no action. `deps` may have to
                // insert a line before that rule. Inside a block with an action, that line would change
                // the action's `%{^}`, and this test requires the actions to stay the same.
                block += &format!("\tmake second{number}-{round} virtual\n{second}\tdone\n");
                known.push(format!("{stem}-0.2"));
            }
            if rule.rounds > 1 {
                let words = Vec::from_iter((0..rule.rounds).map(|round| round.to_string()));
                block = format!("\tloop n {}\n{block}\tdone\n", words.join(" "));
            }
            if rule.is_nested {
                block =
                    format!("\tmake group{number}\n{block}\texec - echo %{{^}} > %{{@}}\n\tdone\n");
            }
            if rule.is_included {
                files.insert(format!("part{number}"), block);
                block = format!("\tincl ./part{number}\n");
            }
            main += &block;
        }
        files.insert("Mamfile".to_owned(), main + "\texec - echo %{^} %{<} %{?} > all\ndone\n");
        files
    }

    /// Writes the project to the folder `tree`. Files whose content is unchanged keep their mtimes.
    fn write_tree(&self, desk: &Desk) {
        for (name, text) in self.files() {
            if fs::read_to_string(desk.path("tree").join(&name)).ok().as_ref() != Some(&text) {
                desk.write(format!("tree/{name}"), text);
            }
        }
    }
}

/// Resolves each random index to a name in `known`, and keeps the flag that says whether the dependency
/// is declared.
fn picked(picks: &[(Index, bool)], known: &[String]) -> Vec<(String, bool)> {
    let picks = picks.iter().filter(|_| !known.is_empty());
    picks.map(|(pick, is_declared)| (pick.get(known).clone(), *is_declared)).collect()
}

fn lines(start: &str, names: &[(String, bool)], only_declared: bool) -> String {
    let names = names.iter().filter(|(_, is_declared)| *is_declared || !only_declared);
    names.map(|(name, _)| format!("{start}{name}\n")).collect()
}

/// Returns the content of each output of the generated rules in `folder`.
fn outputs(desk: &Desk, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let entries = [".", "out"]
        .into_iter()
        .flat_map(|inner| fs::read_dir(desk.path(folder).join(inner)).unwrap());
    let named =
        entries.flatten().map(|entry| (entry.file_name().into_string().unwrap(), entry.path()));
    let made =
        named.filter(|(name, _)| ["r", "group", "all"].iter().any(|start| name.starts_with(start)));
    made.map(|(name, path)| (name, fs::read(path).unwrap())).collect()
}

/// Runs `mamtest` with `arguments`. Returns the `:` and `echo` commands in the shell's trace, followed
/// by the names of the rules whose actions ran.
fn commands(desk: &Desk, arguments: &str) -> Vec<String> {
    let output = desk.mamtest(arguments).success().get_output().clone();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    // The other commands are skipped, because the trace lines of a pipeline come in any order and may
    // even be interleaved.
    let mut lines: Vec<String> = text
        .lines()
        .filter(|line| line.starts_with("+ :") || line.starts_with("+ echo"))
        .map(str::to_owned)
        .collect();
    lines.extend(
        text.lines()
            .filter_map(|line| Some(line.strip_prefix("# ")?.split_once(": make ")?.1.to_owned())),
    );
    lines
}

#[derive(Clone, Debug)]
enum Change {
    Rule(Index, Rule),
    NewRule(Rule),
    Header(Index, Vec<(Index, bool)>),
    /// Creates or removes the file `extra`, which actions read only if it exists.
    Extra,
    /// Runs `mamtest build` in the folder that `deps --keep` uses.
    Build,
}

fn changes() -> impl Strategy<Value = Change> {
    prop_oneof![
        (any::<Index>(), rules()).prop_map(|(which, rule)| Change::Rule(which, rule)),
        rules().prop_map(Change::NewRule),
        any::<(Index, (Index, bool))>()
            .prop_map(|(which, include)| Change::Header(which, vec![include])),
        Just(Change::Extra),
        Just(Change::Build),
    ]
}

proptest! {
    #![proptest_config(seeded(16))]

    fn the_patch_fixes_all_findings_and_changes_no_action_or_output(project in projects()) {
        let mut desk = Desk::new();
        desk.edition = project.edition;
        project.write_tree(&desk);
        let before = commands(&desk, "build tree before");
        apply_patch(&desk);
        desk.mamtest("deps tree").success();
        prop_assert_eq!(commands(&desk, "build tree after"), before);
        prop_assert_eq!(commands(&desk, "build tree after"), [""; 0]);
        desk.mamtest("build tree late -- mamake --schedule late -j4").success();
        prop_assert_eq!(outputs(&desk, "after"), outputs(&desk, "before"));
        prop_assert_eq!(outputs(&desk, "late"), outputs(&desk, "before"));
    }
}

proptest! {
    #![proptest_config(seeded(8))]

    fn a_kept_copy_reports_what_a_fresh_one_does(
        mut project in projects(), changes in prop::collection::vec(changes(), 1..4),
    ) {
        let mut desk = Desk::new();
        desk.edition = project.edition;
        project.write_tree(&desk);
        desk.json("deps tree --keep kept", 1);
        for change in changes {
            match change {
                Change::Rule(which, rule) => *which.get_mut(&mut project.rules) = rule,
                Change::NewRule(rule) => project.rules.insert(0, rule),
                Change::Header(which, includes) => *which.get_mut(&mut project.headers) = includes,
                Change::Extra if fs::remove_file(desk.path("tree/extra")).is_ok() => {}
                Change::Extra => desk.write("tree/extra", "more\n"),
                Change::Build => drop(desk.mamtest("build tree kept").success()),
            }
            project.write_tree(&desk);
            let _ = fs::remove_dir_all(desk.path("fresh"));
            let [mut kept, fresh] = ["kept", "fresh"].map(|out| desk.json(&format!("deps tree --unused --keep {out}"), 1));
            kept["reused"] = 0.into();
            prop_assert_eq!(kept, fresh);
            prop_assert_eq!(outputs(&desk, "kept"), outputs(&desk, "fresh"));
        }
    }
}

fn a_kept_copy_reruns_only_what_an_edit_can_affect() {
    let rule = |name, code| format!("make {name} / exec - {code} > {name} / done");
    let lines = [rule("x", "wc -l < a.h"), rule("y", "cat x"), rule("z", "cat b.h")].join(" / ");
    let desk = crate::deps_support::tree(5, &lines);
    let reused = || desk.json("deps tree --keep kept", 1)["reused"].as_u64().unwrap();
    assert_eq!([reused(), reused()], [0, 3]);
    for (file, text, expected) in [
        ("a.h", "as many lines\n".to_owned(), 2),
        ("a.h", "more\nlines\n".to_owned(), 1),
        ("unrelated", String::new(), 3),
        ("Mamfile", desk.read("tree/Mamfile").replace("make y\n", "make y\nprev x\n"), 3),
        ("Mamfile", desk.read("tree/Mamfile").replace("cat b.h", "cat b.h b.h"), 2),
    ] {
        desk.write(format!("tree/{file}"), text);
        assert_eq!(reused(), expected, "{file}");
    }
    for stored in fs::read_dir(desk.path("kept/.mamtest-actions/files")).unwrap() {
        fs::write(stored.unwrap().path(), "damaged").unwrap();
    }
    // All saved outputs are now damaged, so the first run must rerun x and z. It can still reuse y:
    // x and y have identical outputs, which share one saved file, and rerunning x has repaired that
    // file. The second run reuses all three.
    assert_eq!([reused(), reused()], [1, 3]);
    assert_eq!(desk.read("kept/y").trim(), "2");
    desk.write("kept/.mamtest-actions/record.json", "{");
    assert_eq!(reused(), 0);
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    requiring!(
        crate::GIT_ON_LINUX;
        the_patch_fixes_all_findings_and_changes_no_action_or_output,
        a_kept_copy_reports_what_a_fresh_one_does,
        a_kept_copy_reruns_only_what_an_edit_can_affect,
    )
}
