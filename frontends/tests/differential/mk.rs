//! mkfiles with meta-rules, every attribute, merged rules, shared recipes and missing intermediates.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::history::{History, Run, edits};

const SOURCES: &[&str] = &["a.c", "b.c", "c.y", "h"];
const BY_META_RULES: &[&str] = &["c.c", "a.o", "b.o", "c.o", "a.list"];
const START: &str =
    "SRC=a.c b.c\nOBJ=${SRC:%.c=%.o} c.o\nWORD='x  y' z\nDATE=touch -t 201001010000\n";
// Recipes date their targets a second apart, since 9base's mk takes an equal date for stale.
const META_RULES: &str = "\
%.o:n: %.c\n\techo $target: $prereq >> log; cat $prereq > $target; $DATE.02 $target\n\
&.c: &.y\n\techo $target: $prereq >> log; cat $stem.y > $target; $DATE.01 $target\n\
'^(.)\\.(l|list)':R: '\\1.c'\n\techo $target: $stem1 $stem2 >> log; cat $prereq > $target; $DATE.03 $target\n\
b.o: h\n";
const LOG: &str = "\techo $target: $prereq >> log\n";
const WRITE: &str = "for t in $target; do cat /dev/null $prereq 2>&1 | cksum > $t; done";
const FAIL: &str = "\ttest $(cat h) = h || { echo failed $target >> log; false; }\n";
/// With several slots, only `-k` makes it certain which recipes run.
const OPTIONS: &[&str] = &[
    "",
    "",
    "",
    "",
    "-n",
    "-k",
    "-a",
    "-i",
    "-s",
    "-t",
    "-n -t",
    "-wh",
    "-wa.o",
    "-n -wc.y",
    "WORD=given",
    "-k NPROC=3",
    "-k -a NPROC=2",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// With these attributes, and this after the line that writes the target.
    File(&'static str, &'static str),
    /// It leaves its target alone if that exists.
    Lazy,
    /// It goes by the content of a source. 9base's mk would compare a product before it is made.
    Compared,
    /// With these attributes, it leaves no file, and is due once a source has been edited.
    ComparedWithoutFile(&'static str),
    /// With these attributes and this recipe, it leaves no file.
    NoFile(&'static str, &'static str),
    Pair,
    VirtualPair,
}

/// What is rare in real mkfiles is rare here.
fn kinds() -> impl Strategy<Value = Kind> {
    const COMMON: &[Kind] = &[
        Kind::File("", ""),
        Kind::File("", "\techo $WORD \"$WORD\" new $newprereq | tee -a log\n"),
        Kind::File("Q:", "\techo quiet $alltarget\n"),
        Kind::File("E:", "\tfalse\n\techo on >> log\n"),
        Kind::File("", FAIL),
        Kind::File("D:", FAIL),
        Kind::Lazy,
        Kind::NoFile("V:", ""),
    ];
    const RARE: &[Kind] = &[
        Kind::File("U:", ""),
        Kind::Compared,
        Kind::ComparedWithoutFile("V"),
        Kind::ComparedWithoutFile(""),
        Kind::NoFile("V:", LOG),
        Kind::NoFile("", LOG),
        Kind::NoFile("N:", ""),
        Kind::Pair,
        Kind::VirtualPair,
    ];
    prop_oneof![5 => select(COMMON), 1 => select(RARE)]
}

pub fn histories() -> impl Strategy<Value = History> {
    let rule = (kinds(), vec(any::<Index>(), 1..4), prop::option::of(any::<Index>()));
    let run = (edits(), select(OPTIONS), vec(any::<Index>(), 0..4));
    (vec(rule, 1..7), vec(run, 1..5)).prop_map(|(rules, runs)| {
        let mut files: Vec<String> =
            [SOURCES, BY_META_RULES].concat().into_iter().map(String::from).collect();
        let (mut texts, mut additions, mut repeats) = (Vec::new(), String::new(), false);
        for (number, (kind, needs, addition)) in rules.iter().enumerate() {
            let name =
                |index: &Index| files.get(index.index(files.len() + 1)).map_or("$OBJ", |name| name);
            let needs = needs.iter().map(name).collect::<Vec<_>>().join(" ");
            let write = format!("{WRITE}; $DATE.1{number} $target");
            let is_pair = matches!(kind, Kind::Pair | Kind::VirtualPair);
            let targets = match kind {
                _ if is_pair => format!("t{number} u{number}"),
                Kind::NoFile("N:", _) => format!("n{number}"),
                _ => format!("t{number}"),
            };
            texts.push(match kind {
                Kind::File(attributes, more) => {
                    format!("{targets}:{attributes} {needs}\n{LOG}\t{write}\n{more}")
                }
                Kind::Lazy => {
                    format!("{targets}: {needs}\n{LOG}\ttest -e $target || {{ {write}; }}\n")
                }
                Kind::Compared => {
                    format!("{targets}:Pcmp -s: h\n{LOG}\tcp h $target; $DATE.1{number} $target\n")
                }
                Kind::ComparedWithoutFile(attributes) => {
                    format!("{targets}:{attributes}Ptest $(cat h) = h || false: h\n{LOG}")
                }
                Kind::NoFile(attributes, recipe) => {
                    format!("{targets}:{attributes} {needs}\n{recipe}")
                }
                Kind::Pair => format!("{targets}: {needs}\n{LOG}\t{write}\n"),
                Kind::VirtualPair => format!("{targets}:V: {needs}\n{LOG}"),
            });
            // 9base's mk would run a shared recipe before what only one of the targets needs is made.
            let addition = addition.iter().filter(|_| !is_pair);
            additions.extend(addition.map(|index| format!("{targets}: {} $SRC h\n", name(index))));
            files.extend(targets.split(' ').map(String::from));
            repeats |=
                is_pair || matches!(kind, Kind::NoFile("", LOG) | Kind::ComparedWithoutFile(""));
        }
        texts.reverse();
        let runs = runs.into_iter().map(|(edits, options, goals)| {
            let mut goals: Vec<String> =
                goals.iter().map(|index| index.get(&files[SOURCES.len()..]).clone()).collect();
            // Of goals made one by one, 9base's mk makes such a target again, as it is no newer
            // than its prerequisite.
            if repeats && (options == "-s" || goals.is_empty()) {
                goals = Vec::from_iter(files.last().cloned());
            }
            let mut options: Vec<String> = options.split_whitespace().map(String::from).collect();
            // While it waits for a comparison, it may or may not see a recipe end.
            if rules
                .iter()
                .any(|(kind, ..)| matches!(kind, Kind::Compared | Kind::ComparedWithoutFile(_)))
            {
                options.insert(0, "-k".into());
            }
            Run { edits, options, goals }
        });
        History {
            makefile: [START, &texts.concat(), &additions, META_RULES].concat(),
            runs: runs.collect(),
            sources: SOURCES.len(),
            files,
        }
    })
}
