//! Generates makefiles for am and for Potato Make. They have only explicit rules, command prefixes
//! such as `@` and `-`, and macros that are set once.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::history::{History, Run, edits};

#[derive(Clone, Copy, PartialEq)]
pub enum Make {
    /// Makefiles for am that GNU make treats in the same way: every rule creates its target, and a run
    /// has at most one goal.
    LikeGnu,
    Am,
    Potato,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    File,
    /// The recipe creates its target only if the file does not exist yet.
    Lazy,
    Phony,
    NoCommands,
}

const KINDS: &[Kind] =
    &[Kind::File, Kind::File, Kind::File, Kind::Lazy, Kind::Phony, Kind::NoCommands];
/// Extra commands for recipes. Each pair has a command for am and one for Potato Make.
const COMMANDS: &[(&str, &str)] = &[
    ("echo $(A)", r#"(~ "echo" ($ A))"#),
    ("@echo '$(B)' $$((1 + 1))", r#"(~@ "echo new:" $? ">> log")"#),
    ("-false", r#"(~- "false")"#),
    ("@-exit 3", r#"(~ "echo" $^ ">> log")"#),
    ("+: $(UNSET)", r#"(~ ":" ($ UNSET))"#),
    ("exit 2", r#"(~ "echo failed" $@ ">> log; exit 2")"#),
];

pub fn histories(make: Make) -> impl Strategy<Value = History> {
    let kind = select(if make == Make::LikeGnu { &KINDS[..1] } else { KINDS });
    let rule = (kind, vec(any::<Index>(), 0..4), vec(select(COMMANDS), 0..2));
    let run = (edits(), vec(any::<Index>(), if make == Make::Potato { 0..3 } else { 0..2 }));
    (vec(rule, 1..7), vec(run, 1..5)).prop_map(move |(rules, runs)| {
        let mut files: Vec<String> = ["s0", "s1", "s2"].map(String::from).into();
        let mut texts = Vec::new();
        for (number, (kind, needs, commands)) in rules.iter().enumerate() {
            let needs: Vec<&str> = needs.iter().map(|index| index.get(&files).as_str()).collect();
            let name = match kind {
                Kind::File | Kind::Lazy => format!("t{number}.out"),
                Kind::Phony | Kind::NoCommands => format!("t{number}"),
            };
            let write = format!("cat /dev/null {} 2>&1 | cksum > {name}", needs.join(" "));
            let first = match kind {
                Kind::File => Some(format!("echo {name} >> log; {write}")),
                Kind::Lazy => Some(format!("echo {name} >> log; test -e {name} || {write}")),
                Kind::Phony => Some(format!("echo {name} >> log")),
                Kind::NoCommands => None,
            };
            let commands = if first.is_some() { commands.iter() } else { [].iter() };
            texts.push(if make == Make::Potato {
                let quoted = needs.iter().map(|name| format!("{name:?} ")).collect::<String>();
                let recipes = first
                    .iter()
                    .map(|line| format!("{line:?}"))
                    .chain(commands.map(|both| both.1.into()));
                format!("(: {name:?} '({quoted}) {})\n", recipes.collect::<Vec<_>>().join(" "))
            } else {
                let failing = format!("echo failed {name} >> log; exit 2");
                let lines = first
                    .iter()
                    .cloned()
                    .chain(commands.map(|both| both.0.replace("exit 2", &failing)));
                let lines: String = lines.map(|line| format!("\t{line}\n")).collect();
                format!("{name}: {} # note\n{lines}", needs.join(" \\\n  "))
            });
            files.push(name);
        }
        texts.reverse();
        let start = match make {
            Make::Potato => "(use-modules (potato make))\n(initialize)\n(:= A \"one  two\")\n",
            _ => "A = one  two\nB=$(A) three\n\n",
        };
        let runs = runs.into_iter().map(|(edits, goals)| {
            let goals = goals.iter().map(|index| index.get(&files).clone()).collect();
            Run { edits, options: Vec::new(), goals }
        });
        History {
            makefile: format!("{start}{}", texts.concat()),
            runs: runs.collect(),
            sources: 3,
            files,
        }
    })
}
