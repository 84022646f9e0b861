//! A script's recipes as they stand in a Mamfile that is kept, and what that cannot keep.

use bstr::ByteSlice;
use indexmap::IndexMap;

use super::build::{command, missing, outdates};
use super::message::{Build, Job, Part, Target};
use crate::fault::{Fault, Origin, Result};
use crate::graph::Node;
use crate::kept::{self, Kept};
use crate::plan::is_newer;
use crate::shell::{Phrase, Roots, is_name};
use crate::source::World;

/// Makevars are not exported, so each has a shell variable of another name.
const MAKEVAR: &str = r#"makevar() { case $given in *" $1 "*) eval "makevar_$1=\$$1" ;; *) eval "makevar_$1=\$2" ;; esac; }
"#;

struct Keeper<'a> {
    roots: &'a Roots,
    ignores_errors: bool,
    makevars: IndexMap<Vec<u8>, Vec<u8>>,
    warnings: Vec<(Origin, String)>,
}

pub fn keep(world: &dyn World, mut build: Build) -> Result<Kept> {
    if build.graph.goals.is_empty() {
        return Err(build.origin.fault("the script has no target to write"));
    }
    let environment = world.environment();
    let roots =
        kept::roots(inherited(&build).filter(|(name, value)| environment.get(name) == Some(value)));
    let mut warnings = std::mem::take(&mut build.warnings);
    warnings.extend(kept::warning_of_removal(&build.graph));
    if build.has_changed_world {
        let warning = "what the script has done to its environment, folder or umask is not kept";
        warnings.push((build.origin.clone(), warning.to_owned()));
    }
    let ignores_errors = build.ignores_errors;
    let mut keeper = Keeper { roots: &roots, ignores_errors, makevars: IndexMap::new(), warnings };
    keeper.guard_against_phonies(&mut build);
    let mut recipes = Vec::new();
    for (node, target) in build.graph.nodes.iter().zip(&build.targets) {
        recipes.push(match &target.job {
            Some(job) => keeper.code_for(node, job)?,
            None if node.date.is_some() => Vec::new(),
            None => return Err(Fault::new(missing(&build, node))),
        });
    }
    let mut prologue = [kept::RUNNERS, MAKEVAR].concat().into_bytes();
    for (name, value) in &keeper.makevars {
        prologue.extend([b"makevar ", &name[..], b" ", &keeper.word(value), b"\n"].concat());
    }
    let warnings = keeper.warnings;
    Ok(Kept { graph: build.graph, assignments: Vec::new(), prologue, recipes, roots, warnings })
}

/// The makevars of the recipes that come from the environment.
fn inherited(build: &Build) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let jobs = build.targets.iter().flat_map(|target| &target.job);
    jobs.flat_map(Job::parts).filter_map(|part| match part {
        Part::Makevar { name, value, is_inherited: true } => Some((name.clone(), value.clone())),
        _ => None,
    })
}

/// Whether `name` has a suffix, and a recipe mentions it or a prerequisite of the same stem.
fn makes_file(name: &[u8], job: &Job) -> bool {
    let Some(dot) = name.rfind_byte(b'.') else { return false };
    let kin = job.prerequisites.iter().filter(|other| other.starts_with(&name[..=dot]));
    kin.map(Vec::as_slice).chain([name]).any(|file| {
        job.parts().any(|part| matches!(part, Part::Text(text) if text.contains_str(file)))
    })
}

impl Keeper<'_> {
    fn word(&self, text: &[u8]) -> Vec<u8> {
        Phrase::of(text).rooted(self.roots).word()
    }

    /// A prerequisite that leaves no file makes its dependents stale, but not in MAM.
    /// So the shell tests each, unless it exists or is plainly a file.
    fn guard_against_phonies(&self, build: &mut Build) {
        let is_file = |(node, target): (&Node, &Target)| {
            node.date.is_some()
                || target.job.as_ref().is_some_and(|job| makes_file(&node.name, job))
        };
        let is_file: Vec<bool> =
            build.graph.nodes.iter().zip(&build.targets).map(is_file).collect();
        for (node, target) in build.graph.nodes.iter_mut().zip(&build.targets) {
            let Some(job) = target.job.as_ref().filter(|job| !job.recipes.is_empty()) else {
                continue;
            };
            let edges = node.prerequisites.iter_mut().zip(&job.prerequisites);
            for (edge, name) in edges.filter(|(edge, _)| !is_file[edge.node]) {
                let (name, target) = (self.word(name), self.word(&node.name));
                let is_newer = is_newer(&name, &target);
                edge.comparison =
                    Some([b"{ [ -e ", &name[..], b" ] && ! ", &is_newer, b"; }"].concat());
            }
        }
    }

    fn code_for(&mut self, node: &Node, job: &Job) -> Result<Vec<u8>> {
        let (mut code, name) = (Vec::new(), node.name.as_bstr());
        if job.parts().any(|part| *part == Part::Procedure) {
            let cause =
                format!("a recipe for '{name}' needs a procedure, which a Mamfile cannot hold");
            return Err(job.origin.fault(cause));
        }
        for part in job.parts() {
            let Part::Makevar { name, value, is_inherited } = part else { continue };
            self.makevars.extend(is_name(name).then(|| (name.clone(), value.clone())));
            let warning = if !is_name(name) {
                format!("{} is frozen, since the shell can have no such variable", name.as_bstr())
            } else if *is_inherited && !kept::is_folder(value) {
                format!("the environment's {} is frozen as a default", name.as_bstr())
            } else {
                continue;
            };
            self.warnings.push((job.origin.clone(), warning));
        }
        if job.parts().any(|part| *part == Part::Newer) {
            for other in job.prerequisites.iter().map(|other| self.word(other)) {
                let test = outdates(&other, &self.word(name));
                let add = b" && mamfrom_newer=${mamfrom_newer:+$mamfrom_newer }";
                code.extend([&test, &add[..], &other, b"\n"].concat());
            }
        }
        for recipe in &job.recipes {
            if recipe.is_always_run {
                let warning = "always-execute is not kept: mamake -n runs nothing";
                self.warnings.push((job.origin.clone(), warning.to_owned()));
            }
            let (command, may_fail) = (command(recipe), recipe.may_fail || self.ignores_errors);
            code.extend(kept::command_line(
                &command.rooted(self.roots),
                recipe.is_silent,
                may_fail,
            ));
        }
        Ok(code)
    }
}
