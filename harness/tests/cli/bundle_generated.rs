//! Tests that `mamtest run` and a bundle (the cases written as a shell script) give the same verdicts
//! on generated cases. The cases then run again with a profile in which `mamtest run` has recorded the
//! exact result of each failure. That checks that the two also agree on how each case fails.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::bundle_support::assert_agreement;
use crate::seeds::seeded;
use crate::support::Desk;

const CASES: u32 = 60;

/// Templates for the shell commands of a case. `@` stands for one of `NAMES`, and `~` for one of
/// `PRINTED`. The entries of `PRINTED` are written in the syntax of `printf`.
const COMMANDS: &[&str] = &[
    r"printf '~\n'",
    "printf '~'",
    r"printf '~\n' >&2",
    r"printf '# Mamfile: 1-2: make ~\n' >&2",
    r"printf '# ~: 1-2~: a' >&2",
    r"printf '~\n' > @",
    r"printf '~\n' >> @",
    "rm -rf @",
    "mkdir -p @",
    "ln -s @ @",
    r#"ln -s "$TMPDIR" @"#,
    "cat @",
    "chmod 700 @",
    "find . -type f -perm -100 | sort",
    "[ @ -nt @ ] && echo newer",
    r#"echo "$PWD $V $HOME""#,
    r#": > "$TMPDIR"/@"#,
    "exit 3",
    "kill -SEGV $$",
];
const PRINTED: &[&str] = &[
    "",
    "a",
    "b",
    "a b",
    " + a",
    r"\303\251",
    r"\377\r",
    r"a\000b",
    r"\t",
    r"\\x41 = $(b) *",
    "%0400d",
    "==7==ERROR: AddressSanitizer: SEGV on 0x1",
    "m.c:3:9: runtime error: shift by 40",
    r"==5== Invalid read of size 1\n==5==    at 0x1",
];
/// Templates for the steps between runs. Here and in `EXPECTATIONS`, `@` stands for one of `NAMES`, and
/// `~` for one of `EXPECTED`. The entries of `EXPECTED` are written in the syntax of case files.
const STEPS: &[&str] =
    &["touch @", "write @ ~", "write @", "copy @ @", "remove @", "cd d", "env V=a b", "unset V"];
const EXPECTATIONS: &[&str] = &[
    "status 0 3",
    "status error",
    "stdout ~",
    "stdout ~\n  stdout ~",
    "stdout a{{noeol}}\n  or",
    "any-order",
    "any-order\n  stdout {{any}}~\n  stdout ~",
    "actions",
    "actions a b",
    "diagnostic",
    "stderr a~",
    "no-stderr a~",
    "file @ ~",
    "file a ~\n  file b ~\n  exists a b",
    "exists @ @",
    "absent @ @",
    "new-files",
    "new-files @",
    "no-leftovers",
    "or",
    "or\n  any-stdout\n  quiet\n  or",
];
const EXPECTED: &[&str] =
    &["", "a", "b", "{{any}}", "a{{any}}b", "é", "{{x00}}b", "{{x0a}}b", "{{root}}{{any}}"];
const NAMES: &[&str] = &["a", "b", "d", "d/a", "./a", "'a b'", "'*'", "é"];

/// Generates a line from one of the templates in `forms`, by replacing each `@` with one of `NAMES` and
/// each `~` with one of `texts`.
fn line(forms: &'static [&str], texts: &'static [&str]) -> impl Strategy<Value = String> {
    (select(forms), vec((select(NAMES), select(texts)), 2)).prop_map(|(form, fillings)| {
        let mut fillings = fillings.into_iter();
        let fill = |character: char| match character {
            '@' => fillings.next().unwrap().0.to_owned(),
            '~' => fillings.next().unwrap().1.to_owned(),
            _ => character.to_string(),
        };
        form.chars().map(fill).collect::<String>() + "\n"
    })
}

/// Generates a `shell` step and its expectations. The step runs up to three commands and then the
/// implementation. If the implementation fails, the step runs one more command.
fn run() -> impl Strategy<Value = String> {
    let parts = (vec(line(COMMANDS, PRINTED), 0..4), line(COMMANDS, PRINTED));
    (parts, vec(line(EXPECTATIONS, EXPECTED), 0..4)).prop_map(
        |((commands, extra), expectations)| {
            let commands = commands.concat().replace('\n', "; ");
            let code = format!("{commands}mamake || {{ {}; }}", extra.trim_end());
            let expectations = expectations.iter().map(|line| format!("  {line}"));
            format!("shell ulimit -c 0; {code}\n{}", expectations.collect::<String>())
        },
    )
}

fn case() -> impl Strategy<Value = String> {
    let rest = vec((vec(line(STEPS, EXPECTED), 0..3), run()), 0..3);
    (run(), rest).prop_map(|(first, rest)| {
        let rest = rest.into_iter().map(|(steps, run)| steps.concat() + &run);
        format!("{first}{}-- a --\na\n-- d/a age=5 --\nb\n", rest.collect::<String>())
    })
}

#[test]
fn generated_cases_get_the_verdicts_of_run_with_and_without_pins() {
    let mut runner = TestRunner::new(seeded(1));
    let desk = Desk::new();
    for number in 0..CASES {
        desk.write(format!("cases/{number}.case"), case().new_tree(&mut runner).unwrap().current());
    }
    desk.script("one", "exit 0");
    desk.script("other", "exit 1");
    let verdicts = assert_agreement(&desk, "./one", "--cases cases");
    assert!(verdicts.contains(&"pass") && verdicts.contains(&"fail"));
    desk.mamtest("run --impl ./one --cases cases --write-profile pins.toml").code(1);
    let verdicts = assert_agreement(&desk, "./one", "--cases cases --profile pins.toml");
    assert!(verdicts.contains(&"xfail") && !verdicts.contains(&"fail"));
    let verdicts = assert_agreement(&desk, "./other", "--cases cases --profile pins.toml");
    assert!(verdicts.contains(&"xfail") && verdicts.contains(&"fail"));
}
