//! Helpers for the tests in `builds.rs`: a generator of random projects, and a temporary folder in
//! which to build one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, SystemTime};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tempfile::TempDir;

/// A part of a generated Mamfile: a `makp` line for a new source, a `prev` line for an earlier rule, or
/// a `make` block.
#[derive(Clone, Debug)]
pub enum Node {
    Source,
    Prev(Index),
    Rule { is_virtual: bool, children: Vec<Node> },
}

/// A generated project: the lines of its Mamfile, its sources, and the sources on which each target
/// depends.
#[derive(Clone, Debug, Default)]
pub struct Project {
    pub level: u8,
    pub lines: Vec<String>,
    pub sources: Vec<String>,
    /// The targets in the order of their `done` lines. Each has the sources on which it depends,
    /// directly or indirectly.
    pub targets: Vec<(String, BTreeSet<String>)>,
    /// All finished rules, including sources and virtual rules, in the same form as `targets`. A `prev`
    /// line may name any of them.
    made: Vec<(String, BTreeSet<String>)>,
}

/// Generates a project in which the name of every rule ends in `suffix`.
pub fn project(suffix: &'static str) -> impl Strategy<Value = Project> {
    let leaf = prop_oneof![2 => Just(Node::Source), 1 => any::<Index>().prop_map(Node::Prev)];
    let node = leaf.prop_recursive(4, 16, 4, |inner| {
        (prop::bool::weighted(0.2), vec(inner, 0..4))
            .prop_map(|(is_virtual, children)| Node::Rule { is_virtual, children })
    });
    (0..=5u8, vec(node, 1..4)).prop_map(move |(level, children)| {
        let mut project = Project { level, ..Project::default() };
        project.add(&Node::Rule { is_virtual: false, children }, suffix);
        project
    })
}

impl Project {
    /// Appends the lines for `node` to the Mamfile, and returns the sources on which `node` depends.
    fn add(&mut self, node: &Node, suffix: &str) -> BTreeSet<String> {
        let number = self.lines.len();
        let (name, below) = match node {
            Node::Prev(_) if self.made.is_empty() => return BTreeSet::new(),
            Node::Prev(index) => {
                let (name, below) = index.get(&self.made).clone();
                self.lines.push(format!("prev {name}"));
                return below;
            }
            Node::Source => {
                let name = format!("s{number}{suffix}");
                self.lines.push(format!("makp {name}"));
                self.sources.push(name.clone());
                (name.clone(), BTreeSet::from([name]))
            }
            Node::Rule { is_virtual, children } => {
                let name = format!("t{number}{suffix}");
                self.lines
                    .push(format!("make {name}{}", if *is_virtual { " virtual" } else { "" }));
                let below: BTreeSet<_> =
                    children.iter().flat_map(|child| self.add(child, suffix)).collect();
                if !is_virtual {
                    let read =
                        "for f in %{^}; do test -f $f && read line < $f && all=$all,$line; done";
                    self.lines.push(format!(
                        "exec - echo %{{@}}; {read}; echo \"%{{@}}($all)\" > %{{@}}"
                    ));
                    self.targets.push((name.clone(), below.clone()));
                }
                self.lines.push("done".to_owned());
                (name, below)
            }
        };
        self.made.push((name, below.clone()));
        below
    }

    pub fn mamfile(&self, lines: &[String]) -> String {
        format!("setv MAMAKE_STRICT {}\n{}\n", self.level, lines.join("\n"))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The targets whose actions ran, in order. Each action prints the name of its target.
    pub actions: Vec<String>,
    /// The content of each target's file after the build.
    pub outputs: BTreeMap<String, String>,
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new(mamfile: &str, sources: impl IntoIterator<Item: AsRef<str>>) -> Folder {
        let folder = Folder(TempDir::new().unwrap());
        folder.write("Mamfile", mamfile);
        for name in sources {
            folder.write(name.as_ref(), &format!("{}\n", name.as_ref()));
        }
        folder
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    /// Runs the reference interpreter, and then moves the mtime of every file back by an hour. Any file
    /// that is written later is therefore newer.
    pub fn build(&self) -> Outcome {
        let mut mamake = Command::new(env!("CARGO_BIN_EXE_mamtest"));
        let output = mamake.arg0("mamake").env_clear().current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let mut outputs = BTreeMap::new();
        for entry in fs::read_dir(&self.0).unwrap().map(Result::unwrap) {
            let modified: SystemTime = entry.metadata().unwrap().modified().unwrap();
            File::open(entry.path())
                .unwrap()
                .set_modified(modified - Duration::from_secs(3600))
                .unwrap();
            let name = entry.file_name().into_string().unwrap();
            if name.starts_with('t') {
                outputs.insert(name, fs::read_to_string(entry.path()).unwrap());
            }
        }
        Outcome {
            actions: String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect(),
            outputs,
        }
    }
}
