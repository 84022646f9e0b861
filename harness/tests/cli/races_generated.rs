//! Tests `mamtest races` on generated trees, in which an action may write a second file besides its
//! target. The lines that `races` suggests must fix every race without changing any output.

use proptest::prelude::*;
use proptest::sample::Index;

use crate::seeds::seeded;
use crate::support::Desk;

#[derive(Clone, Debug)]
struct Rule {
    /// The earlier file that the action reads, and whether the Mamfile declares that dependency.
    read: (Index, bool),
    /// `Some` if the action also writes a second file, which has a rule of its own. The flag says
    /// whether that second rule declares, with a `prev` line, that it depends on the rule that writes
    /// the file.
    second_output: Option<bool>,
    /// Whether the action writes `%{^}` to its output. A `prev` line that is added before the action
    /// would then change the output.
    lists_prerequisites: bool,
}

fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let rule = any::<((Index, bool), Option<bool>, bool)>().prop_map(
        |(read, second_output, lists_prerequisites)| Rule {
            read,
            second_output,
            lists_prerequisites,
        },
    );
    prop::collection::vec(rule, 2..5)
}

fn mamfile(rules: &[Rule]) -> Vec<String> {
    let mut text = "setv MAMAKE_STRICT 5\nmakp source\n".to_owned();
    let mut files = vec!["source".to_owned()];
    for (number, Rule { read, second_output, lists_prerequisites }) in rules.iter().enumerate() {
        let input = read.0.get(&files).clone();
        text += &format!("make out{number}\n");
        if read.1 {
            text += &format!("prev {input}\n");
        }
        let list = if *lists_prerequisites { "%{^}" } else { "" };
        text +=
            &format!("exec - cat {input} > out{number} && echo {list} >> out{number} || exit\n");
        files.push(format!("out{number}"));
        if let Some(names_its_maker) = second_output {
            let prev = if *names_its_maker { format!("prev out{number}\n") } else { String::new() };
            text += &format!("exec - cp out{number} side{number}\ndone\nmake side{number}\n{prev}");
            files.push(format!("side{number}"));
        }
        text += "done\n";
    }
    text.lines().map(str::to_owned).collect()
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn the_advice_fixes_every_race_and_changes_no_output(rules in rules()) {
        let desk = Desk::new();
        let mut lines = mamfile(&rules);
        desk.write("tree/source", "text\n");
        desk.write("tree/Mamfile", lines.join("\n"));
        desk.mamtest("build tree before").success();
        let output = desk.command("races tree --format json").output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let races = report["races"].as_array().unwrap();
        if rules.iter().any(|rule| rule.second_output.is_some()) {
            prop_assert!(!races.is_empty());
        }
        let mut advice: Vec<_> = races.iter().map(|race| &race["advice"]).collect();
        advice.sort_by_key(|advice| advice["line"].as_u64());
        for advice in advice.iter().rev() {
            lines.insert(advice["line"].as_u64().unwrap() as usize, advice["text"].as_str().unwrap().into());
        }
        desk.write("tree/Mamfile", lines.join("\n"));
        desk.mamtest("races tree").success();
        desk.mamtest("build tree after -- mamake --schedule late -j4").success();
        for number in 0..rules.len() {
            let [before, after] = ["before", "after"].map(|out| desk.read(&format!("{out}/out{number}")));
            prop_assert_eq!(before, after);
        }
    }
}
