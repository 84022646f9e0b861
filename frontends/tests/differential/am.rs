//! What am and make share: explicit rules that make their targets, prefixes, and macros set once.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::history::{History, edits};

const COMMANDS: &[&str] =
    &["echo $(A)", "@echo '$(B)' $$((1 + 1))", "-false", "@-exit 3", "+: $(UNSET)", "exit 2"];

pub fn histories() -> impl Strategy<Value = History> {
    let rule = (vec(any::<Index>(), 0..4), vec(select(COMMANDS), 0..2));
    let run = (edits(), prop::option::of(any::<Index>()));
    (vec(rule, 1..7), vec(run, 1..5)).prop_map(|(rules, runs)| {
        let mut files: Vec<String> = ["s0", "s1", "s2"].map(String::from).into();
        let mut texts = Vec::new();
        for (place, (needs, commands)) in rules.iter().enumerate() {
            let needs: Vec<&str> = needs.iter().map(|index| index.get(&files).as_str()).collect();
            let commands: String = commands.iter().map(|line| format!("\t{line}\n")).collect();
            let (head, needs) = (needs.join(" \\\n  "), needs.join(" "));
            texts.push(format!(
                "t{place}: {head} # note\n\tcat /dev/null {needs} | cksum > t{place}\n{commands}"
            ));
            files.push(format!("t{place}"));
        }
        texts.reverse();
        let goal = |index: Index| index.get(&files).clone();
        let runs = runs.into_iter().map(|(edits, index)| (edits, Vec::from_iter(index.map(goal))));
        History {
            makefile: format!("A = one  two\nB=$(A) three\n\n{}", texts.concat()),
            runs: runs.collect(),
            sources: 3,
            files,
        }
    })
}
