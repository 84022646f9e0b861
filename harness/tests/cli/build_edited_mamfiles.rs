//! Tests `mamtest build` after random edits to Mamfiles, included files, sources and `NAME=VALUE`
//! arguments. A rebuild in the existing copy of the tree must give the same outputs as a build in a
//! fresh copy, and must not run any action needlessly.
//!
//! Each output depends on the whole text of its action and on the contents of its prerequisites. An
//! action has therefore run needlessly if its output is the same as before, and no prerequisite has
//! been written since the action last ran.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;

use crate::seeds::{let_children_be_interrupted, seeded};

const TARGETS: usize = 5;
/// The source files. The first two must exist, and the others are optional (`dontcare`).
const SOURCES: [&str; 4] = ["s0", "s1", "s2", "s3"];
const VARIABLES: [&str; 3] = ["A", "B", "C"];

const FIRST_LINES: &str = "\
setv MAMAKE_STRICT 5
makp s0
makp s1
makp s2 dontcare
make ./s3 virtual
  makp s3 dontcare
done
";
const START_OF_ACTION: &str = "exec - exec > %{@}\n";
/// The last lines of each generated action. They write the values of the variables and the contents of
/// the prerequisites to the output. If the target's name equals `$AT`, they run the code in
/// `$INCIDENT`, which makes the build fail or interrupts it. Finally they log the target, its checksum
/// and its prerequisites to `$LOG`.
const END_OF_ACTION: &str = r#"exec - echo %{A-} , %{B-} , %{C-} , %{mam_libx-} , $SHIM , %{^}
exec - test %{@} != "$AT" || eval "$INCIDENT"
exec - for f in %{^}; do cat $f 2>/dev/null || echo none; done
exec - echo %{@} $(cksum < %{@} | tr -d ' ') %{^} >> "$LOG"
"#;
/// The lines that generate the file `gen.mam` and include it.
///
/// The test requires each output to change whenever the text of its action changes. A `shim` line
/// changes that text, by adding code that sets `$SHIM`. So this action also writes `$SHIM` to its
/// output.
const GENERATED_INCLUDE: &str = r#"make gen.mam
  makp conf
  exec - { cat conf; echo note $SHIM; } > gen.mam
  exec - echo gen.mam $(cksum < gen.mam | tr -d ' ') conf >> "$LOG"
done
prev gen.mam
incl gen.mam
"#;

/// A part of the Mamfile that an edit moves or removes as a whole: the start of a target's block, the
/// end of that block, or some other lines.
#[derive(Clone, Debug, PartialEq)]
enum Item {
    Open(usize),
    Close(usize),
    Lines(String),
}

#[derive(Clone, Debug)]
enum Edit {
    /// Adds a line. The numbers choose the kind of line, the name in it, and its position.
    AddLine(usize, usize, usize),
    MoveLine(usize, usize),
    RemoveLine(usize),
    /// Moves the block of a target to a position, or adds it there if the target has no block.
    PlaceBlock(usize, usize),
    RemoveBlock(usize),
    /// Rewrites the named file so that it consists of `setv` lines. The number is a bit mask with one
    /// bit for each of `VARIABLES`. The file sets the variables whose bits are set.
    ChangeInclude(&'static str, usize),
    ChangeRequirements,
    ToggleOperand(usize),
    WriteSource(usize),
    RemoveOptionalSource(usize),
}

#[derive(Clone, Debug)]
struct Step {
    edits: Vec<Edit>,
    /// If set, an extra build runs before the build that is checked, and is made to fail or is
    /// interrupted. The fields are the shell code that does this, and the number of the target whose
    /// action runs that code.
    incident: Option<(&'static str, usize)>,
    is_parallel: bool,
}

fn step() -> impl Strategy<Value = Step> {
    let place = || 0..1000_usize;
    let edit = prop_oneof![
        5 => (0..9_usize, place(), place()).prop_map(|(kind, name, at)| Edit::AddLine(kind, name, at)),
        5 => (place(), place()).prop_map(|(from, to)| Edit::MoveLine(from, to)),
        3 => place().prop_map(Edit::RemoveLine),
        2 => (0..TARGETS, place()).prop_map(|(target, at)| Edit::PlaceBlock(target, at)),
        1 => (0..TARGETS).prop_map(Edit::RemoveBlock),
        2 => (0..8_usize).prop_map(|bits| Edit::ChangeInclude("plain.mam", bits)),
        3 => (0..8_usize).prop_map(|bits| Edit::ChangeInclude("conf", bits)),
        1 => Just(Edit::ChangeRequirements),
        2 => (0..VARIABLES.len()).prop_map(Edit::ToggleOperand),
        2 => (0..SOURCES.len()).prop_map(Edit::WriteSource),
        2 => (2..SOURCES.len()).prop_map(Edit::RemoveOptionalSource),
    ];
    let incidents = ["exit 3", "kill -s INT $OUTER; sleep 60", "kill -s TERM $PPID; sleep 60"];
    let incident =
        prop::option::weighted(0.4, (prop::sample::select(incidents.to_vec()), 0..TARGETS));
    (vec(edit, 1..4), incident, prop::bool::weighted(0.3)).prop_map(|(edits, incident, jobs)| {
        // An interrupted build is always serial. Under `-j`, the signal could hit a second action that
        // has already logged its run. That action would have to run again, and the test would wrongly
        // count the rerun as needless.
        let is_interrupted = incident.is_some_and(|(code, _)| code.starts_with("kill"));
        Step { edits, incident, is_parallel: jobs && !is_interrupted }
    })
}

/// The tree under test, and the test's record of what has happened to it.
struct World {
    top: TempDir,
    items: Vec<Item>,
    operands: BTreeMap<&'static str, u32>,
    /// A counter that increases with each edit and each finished action. It serves as a clock. Each
    /// edit also includes the counter in the text that it writes, so that the text is unique.
    serial: u32,
    /// For each file, the value of `serial` when the file was last written or removed.
    written: BTreeMap<String, u32>,
    /// The checksum that each output had when its action last finished.
    checksums: BTreeMap<String, String>,
}

impl World {
    fn new() -> World {
        let lines = |text: &str| Item::Lines(text.to_owned());
        let items = vec![
            Item::Open(0),
            lines("prev s0\n"),
            lines("prev ./s3\n"),
            Item::Close(0),
            lines("incl plain.mam\n"),
            Item::Open(1),
            lines("prev s2\n"),
            Item::Close(1),
            lines(GENERATED_INCLUDE),
            lines("setv C first\n"),
            Item::Open(2),
            Item::Open(3),
            lines("prev s1\n"),
            Item::Close(3),
            Item::Close(2),
        ];
        let mut world = World {
            top: TempDir::new().unwrap(),
            items,
            operands: BTreeMap::new(),
            serial: 0,
            written: BTreeMap::new(),
            checksums: BTreeMap::new(),
        };
        fs::create_dir(world.top.path().join("tree")).unwrap();
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_mamtest"), world.top.path().join("mamake"))
            .unwrap();
        for source in 0..SOURCES.len() {
            world.apply(&Edit::WriteSource(source));
        }
        world.apply(&Edit::ChangeInclude("plain.mam", 1));
        world.apply(&Edit::ChangeInclude("conf", 2));
        world
    }

    fn write(&mut self, name: &str, content: &str) {
        let path = self.top.path().join("tree").join(name);
        if fs::read_to_string(&path).ok().as_deref() != Some(content) {
            fs::write(path, content).unwrap();
            self.written.insert(name.to_owned(), self.serial);
        }
    }

    fn new_lines(&mut self, kind: usize, name: usize) -> String {
        let serial = self.serial;
        match kind {
            0 => format!("setv {} v{serial}\n", VARIABLES[name % VARIABLES.len()]),
            1 => format!("exec - echo e{serial}\n"),
            2 => format!("shim - SHIM=$SHIM.{serial}\n"),
            3 => format!("prev {}\n", ["s0", "s1", "s2", "./s3", "t0", "t1", "t3"][name % 7]),
            4 => {
                self.write(&format!("m{serial}"), "m\n");
                format!("makp m{serial}\n")
            }
            5 => "bind -lx\n".to_owned(),
            6 => "incl plain.mam\n".to_owned(),
            7 => format!(
                "loop L a b\nmake %{{L}}{serial}\n{START_OF_ACTION}{END_OF_ACTION}done\ndone\n"
            ),
            _ => format!("note {serial}\n"),
        }
    }

    /// Maps the random number `choice` to the index of an `Item::Lines`. Returns `None` if there is no
    /// such item.
    fn line_at(&self, choice: usize) -> Option<usize> {
        let lines = (0..self.items.len()).filter(|&at| matches!(self.items[at], Item::Lines(_)));
        let lines: Vec<usize> = lines.collect();
        lines.get(choice % lines.len().max(1)).copied()
    }

    /// Removes the block of `target` from the Mamfile and returns it. Returns a new, empty block if the
    /// target has none.
    fn take_block(&mut self, target: usize) -> Vec<Item> {
        let position = |item: Item| self.items.iter().position(|other| *other == item);
        match (position(Item::Open(target)), position(Item::Close(target))) {
            (Some(first), Some(last)) => self.items.drain(first..=last).collect(),
            _ => vec![Item::Open(target), Item::Close(target)],
        }
    }

    fn insert(&mut self, items: Vec<Item>, choice: usize) {
        let at = choice % (self.items.len() + 1);
        self.items.splice(at..at, items);
    }

    fn apply(&mut self, edit: &Edit) {
        self.serial += 1;
        let serial = self.serial;
        match *edit {
            Edit::AddLine(kind, name, at) => {
                let lines = self.new_lines(kind, name);
                self.insert(vec![Item::Lines(lines)], at);
            }
            Edit::MoveLine(from, to) => {
                let lines = self.line_at(from).map(|at| self.items.remove(at));
                self.insert(lines.into_iter().collect(), to);
            }
            Edit::RemoveLine(choice) => {
                if let Some(at) = self.line_at(choice) {
                    self.items.remove(at);
                }
            }
            Edit::PlaceBlock(target, at) => {
                let block = self.take_block(target);
                self.insert(block, at);
            }
            Edit::RemoveBlock(target) => drop(self.take_block(target)),
            Edit::ChangeInclude(file, bits) => {
                let chosen = VARIABLES.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 == 1);
                let lines: String =
                    chosen.map(|(_, name)| format!("setv {name} i{serial}\n")).collect();
                self.write(file, &lines);
            }
            Edit::ChangeRequirements => self.write("x.req", &format!("-lx -lr{serial}\n")),
            Edit::ToggleOperand(variable) => {
                if self.operands.remove(VARIABLES[variable]).is_none() {
                    self.operands.insert(VARIABLES[variable], serial);
                }
            }
            Edit::WriteSource(source) => self.write(SOURCES[source], &format!("{serial}\n")),
            Edit::RemoveOptionalSource(source) => {
                if fs::remove_file(self.top.path().join("tree").join(SOURCES[source])).is_ok() {
                    self.written.insert(SOURCES[source].to_owned(), serial);
                }
            }
        }
        self.write("Mamfile", &self.mamfile());
    }

    fn mamfile(&self) -> String {
        let lines = self.items.iter().map(|item| match item {
            Item::Open(target) => format!("make t{target}\n{START_OF_ACTION}"),
            Item::Close(_) => format!("{END_OF_ACTION}done\n"),
            Item::Lines(lines) => lines.clone(),
        });
        FIRST_LINES.to_owned() + &lines.collect::<String>()
    }

    /// Runs `mamtest build` with the folder `out`, and returns its exit status and its standard error.
    fn build(&self, out: &str, options: &str, step: &Step) -> (Option<i32>, String) {
        let operands = self.operands.iter().map(|(name, value)| format!(" {name}=o{value}"));
        let operands = operands.collect::<String>();
        let jobs = if step.is_parallel { "-j3" } else { "" };
        let code = format!(
            "export OUTER=$$; exec $0 build tree {out} {options} -- mamake {jobs}{operands}"
        );
        let mut shell = Command::new("sh");
        shell.args(["-c", &code, env!("CARGO_BIN_EXE_mamtest")]).current_dir(self.top.path());
        shell.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        shell.env("TMPDIR", self.top.path()).env("LOG", self.top.path().join(format!("{out}.log")));
        if let Some((code, target)) = step.incident {
            shell.env("AT", format!("t{target}")).env("INCIDENT", code);
        }
        let output = shell.output().unwrap();
        (output.status.code(), String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// Reads and empties the log of the actions that ran in `kept`, the build folder that is reused
    /// after each edit. Returns the targets whose actions ran needlessly.
    fn take_needless_runs(&mut self) -> BTreeSet<String> {
        let log = self.top.path().join("kept.log");
        let lines = fs::read_to_string(&log).unwrap_or_default();
        fs::write(log, "").unwrap();
        let mut needless = BTreeSet::new();
        for line in lines.lines() {
            let words: Vec<&str> = line.split(' ').collect();
            let (target, checksum, prerequisites) = (words[0], words[1], &words[2..]);
            let written = |name: &str| self.written.get(name.trim_start_matches("./"));
            let has_new_prerequisite =
                prerequisites.iter().any(|name| written(name) > written(target));
            let earlier = self.checksums.insert(target.to_owned(), checksum.to_owned());
            if earlier.as_deref() == Some(checksum) && !has_new_prerequisite {
                needless.insert(target.to_owned());
            }
            self.serial += 1;
            self.written.insert(target.to_owned(), self.serial);
        }
        needless
    }

    /// Returns the contents of the outputs in `folder`. The folder `fresh` holds a build from scratch,
    /// and its files (except hidden ones) determine which names are read.
    fn outputs(&self, folder: &str) -> BTreeMap<String, Option<String>> {
        let entries = fs::read_dir(self.top.path().join("fresh")).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let read = |name: &str| fs::read_to_string(self.top.path().join(folder).join(name)).ok();
        names
            .filter(|name| !name.starts_with('.'))
            .map(|name| (name.clone(), read(&name)))
            .collect()
    }
}

fn check(options: &str, steps: &[Step]) -> Result<(), TestCaseError> {
    let_children_be_interrupted();
    let mut world = World::new();
    let plain = Step { edits: Vec::new(), incident: None, is_parallel: false };
    prop_assert_eq!(world.build("kept", options, &plain).0, Some(0));
    world.take_needless_runs();
    for step in steps {
        let items_before = world.items.clone();
        for edit in &step.edits {
            world.apply(edit);
        }
        let undisturbed = Step { incident: None, ..step.clone() };
        let mut messages = world.mamfile();
        if step.incident.is_some() {
            messages += &world.build("kept", options, step).1;
        }
        let (status, last_stderr) = world.build("kept", options, &undisturbed);
        messages += &last_stderr;
        let _ = fs::remove_dir_all(world.top.path().join("fresh"));
        prop_assert_eq!(status, world.build("fresh", "", &plain).0, "{}", messages);
        let needless = world.take_needless_runs();
        if status == Some(0) {
            prop_assert_eq!(world.outputs("kept"), world.outputs("fresh"), "{}", messages);
            prop_assert!(needless.is_empty(), "{:?} ran in vain:\n{}", needless, messages);
        } else {
            // The edits have broken the Mamfile, so undo the changes to its lines. Forget the
            // checksums too, because the text of any action may have been different in the failed
            // build.
            prop_assert_eq!(status, Some(1), "{}", messages);
            world.items = items_before;
            world.checksums.clear();
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(25))]
    #[test]
    fn a_build_reruns_what_an_edit_has_changed_and_nothing_else(steps in vec(step(), 2..7)) {
        check("", &steps)?;
    }
}

proptest! {
    // This test generates few inputs, because it is slow. With `--impl`, each build after an edit waits
    // until the clock reaches the next second.
    #![proptest_config(seeded(3))]
    #[test]
    fn a_build_with_another_implementation_reruns_only_what_an_edit_has_changed(steps in vec(step(), 2..4)) {
        check("--impl ./mamake", &steps)?;
    }
}
