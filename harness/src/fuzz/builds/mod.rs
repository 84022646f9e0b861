//! Generates complete builds. The language fully specifies the outcome of each build, so any two
//! correct implementations must agree on it.

mod actions;
mod extremes;
mod libraries;
mod references;
mod rules;
mod steps;

use std::collections::BTreeSet;

use super::draft::{Draft, Terms};
use super::genome::{Choices, Genome};
use crate::support::scope::{Edition, Level};

/// The names of the leaves, which are the subfolders of a recursive build. The list is deliberately
/// not in the order in which the leaves must be built.
const LEAVES: [&str; 5] = ["app", "libb", "liba", "INIT", "zed"];

struct BuildGenerator<'a> {
    draft: Draft<'a>,
    /// The path prefix of the source tree. It is empty if the build has no viewpath.
    source_root: &'static str,
    /// The path prefix of the build tree. It is empty if the build has no viewpath.
    build_root: &'static str,
    /// The folder that `INSTALLROOT` names, relative to the folder of the case.
    install_root: String,
    /// The folder that `PACKAGEROOT` names, relative to the folder of the case.
    package_root: String,
    /// The text in the middle of each generated name, between its stem and its number. It is usually
    /// empty. Some builds use it to test very long names, or names with unusual characters.
    name_filler: String,
    recursive: bool,
    /// Whether `MAMAKE_STRICT` is set in the environment instead of in the Mamfile.
    level_from_outside: bool,
    line_end: &'static str,
    /// The state of the Mamfile that is being written.
    mamfile: MamfileDraft,
    leaf_count: usize,
    /// The paths of the source files, which a step between two runs may touch or remove.
    sources: Vec<String>,
    /// The paths of the outputs, which a step between two runs may touch or remove.
    outputs: Vec<String>,
    /// The rule names that a run may give as its target.
    targets: Vec<String>,
    /// Whether the build has a rule that writes no file although it is not virtual. With `-i`, such a
    /// build can trigger `ignore-status`, a bug of the original `mamake` (see `docs/deviations.md`).
    has_rule_without_output: bool,
    /// The targets that are declared without a `make` block. The original `mamake` reports an error if
    /// the command line names one of them. That bug is `named-target` in `docs/deviations.md`.
    makp_targets: BTreeSet<String>,
}

/// The part of the generator's state that belongs to one Mamfile.
#[derive(Default)]
struct MamfileDraft {
    /// The folder of the Mamfile. It is empty for the top-level Mamfile. For a leaf, it is the leaf's
    /// path with a final `/`.
    path: String,
    open: Vec<OpenScope>,
    /// The names of the rules whose definitions are complete. The names are not expanded, so the name
    /// of a rule in a loop contains a reference such as `%{i}`.
    made: Vec<String>,
    defined: BTreeSet<&'static str>,
    names_used: usize,
    bound: BTreeSet<&'static str>,
}

struct OpenRule {
    name: String,
    /// Whether the rule's action ends with a line that writes the target.
    writes_file: bool,
    /// The line that will close the rule.
    done: String,
}

enum OpenScope {
    Rule(OpenRule),
    Loop { variable: &'static str, words: Vec<&'static str> },
    Include { file: String },
}

pub fn generate<'a>(genome: &Genome, terms: &'a Terms) -> Draft<'a> {
    let mut generator = BuildGenerator::new(&mut Choices::of(&genome.setup), terms);
    for gene in &genome.lines {
        generator.statement(&mut Choices::of(gene));
    }
    generator.close_all();
    generator.draft.avoid_newer_by_prev();
    generator.steps(&genome.steps);
    generator.draft
}

impl<'a> BuildGenerator<'a> {
    fn new(choices: &mut Choices, terms: &'a Terms) -> BuildGenerator<'a> {
        let level = choices.below(usize::from(terms.highest_level) + 1) as Level;
        let mut draft = Draft::new(terms, level);
        draft.add_feature(&format!("level {level}"));
        let viewpath = choices.chance(35);
        let mut generator = BuildGenerator {
            source_root: if viewpath { "src/" } else { "" },
            build_root: if viewpath { "build/" } else { "" },
            install_root: "install".to_owned(),
            package_root: "package".to_owned(),
            name_filler: String::new(),
            recursive: choices.chance(20),
            level_from_outside: choices.chance(4)
                && level > 0
                && draft.risks("strict-from-outside"),
            line_end: if choices.chance(2) && draft.risks("windows-text") { "{{x0d}}" } else { "" },
            draft,
            mamfile: MamfileDraft::default(),
            leaf_count: 0,
            sources: Vec::new(),
            outputs: Vec::new(),
            targets: Vec::new(),
            has_rule_without_output: false,
            makp_targets: BTreeSet::new(),
        };
        generator.environment(choices);
        generator.choose_extreme_names(choices);
        generator.begin_mamfile();
        if generator.recursive {
            generator.draft.add_feature("recursion");
            generator.write("make all virtual");
            generator.write("  exec - mamake -r 'pkg/*' %{MAMAKEARGS}");
            generator.write("done");
            generator.next_leaf(choices);
        }
        generator
    }

    fn statement(&mut self, choices: &mut Choices) {
        type Statement<'a> = fn(&mut BuildGenerator<'a>, &mut Choices);
        let statements: [(usize, Statement<'a>); 19] = [
            (34, BuildGenerator::echo),
            (42, BuildGenerator::open_rule),
            (44, |generator, _| generator.close()),
            (32, BuildGenerator::source),
            (22, BuildGenerator::prev),
            (22, BuildGenerator::setv),
            (7, BuildGenerator::failing_line),
            (6, BuildGenerator::shim),
            (8, BuildGenerator::open_loop),
            (6, BuildGenerator::open_include),
            (10, BuildGenerator::bind),
            (2, BuildGenerator::probe),
            (8, BuildGenerator::next_leaf),
            (6, BuildGenerator::comment),
            (4, BuildGenerator::repeat_rule),
            (2, BuildGenerator::bad_line),
            (5, BuildGenerator::extreme_text),
            (2, BuildGenerator::many_prerequisites),
            (5, BuildGenerator::bind_after_change),
        ];
        choices.weighted(statements)(self, choices);
    }

    fn begin_mamfile(&mut self) {
        self.draft.create(&self.current_file(), "", &[]);
        if self.draft.level > 0 && !self.level_from_outside {
            self.write(&format!("setv MAMAKE_STRICT {}", self.draft.level));
        }
    }

    fn next_leaf(&mut self, choices: &mut Choices) {
        if !self.recursive {
            return;
        }
        let Some(&name) = LEAVES.get(self.leaf_count) else { return };
        self.close_all();
        self.leaf_count += 1;
        let suffix = if choices.chance(3) && self.draft.risks("quoting") { " 2" } else { "" };
        self.mamfile =
            MamfileDraft { path: format!("pkg/{name}{suffix}/"), ..MamfileDraft::default() };
        if !self.build_root.is_empty() {
            self.draft.create(&self.build_path(""), "", &[]);
        }
        self.begin_mamfile();
    }

    fn comment(&mut self, choices: &mut Choices) {
        let legacy = self.draft.level == 0;
        let line = choices.one_of([
            "note",
            "",
            "note %{undefined} done",
            if legacy { "info mam" } else { "note" },
            if legacy { "meta a b" } else { "" },
        ]);
        self.draft.add_feature(
            line.split(' ').next().filter(|word| !word.is_empty()).unwrap_or("empty line"),
        );
        self.write(line);
    }

    fn bad_line(&mut self, choices: &mut Choices) {
        self.draft.add_feature("bad line");
        let line = match choices.below(12) {
            0 => "nonsense here",
            1 => "mkae x",
            2 => "setv X %{undefined}",
            3 => "makp x misspelt",
            4 => "bind x",
            5 => "loop i",
            6 => "incl nowhere.mam",
            7 => "makp nowhere",
            8 if self.draft.level > 0 => "info mam",
            9 if self.draft.risks("nul-byte") => "note {{x00}}",
            10 if self.mamfile.open.is_empty() && self.draft.risks("missing-done") => {
                "make unclosed virtual"
            }
            11 if !self.mamfile.open.is_empty() && !self.is_in_include() => "done mismatched",
            _ => "prev nowhere",
        };
        // Give the missing file a new name each time. Below level 4, `prev nowhere` defines a rule
        // called `nowhere`. A later line with the same name would find that rule instead of a missing
        // file.
        let line = line.replace("nowhere", &self.new_name("nowhere"));
        self.write(&line);
    }

    fn open_loop(&mut self, choices: &mut Choices) {
        let Some(&variable) = ["i", "j"].get(self.loops().count()) else { return };
        let words = ["x", "y", "z"][..1 + choices.below(3)].to_vec();
        self.draft.add_feature("loop");
        self.write(&format!("loop {variable} {}", words.join(" ")));
        self.mamfile.open.push(OpenScope::Loop { variable, words });
    }

    fn open_include(&mut self, choices: &mut Choices) {
        let depth = self
            .mamfile
            .open
            .iter()
            .filter(|scope| matches!(scope, OpenScope::Include { .. }))
            .count();
        if self.draft.terms.edition == Edition::July2024
            || depth >= 2 && !self.draft.risks("small-limits")
        {
            return;
        }
        self.draft.add_feature("incl");
        self.mamfile.names_used += 1;
        let name = format!("part{}{}.mam", self.leaf_count, self.mamfile.names_used);
        let file = if choices.chance(30) {
            format!("{}/src/cmd/INIT/include/{name}", self.package_root)
        } else {
            self.source_path(&name)
        };
        self.write(&format!("incl {name}"));
        self.draft.create(&file, "", &[]);
        self.mamfile.open.push(OpenScope::Include { file });
    }

    fn close(&mut self) {
        self.finish_action();
        match self.mamfile.open.pop() {
            Some(OpenScope::Rule(rule)) => self.close_rule(rule),
            Some(OpenScope::Loop { variable, words }) => {
                self.write("done");
                let made = std::mem::take(&mut self.mamfile.made).into_iter();
                self.mamfile.made =
                    made.flat_map(|name| unrolled(&name, variable, &words)).collect();
            }
            Some(OpenScope::Include { .. }) | None => {}
        }
    }

    fn close_all(&mut self) {
        while !self.mamfile.open.is_empty() {
            self.close();
        }
    }

    fn write(&mut self, line: &str) {
        let scopes = self.mamfile.open.iter().rev();
        let depth = scopes.take_while(|scope| !matches!(scope, OpenScope::Include { .. })).count();
        let line = format!("{}{line}{}", "  ".repeat(depth), self.line_end);
        self.draft.append(&self.current_file(), line.trim_end().to_owned());
    }

    fn current_file(&self) -> String {
        let included = self.mamfile.open.iter().rev().find_map(|scope| match scope {
            OpenScope::Include { file } => Some(file.clone()),
            _ => None,
        });
        included.unwrap_or_else(|| self.source_path("Mamfile"))
    }

    fn is_in_include(&self) -> bool {
        self.mamfile.open.iter().any(|scope| matches!(scope, OpenScope::Include { .. }))
    }

    fn loops(&self) -> impl Iterator<Item = (&'static str, &[&'static str])> {
        self.mamfile.open.iter().filter_map(|scope| match scope {
            OpenScope::Loop { variable, words } => Some((*variable, &words[..])),
            _ => None,
        })
    }

    /// Returns an unused name. The name contains a reference to the variable of each open loop, so it
    /// expands differently in every iteration.
    fn new_name(&mut self, stem: &str) -> String {
        self.mamfile.names_used += 1;
        let variables: String =
            self.loops().map(|(variable, _)| format!("%{{{variable}}}")).collect();
        format!("{stem}{}{}{variables}", self.name_filler, self.mamfile.names_used)
    }

    /// Returns the names that `name` expands to over all iterations of the open loops.
    fn instances(&self, name: &str) -> Vec<String> {
        self.loops().fold(vec![name.to_owned()], |names, (variable, words)| {
            names.iter().flat_map(|name| unrolled(name, variable, words)).collect()
        })
    }

    /// Returns the path of the file `name` in the source folder of the current Mamfile.
    fn source_path(&self, name: &str) -> String {
        format!("{}{}{name}", self.source_root, self.mamfile.path)
    }

    /// Returns the path of the file `name` in the build folder of the current Mamfile.
    fn build_path(&self, name: &str) -> String {
        format!("{}{}{name}", self.build_root, self.mamfile.path)
    }
}

fn unrolled(name: &str, variable: &str, words: &[&str]) -> Vec<String> {
    let mut names: Vec<String> =
        words.iter().map(|word| name.replace(&format!("%{{{variable}}}"), word)).collect();
    names.dedup();
    names
}
