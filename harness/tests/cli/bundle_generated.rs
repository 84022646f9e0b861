//! The two judges on generated cases. A pin holds all that went wrong, so they must agree on that too.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::bundle_support::assert_agreement;
use crate::support::Desk;

const CASES: u32 = 60;

/// `@` stands for a name and `~` for a text, as `printf` takes it.
const DEEDS: &[&str] = &[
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
/// Here `~` is a text as a case has it.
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

/// One of `forms`, with its names and texts filled in.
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

/// It does one thing more if the implementation fails.
fn run() -> impl Strategy<Value = String> {
    let parts = (vec(line(DEEDS, PRINTED), 0..4), line(DEEDS, PRINTED));
    (parts, vec(line(EXPECTATIONS, EXPECTED), 0..4)).prop_map(|((deeds, extra), expectations)| {
        let deeds = deeds.concat().replace('\n', "; ");
        let code = format!("{deeds}mamake || {{ {}; }}", extra.trim_end());
        let expectations = expectations.iter().map(|line| format!("  {line}"));
        format!("shell ulimit -c 0; {code}\n{}", expectations.collect::<String>())
    })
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
    // `PROPTEST_RNG_SEED` may ask for other cases.
    let mut config = Config::default();
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    let mut runner = TestRunner::new(config);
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
