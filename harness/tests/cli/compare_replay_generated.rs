//! Tests `mamtest compare --replay` on generated dependency graphs. A replay restores the recorded
//! outputs of each action instead of running the action. It must give the same files as a real build.
//! It must also catch an implementation that fails to wait for a prerequisite, whichever one that is.

use proptest::prelude::*;
use proptest::sample::Index;

use crate::compare_replay::{KEEPS_ITS_FILES, differences, files_in};
use crate::seeds::seeded;
use crate::support::Desk;

/// Shell commands that an action may run after it has written its target. `$t` is the name of that
/// target.
const SIDE_EFFECTS: [&str; 8] = [
    ":",
    "echo $t >> shared.log",
    "mkdir -p deep/$t && cp $t deep/$t/copy",
    "ln -s $t $t.link",
    "chmod 555 $t",
    "cp $t $t.tmp && rm $t.tmp",
    "printf 'a\\000\\377' > \"$t side\"",
    "rm -f doomed",
];

#[derive(Clone, Debug)]
struct Rule {
    /// The earlier rules that this rule names in `prev` lines.
    needs: Vec<Index>,
    has_nested_rule: bool,
    side_effect: &'static str,
}

fn graphs() -> impl Strategy<Value = Vec<Rule>> {
    let needs = prop::collection::vec(any::<Index>(), 1..4);
    let rule = (needs, any::<bool>(), prop::sample::select(&SIDE_EFFECTS[..]));
    let rule = rule.prop_map(|(needs, has_nested_rule, side_effect)| Rule {
        needs,
        has_nested_rule,
        side_effect,
    });
    prop::collection::vec(rule, 2..9)
}

/// Returns the lines of a Mamfile for `rules`, and the `prev` lines at which a parallel build must
/// wait. Only the first `prev` that names a rule has to wait, because the rule has finished by the time
/// of any later one. Each such `prev` is given as its index in the lines and the name of the enclosing
/// rule.
fn mamfile(rules: &[Rule]) -> (Vec<String>, Vec<(usize, String)>) {
    let mut lines = vec!["setv MAMAKE_STRICT 5".to_owned(), "make all virtual".to_owned()];
    let mut awaited = Vec::new();
    let mut first_waits = Vec::new();
    for (number, rule) in rules.iter().enumerate() {
        lines.push(format!("make r{number}"));
        let mut inputs = "source".to_owned();
        if rule.has_nested_rule {
            lines.push(format!("make n{number}\nexec - echo nested > %{{@}}\ndone"));
            inputs += &format!(" n{number}");
        }
        lines.push(if number == 0 { "makp source" } else { "prev source" }.to_owned());
        for needed in rule.needs.iter().filter(|_| number > 0).map(|index| index.index(number)) {
            if inputs.contains(&format!(" r{needed}")) {
                continue;
            }
            if !awaited.contains(&needed) {
                awaited.push(needed);
                first_waits.push((lines.len(), format!("r{number}")));
            }
            lines.push(format!("prev r{needed}"));
            inputs += &format!(" r{needed}");
        }
        lines.push(format!("exec - t=%{{@}}; cat {inputs} > $t; {}\ndone", rule.side_effect));
    }
    lines.push("done\n".to_owned());
    (lines, first_waits)
}

fn desk_with(lines: &[String]) -> Desk {
    let desk = Desk::new();
    desk.write("tree/Mamfile", lines.join("\n"));
    desk.write("tree/source", "source\n");
    desk.write("tree/doomed", "");
    desk
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn a_replay_in_any_legal_order_gives_the_files_of_a_real_build(
        rules in graphs(), jobs in 2..6, schedule in 0..100,
    ) {
        let desk = desk_with(&mamfile(&rules).0);
        desk.script("other", &format!("export MAMAKE_SCHEDULE={schedule}\n{KEEPS_ITS_FILES}"));
        let options = "--replay rec --impl ./other --orders 2 --touches 1";
        desk.mamtest(&format!("compare tree {options} -- mamake -j{jobs}")).success();
        desk.mamtest("build tree real-build").success();
        prop_assert_eq!(files_in(&desk.path("replayed")), files_in(&desk.path("real-build")));
    }

    #[test]
    fn any_one_missed_wait_is_caught(rules in graphs(), jobs in 2..6, missed in any::<Index>()) {
        let (mut lines, first_waits) = mamfile(&rules);
        let desk = desk_with(&lines);
        let (line, rule) = missed.get(&first_waits);
        lines.remove(*line);
        desk.write("misread", lines.join("\n"));
        desk.script("other", r#"exec $real -f $desk/misread "$@""#);
        let command = format!("compare tree --replay rec --impl ./other -- mamake -j{jobs}");
        prop_assert_eq!(differences(&desk.json(&command, 1)), [format!("early {rule}")]);
    }
}
