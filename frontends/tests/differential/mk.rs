//! Generates mkfiles with meta-rules, every attribute, merged rules, recipes for several targets,
//! and missing intermediate files.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::history::{History, Run, edits};

const SOURCES: &[&str] = &["a.c", "b.c", "c.y", "h"];
const BY_META_RULES: &[&str] = &["c.c", "a.o", "b.o", "c.o", "a.list"];
const START: &str =
    "SRC=a.c b.c\nOBJ=${SRC:%.c=%.o} c.o\nWORD='x  y' z\nDATE=touch -t 201001010000\n";
// The recipes give their targets mtimes that are a second apart, because 9base's mk treats a target
// as out of date if its mtime equals that of a prerequisite.
const META_RULES: &str = "\
%.o:n: %.c\n\techo $target: $prereq >> log; cat $prereq > $target; $DATE.02 $target\n\
&.c: &.y\n\techo $target: $prereq >> log; cat $stem.y > $target; $DATE.01 $target\n\
'^(.)\\.(l|list)':R: '\\1.c'\n\techo $target: $stem1 $stem2 >> log; cat $prereq > $target; $DATE.03 $target\n\
b.o: h\n";
const LOG: &str = "\techo $target: $prereq >> log\n";
const WRITE: &str = "for t in $target; do cat /dev/null $prereq 2>&1 | cksum > $t; done";
const FAIL: &str = "\ttest $(cat h) = h || { echo failed $target >> log; false; }\n";
/// The options for a run. `NPROC` is always combined with `-k`, because otherwise timing would
/// decide which of the parallel recipes run before a failure stops the build.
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
    /// A rule that writes its target. The fields are the attributes and extra lines for the end of
    /// the recipe.
    File(&'static str, &'static str),
    /// A rule that creates its target only if the file does not exist yet.
    Lazy,
    /// A rule with the attribute P, whose program compares the content of the target with that of a
    /// source. The prerequisite is never a generated file, because 9base's mk would run the
    /// comparison before it has made that file.
    Compared,
    /// A rule with the attribute P that creates no file, and is out of date once the source `h` has
    /// been edited. The field holds further attributes.
    ComparedWithoutFile(&'static str),
    /// A rule that creates no file. The fields are the attributes and the recipe.
    NoFile(&'static str, &'static str),
    Pair,
    VirtualPair,
}

/// Chooses a kind of rule. Kinds that are rare in real mkfiles are chosen less often.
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
        let mut texts = Vec::new();
        let mut additions = String::new();
        let mut repeats = false;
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
            // A pair (two targets that share a rule) gets no second rule. 9base's mk would run the
            // shared recipe before it has made a prerequisite that only one of the two targets
            // needs.
            if !is_pair && let Some(index) = addition {
                additions += &format!("{targets}: {} $SRC h\n", name(index));
            }
            files.extend(targets.split(' ').map(String::from));
            repeats |=
                is_pair || matches!(kind, Kind::NoFile("", LOG) | Kind::ComparedWithoutFile(""));
        }
        texts.reverse();
        let runs = runs.into_iter().map(|(edits, options, goals)| {
            let mut goals: Vec<String> =
                goals.iter().map(|index| index.get(&files[SOURCES.len()..]).clone()).collect();
            // With `-s`, or with no goals on the command line, mk makes its goals one at a time.
            // 9base's mk may then run a recipe again for each goal, if the rule has two targets or
            // creates no file. `mamfrom` deliberately does not. To avoid that known difference, give
            // such a run a single goal.
            if repeats && (options == "-s" || goals.is_empty()) {
                goals = Vec::from_iter(files.last().cloned());
            }
            let mut options: Vec<String> = options.split_whitespace().map(String::from).collect();
            // A rule with the attribute P runs a program to decide whether its target is out of date.
            // While 9base's mk waits for that program, it may or may not notice that a recipe has
            // failed. Add `-k` (keep going), so that this timing does not affect which recipes run.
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
