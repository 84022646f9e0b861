//! mkfiles with meta-rules, attributes, merged rules, shared recipes and missing intermediates.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::history::{History, edits};

const SOURCES: &[&str] = &["a.c", "b.c", "c.y", "h"];
const BY_META_RULES: &[&str] = &["c.c", "a.o", "b.o", "c.o"];
const START: &str =
    "SRC=a.c b.c\nOBJ=${SRC:%.c=%.o} c.o\nWORD='x  y' z\nDATE=touch -t 201001010000\n";
// Recipes date their targets a second apart, since 9base's mk takes an equal date for stale.
const META_RULES: &str = "%.o: %.c\n\tcat $prereq > $target; $DATE.02 $target\n\
    &.c: &.y\n\tcat $stem.y > $target; $DATE.01 $target\nb.o: h\n";
const WRITE: &str = "\tfor t in $target; do cat /dev/null $prereq 2>&1 | cksum > $t; done\n";
const OPTIONS: &[&str] = &["", "", "", "", "", "-n", "-k", "-a", "-i", "-s", "WORD=given"];

#[derive(Clone, Copy, Debug)]
enum Kind {
    /// With these attributes, and this after the line that writes the target.
    File(&'static str, &'static str),
    Virtual(&'static str),
    Pair,
}

const KINDS: &[Kind] = &[
    Kind::File("", ""),
    Kind::File("", "\techo $WORD \"$WORD\" new $newprereq\n"),
    Kind::File("Q:", "\techo quiet $alltarget\n"),
    Kind::File("E:", "\tfalse\n\techo on\n"),
    Kind::File("", "\ttest $(cat h) = h\n"),
    Kind::File("D:", "\ttest $(cat h) = h\n"),
    Kind::Virtual("\techo virtual $target: $prereq\n"),
    Kind::Virtual(""),
    Kind::Pair,
];

pub fn histories() -> impl Strategy<Value = History> {
    let rule = (select(KINDS), vec(any::<Index>(), 1..4), prop::option::of(any::<Index>()));
    let run = (edits(), select(OPTIONS), vec(any::<Index>(), 0..3));
    (vec(rule, 1..7), vec(run, 1..5)).prop_map(|(rules, runs)| {
        let mut files: Vec<String> =
            [SOURCES, BY_META_RULES].concat().into_iter().map(String::from).collect();
        let (mut texts, mut additions) = (Vec::new(), String::new());
        for (place, (kind, needs, addition)) in rules.iter().enumerate() {
            let name =
                |index: &Index| files.get(index.index(files.len() + 1)).map_or("$OBJ", |name| name);
            let needs = needs.iter().map(name).collect::<Vec<_>>().join(" ");
            let write = format!("{WRITE}\t$DATE.1{place} $target\n");
            texts.push(match kind {
                Kind::File(attributes, more) => {
                    format!("t{place}:{attributes} {needs}\n{write}{more}")
                }
                Kind::Virtual(recipe) => format!("t{place}:V: {needs}\n{recipe}"),
                Kind::Pair => format!("t{place} u{place}: {needs}\n{write}"),
            });
            // It would run a shared recipe before what only one of the targets needs is made.
            let addition = addition.iter().filter(|_| !matches!(kind, Kind::Pair));
            additions.extend(addition.map(|index| format!("t{place}: {} $SRC h\n", name(index))));
            files.push(format!("t{place}"));
            files.extend(matches!(kind, Kind::Pair).then(|| format!("u{place}")));
        }
        texts.reverse();
        let runs = runs.into_iter().map(|(edits, option, goals)| {
            let mut goals: Vec<String> =
                goals.iter().map(|index| index.get(&files[SOURCES.len()..]).clone()).collect();
            goals.dedup();
            // Of goals made one by one, it lets a later one name an earlier in `$target` again.
            let has_pair = rules.iter().any(|(kind, ..)| matches!(kind, Kind::Pair));
            if has_pair && (option == "-s" || goals.is_empty()) {
                goals = Vec::from_iter(files.last().cloned());
            }
            (edits, option.split_whitespace().map(String::from).chain(goals).collect())
        });
        History {
            makefile: [START, &texts.concat(), &additions, META_RULES].concat(),
            runs: runs.collect(),
            sources: SOURCES.len(),
            files,
        }
    })
}
