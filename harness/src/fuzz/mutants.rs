//! Generates inputs for `mamtest fuzz` by mutating the built-in cases. These *mutants* reach unusual
//! situations that never occur in the builds which are generated from scratch.
//!
//! A mutation may move or add whole lines of shell code. Within an existing line of shell code it
//! changes only variable references and blanks.

use std::path::Path;

use super::draft::{Draft, Terms};
use super::genome::{Choices, Genome};
use super::seed_case::{SeedCase, is_plain};
use crate::support::scope::{Edition, Level};

const COMMANDS: [&str; 11] =
    ["make", "done", "makp", "prev", "setv", "exec", "shim", "bind", "loop", "incl", "note"];
const ATTRIBUTES: [&str; 8] =
    ["dontcare", "ignore", "virtual", "notrace", "implicit", "generated", "archive", "joint"];

struct Mutant<'a, 's> {
    draft: Draft<'a>,
    /// The other cases from which the mutation `splice` may copy a Mamfile.
    donors: &'s [SeedCase],
}

pub fn generate<'a>(
    genome: &Genome,
    terms: &'a Terms,
    seed_cases: &[SeedCase],
    index: usize,
) -> Draft<'a> {
    let SeedCase { levels, steps, files } = seed_cases[index].clone();
    let mut choices = Choices::of(&genome.setup);
    let own_level = choices.among(&levels).unwrap_or_default();
    let any_level = choices.below(usize::from(terms.highest_level) + 1) as Level;
    let mut draft = Draft::new(terms, if choices.chance(30) { any_level } else { own_level });
    draft.steps = steps;
    draft.files = files;
    draft.add_feature("mutant");
    let mut mutant = Mutant { draft, donors: seed_cases };
    // Apply at most three mutations, because each one may make the build fail before the others have
    // any effect.
    for gene in genome.lines.iter().take(1 + choices.below(3)) {
        mutant.mutate(&mut Choices::of(gene));
    }
    mutant.draft
}

impl Mutant<'_, '_> {
    /// Applies one random mutation. A mutation returns `None` if it does not fit the case.
    fn mutate(&mut self, choices: &mut Choices) {
        type Mutation<'a, 's> = fn(&mut Mutant<'a, 's>, &mut Choices) -> Option<()>;
        let mutations: [(usize, (&str, Mutation)); 12] = [
            (4, ("option", Mutant::add_option)),
            (4, ("attribute", Mutant::add_attribute)),
            (3, ("near miss", Mutant::misspell)),
            (3, ("line", Mutant::move_line)),
            (3, ("failure", Mutant::add_failure)),
            (3, ("inheritance", Mutant::print_inherited_state)),
            (3, ("ages", Mutant::set_close_mtimes)),
            (3, ("second run", Mutant::run_again)),
            (3, ("splice", Mutant::splice)),
            (2, ("blanks", Mutant::change_blanks)),
            (2, ("variable", Mutant::predefine)),
            (2, ("reference", Mutant::change_reference)),
        ];
        let (name, mutation) = choices.weighted(mutations);
        if mutation(self, choices).is_some() {
            self.draft.add_feature(&format!("mutated {name}"));
        }
    }

    /// Chooses a line that has one of `commands`, in a Mamfile or an included file. Returns all the
    /// lines of that file, and the index of the chosen line.
    fn choose_line(
        &mut self,
        commands: &[&str],
        choices: &mut Choices,
    ) -> Option<(&mut Vec<String>, usize)> {
        let indices = self.draft.files.iter().flat_map(|(name, (_, lines))| {
            let wanted = (0..lines.len()).filter(|&at| commands.contains(&command_of(&lines[at])));
            wanted.map(|at| (name.clone(), at))
        });
        let (name, at) = choices.among(&indices.collect::<Vec<(String, usize)>>())?;
        Some((&mut self.draft.files.get_mut(&name)?.1, at))
    }

    fn choose_run_step(&mut self, choices: &mut Choices) -> Option<&mut String> {
        let steps = &mut self.draft.steps;
        let runs: Vec<usize> = (0..steps.len()).filter(|&at| is_run(&steps[at])).collect();
        steps.get_mut(choices.among(&runs)?)
    }

    /// Whether the build seems to start `mamake` again. In such a build, no mutation may move or
    /// remove a line, or insert lines from another case. That could make the recursion endless.
    fn recurses(&self) -> bool {
        self.draft.files.values().flat_map(|(_, lines)| lines).any(|line| line.contains("mamake"))
    }

    fn add_option(&mut self, choices: &mut Choices) -> Option<()> {
        let option = choices.one_of([" -k", " -i", " -n", " -F", " -e", " -ki", " -nF", " -nk"]);
        self.choose_run_step(choices)?.insert_str("run".len(), option);
        Some(())
    }

    fn add_attribute(&mut self, choices: &mut Choices) -> Option<()> {
        let (lines, at) = self.choose_line(&["make", "makp", "prev", "bind"], choices)?;
        for _ in 0..=choices.below(2) {
            let known = if choices.chance(25) { &ATTRIBUTES[..] } else { &ATTRIBUTES[..4] };
            lines[at] += &format!(" {}", choices.among(known)?);
        }
        Some(())
    }

    fn misspell(&mut self, choices: &mut Choices) -> Option<()> {
        if choices.chance(35) {
            let (lines, at) = self.choose_line(&COMMANDS, choices)?;
            let command = command_of(&lines[at]);
            lines[at] = lines[at].replacen(command, &near_miss(command, choices), 1);
        } else {
            let (lines, at) = self.choose_line(&["make", "makp"], choices)?;
            lines[at] += &format!(" {}", near_miss(choices.one_of(ATTRIBUTES), choices));
        }
        Some(())
    }

    fn move_line(&mut self, choices: &mut Choices) -> Option<()> {
        let is_safe = !self.recurses();
        let (lines, at) = self.choose_line(&COMMANDS, choices)?;
        if !is_safe {
            return None;
        }
        match choices.below(3) {
            0 => drop(lines.remove(at)),
            1 => lines.insert(at, lines[at].clone()),
            _ => lines.swap(at, at.saturating_sub(1)),
        }
        Some(())
    }

    fn add_failure(&mut self, choices: &mut Choices) -> Option<()> {
        for _ in 0..=choices.below(3) {
            let (lines, at) = self.choose_line(&["done"], choices)?;
            let status = choices.one_of([1, 2, 3, 126, 127, 128, 255]);
            lines.insert(at, format!("exec - exit {status}"));
        }
        self.choose_run_step(choices)?
            .insert_str("run".len(), choices.one_of(["", " -k", " -k", " -i"]));
        Some(())
    }

    /// Adds a line that prints what an action or a script inherits. It prints the umask, the
    /// arguments, the environment, standard input, the ignored signals and an open file descriptor.
    fn print_inherited_state(&mut self, choices: &mut Choices) -> Option<()> {
        const SHOW: &str = "umask; echo \"$# [$KEPT] [$GONE]\"; read line && echo \"$line\"; \
            for s in PIPE USR1; do sh -c \"kill -$s \\$\\$; echo $s is ignored\"; done; echo 3 >&3";
        let has_scripts = self.draft.terms.edition != Edition::July2024;
        let (lines, at) = self.choose_line(&["exec"], choices)?;
        let code = if choices.chance(25) && has_scripts {
            format!("exec - echo '%{{PWD@({SHOW}); :}}'")
        } else {
            format!("exec - ({SHOW}); :")
        };
        lines.insert(lines[at..].iter().position(|line| command_of(line) == "done")? + at, code);
        let step = self.choose_run_step(choices).filter(|step| step.split(' ').all(is_plain))?;
        let before = choices.one_of(["", "umask 027; ", "trap '' PIPE; ", "trap '' USR1; "]);
        *step = format!("shell {before}echo in | KEPT= mamake{} 3>&1", &step["run".len()..]);
        Some(())
    }

    /// Tests how mtimes are compared. Creates a file for each target that has a simple name, and then
    /// gives all files mtimes that are at most a second apart. As a variant, each file gets either the
    /// current time or a time in the future.
    fn set_close_mtimes(&mut self, choices: &mut Choices) -> Option<()> {
        let lines = self.draft.files.get("Mamfile")?.1.clone();
        for line in lines.iter().filter(|line| command_of(line) == "make") {
            let name = line.split_whitespace().nth(1).filter(|name| is_plain(name));
            if let Some(name) = name.filter(|name| !name.contains('/') && self.is_name_free(name)) {
                self.draft.create(name, "", &[]);
            }
        }
        let ages = choices.one_of([
            ["10.250001", "10.250002", "10.250003"],
            ["10.25", "10.5", "10.75"],
            ["10", "9.5", "9"],
            ["0", "future", "future"],
        ]);
        for (settings, _) in self.draft.files.values_mut() {
            settings.truncate(settings.find(" age=").unwrap_or(settings.len()));
            *settings += &format!(" age={}", choices.one_of(ages));
        }
        Some(())
    }

    fn run_again(&mut self, choices: &mut Choices) -> Option<()> {
        let run = self.choose_run_step(choices)?.clone();
        let files = self.draft.files.keys().filter(|name| !name.ends_with('/'));
        let file = choices.among(&files.cloned().collect::<Vec<String>>());
        if let Some(file) = file {
            self.draft.steps.push(format!("touch {file}"));
        }
        self.draft.steps.push(run);
        Some(())
    }

    /// Inserts the Mamfile of another case into this case, and adds that case's other files.
    fn splice(&mut self, choices: &mut Choices) -> Option<()> {
        let donor =
            self.donors.get((choices.below(256) * 256 + choices.below(256)) % self.donors.len())?;
        if self.recurses() {
            return None;
        }
        let (_, added) = donor.files.get("Mamfile")?;
        if donor.files.values().flat_map(|(_, lines)| lines).any(|line| line.contains("mamake")) {
            return None;
        }
        let (lines, at) = self.choose_line(&["make", "done"], choices)?;
        let added = added.iter().filter(|line| !line.contains("{{strict}}"));
        lines.splice(at..at, added.map(|line| line.replace(" all", " all2")));
        for (name, file) in &donor.files {
            if self.is_name_free(name) {
                self.draft.files.insert(name.clone(), file.clone());
            }
        }
        Some(())
    }

    /// Whether a file called `name` can be added to the case. The name must not conflict with a file
    /// or folder that the case already has, or with one that a step of the case names.
    fn is_name_free(&self, name: &str) -> bool {
        let overlap = |one: &str, other: &str| Path::new(one).starts_with(other);
        let in_steps = self.draft.steps.iter().filter(|step| !is_run(step));
        let mut taken = in_steps
            .flat_map(|step| step.split(' '))
            .chain(self.draft.files.keys().map(String::as_str));
        name != "."
            && !taken
                .any(|other| !other.is_empty() && (overlap(name, other) || overlap(other, name)))
    }

    fn change_blanks(&mut self, choices: &mut Choices) -> Option<()> {
        let (lines, at) = self.choose_line(&COMMANDS, choices)?;
        let blank = choices.one_of(["\t", "  ", "{{x0b}}", "{{x0c}}", "{{xa0}}"]);
        let line = lines[at].trim_start();
        lines[at] = match choices.below(3) {
            0 => format!("{blank}{line}"),
            1 => line.replacen(' ', blank, 1),
            _ => format!("{line}{}", choices.one_of(["{{space}}", "{{x09}}", "{{x0d}}"])),
        };
        Some(())
    }

    /// Sets a variable of the Mamfile from outside, in the environment or as an operand.
    fn predefine(&mut self, choices: &mut Choices) -> Option<()> {
        let (lines, at) = self.choose_line(&["setv", "loop"], choices)?;
        let name = lines[at].split_whitespace().nth(1).filter(|name| is_plain(name))?.to_owned();
        let assignment = format!("{name}={}", choices.one_of(["", "0", "x", "a=b", "é"]));
        if choices.chance(50) {
            self.draft.steps.insert(0, format!("env {assignment}"));
        } else {
            *self.choose_run_step(choices)? += &format!(" {assignment}");
        }
        Some(())
    }

    fn change_reference(&mut self, choices: &mut Choices) -> Option<()> {
        let (lines, at) = self.choose_line(&["setv", "exec"], choices)?;
        let swaps =
            [("%{", "${"), ("${", "%{"), ("%{^}", "%{?}"), ("%{<}", "%{^}"), ("%{?}", "%{<}")];
        let fitting: Vec<(&str, &str)> =
            swaps.into_iter().filter(|(old, _)| lines[at].contains(old)).collect();
        let (old, new) = choices.among(&fitting)?;
        lines[at] = lines[at].replacen(old, new, 1);
        Some(())
    }
}

fn command_of(line: &str) -> &str {
    line.split_whitespace().next().unwrap_or_default()
}

fn is_run(step: &str) -> bool {
    command_of(step) == "run"
}

/// Returns a misspelling of the keyword `word`, which must have at least four letters.
fn near_miss(word: &str, choices: &mut Choices) -> String {
    match choices.below(6) {
        0 | 1 => word[..3].to_owned(),
        2 => word[..word.len() - 1].to_owned(),
        3 => format!("{word}s"),
        4 => word.to_uppercase(),
        _ => format!("{}x", &word[..word.len() - 1]),
    }
}
