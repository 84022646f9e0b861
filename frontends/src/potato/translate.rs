//! Translates the recipes of a Potato Make script to the actions of an emitted Mamfile, and warns
//! about the behaviour that the Mamfile cannot preserve.

use bstr::ByteSlice;
use indexmap::IndexMap;
use mamake_common::mtime::mtime_of;

use super::message::{Part, Plan, PotatoRule, Recipe};
use crate::emit::guards::{Guards, Missing};
use crate::emit::phrase::Phrase;
use crate::emit::readings::{Readings, is_folder};
use crate::emit::{self, Translation};
use crate::error::{Error, Result};
use crate::graph::{Graph, Making, Node, NodeId, PerNode};
use crate::script::is_name;
use crate::source::World;

/// A shell function that sets a makevar (a Potato Make variable), unless the command line overrides
/// it. Makevars are not exported, so the value of `NAME` is kept in the shell variable
/// `mamfrom_var_NAME`.
const MAKEVAR: &str = r#"mamfrom_makevar() { if mamfrom_is_given "$1"; then eval "mamfrom_var_$1=\$$1"; else eval "mamfrom_var_$1=\$2"; fi; }
"#;

const RUNS_ONCE: &str = "this recipe runs once for goals that are named together, and not for each";

/// Translates `plan`. `has_changed_process` is true if the script has changed its environment,
/// working folder or umask.
pub fn translate(world: &dyn World, plan: Plan, has_changed_process: bool) -> Result<Translation> {
    let graph = plan.graph();
    if graph.goals.is_empty() {
        return Err(plan.origin.error("the script has no target to write"));
    }
    let mut readings = Readings {
        warnings: plan
            .warnings
            .iter()
            .map(|(origin, text)| (origin.clone(), text.to_string()))
            .collect(),
        ..Readings::default()
    };
    let makevars = check_recipes(world, &plan, &graph, &mut readings)?;
    if has_changed_process {
        readings.warn(
            &plan.origin,
            "what the script has done to its environment, folder or umask is not kept",
        );
    }
    let is_file = graph.nodes.iter().zip(&plan.targets).map(|(node, target)| {
        mtime_of(&node.name).is_some()
            || target.own.as_ref().is_some_and(|rule| makes_file(&node.name, rule))
    });
    let is_file: PerNode<bool> = is_file.collect();
    let may_repeat = warn_of_shared_steps(&graph, &is_file, &mut readings);

    let mut translation = Translation::new(graph, readings);
    translation.readings.warnings.extend(translation.warning_of_removal());
    let Translation { graph, readings, roots, actions, prologue } = &mut translation;
    let guards = Guards::new(graph, roots, |_| Missing::IsNew);
    for (id, node) in graph.nodes.iter_enumerated().filter(|(_, node)| node.has_recipe()) {
        let Some(rule) = &plan.targets[id].own else { continue };
        // If the recipe of a prerequisite creates no file, Potato Make treats this target as out of
        // date, but MAM does not. MAM's own check cannot be used for such a target. So its action runs
        // in every build, and begins with shell code that checks whether the target is out of date.
        actions[id] =
            guards.start_of_action(id, node.needs().any(|other| !is_file[other]), readings);
        if parts(rule).any(|part| *part == Part::Newer) {
            actions[id].code.extend(b"mamfrom_newer=\n");
            for (edge, name) in node.prerequisites.chunks(1).zip(&rule.prerequisites) {
                let test = guards.is_stale(&guards.word(&node.name), node, edge, readings);
                let add = b" && mamfrom_newer=${mamfrom_newer:+$mamfrom_newer }";
                actions[id].code.extend([&test, &add[..], &guards.word(name), b"\n"].concat());
            }
        }
        for recipe @ Recipe { marks, .. } in &rule.recipes {
            let may_fail = marks.may_fail || plan.ignores_errors;
            actions[id].add_command(&command(recipe).rooted(roots), marks.is_silent, may_fail);
        }
        if may_repeat[id] {
            actions[id].code.extend(warning_if_stale(node, &guards, readings));
        }
    }
    prologue.extend([emit::RUNNERS, MAKEVAR].concat().bytes());
    for (name, value) in &makevars {
        prologue
            .extend([b"mamfrom_makevar ", &name[..], b" ", &guards.word(value), b"\n"].concat());
    }
    Ok(translation)
}

/// Checks that the sources exist and that every recipe can be written in a Mamfile, and records the
/// warnings. Returns the makevars (Potato Make variables) that `NAME=VALUE` can override, with
/// their default values.
fn check_recipes(
    world: &dyn World,
    plan: &Plan,
    graph: &Graph,
    readings: &mut Readings,
) -> Result<IndexMap<Vec<u8>, Vec<u8>>> {
    let environment = world.environment();
    let mut makevars = IndexMap::new();
    for ((id, node), target) in graph.nodes.iter_enumerated().zip(&plan.targets) {
        if node.making == Making::Source && mtime_of(&node.name).is_none() {
            return Err(Error::new(plan.missing(id)));
        }
        let Some(rule) = &target.own else { continue };
        if parts(rule).any(|part| *part == Part::Procedure) {
            let name = node.name.as_bstr();
            return Err(rule.origin.error(format!(
                "a recipe for '{name}' needs a procedure, which a Mamfile cannot hold"
            )));
        }
        if rule.recipes.iter().any(|recipe| recipe.marks.is_always_run) {
            readings.warn(&rule.origin, "always-execute is not kept: mamake -n runs nothing");
        }
        for part in parts(rule) {
            let Part::Makevar { name, value, is_inherited } = part else { continue };
            let shown = name.as_bstr();
            if !is_name(name) {
                readings.warn(
                    &rule.origin,
                    format!("{shown} is frozen, since the shell can have no such variable"),
                );
                continue;
            }
            makevars.insert(name.to_vec(), value.to_vec());
            if *is_inherited && !is_folder(value) {
                readings.warn(
                    &rule.origin,
                    format!("the environment's {shown} is frozen as a default"),
                );
            } else if *is_inherited && environment.get(&name[..]) == Some(value) {
                readings.record_use(name, Some(value.to_vec()), None);
            }
        }
    }
    Ok(makevars)
}

/// Warns about each recipe that several goals need and whose target is never up to date. Potato Make
/// builds each goal separately, so it runs such a recipe once for each goal. MAM runs it only once.
///
/// Other shared recipes are repeated by Potato Make only if they leave their target out of date, which
/// is not known until they have run. The result is true for the nodes where that can happen: those that
/// several goals need, that have a recipe and prerequisites, and that got no warning.
fn warn_of_shared_steps(
    graph: &Graph,
    is_file: &PerNode<bool>,
    readings: &mut Readings,
) -> PerNode<bool> {
    let mut may_repeat = graph.per_node(false);
    // For each node, this holds up to two of the goals that need it, which is enough to show that
    // the node is shared.
    let mut goals: PerNode<Vec<NodeId>> = graph.per_node(Vec::new());
    for &goal in &graph.goals {
        goals[goal].push(goal);
    }
    for (id, node) in graph.nodes.iter_enumerated().rev() {
        for other in node.needs() {
            let new: Vec<NodeId> =
                goals[id].iter().copied().filter(|goal| !goals[other].contains(goal)).collect();
            goals[other].extend(new);
            goals[other].truncate(2);
        }
        let is_never_fresh = !is_file[id] || node.needs().any(|other| !is_file[other]);
        let is_shared = node.has_recipe() && goals[id].len() > 1;
        match &node.origin {
            Some(origin) if is_shared && is_never_fresh => readings.warn(origin, RUNS_ONCE),
            _ if is_shared && !node.prerequisites.is_empty() => may_repeat[id] = true,
            _ => {}
        }
    }
    may_repeat
}

/// Returns shell code for the end of an action. The code warns if the command line named several
/// goals and the recipe has left its target out of date.
fn warning_if_stale(node: &Node, guards: &Guards, readings: &mut Readings) -> Vec<u8> {
    let name = guards.word(&node.name);
    let is_stale = guards.is_stale(&name, node, &node.prerequisites, readings);
    let print = format!("printf 'warning: %s is still stale: {RUNS_ONCE}\\n' ");
    let test = [b"if mamfrom_has_several_goals && ", &is_stale[..]].concat();
    [&test[..], b"; then\n", print.as_bytes(), &name, b" >&2; fi\n"].concat()
}

/// Guesses whether `rule` creates the file `name`. For `x.o`, the guess is yes if a recipe mentions
/// `x.o`, or a prerequisite with the same stem such as `x.c`. For a name without a dot, it is no.
fn makes_file(name: &[u8], rule: &PotatoRule) -> bool {
    let Some(dot) = name.rfind_byte(b'.') else { return false };
    let same_stem = rule.prerequisites.iter().filter(|other| other.starts_with(&name[..=dot]));
    same_stem.map(|other| &other[..]).chain([name]).any(|file| {
        parts(rule).any(|part| matches!(part, Part::Text(text) if text.contains_str(file)))
    })
}

fn parts(rule: &PotatoRule) -> impl Iterator<Item = &Part> {
    rule.recipes.iter().flat_map(|recipe| &recipe.parts)
}

fn command(recipe: &Recipe) -> Phrase {
    let mut phrase = Phrase::default();
    let parts = recipe.parts.iter().filter(|part| **part != Part::Text("".into()));
    for (index, part) in parts.enumerate() {
        phrase.push_text(if index == 0 { b"" } else { b" " });
        match part {
            Part::Makevar { name, value, .. } if is_name(name) => {
                phrase.push_variable(&[b"mamfrom_var_", &name[..]].concat(), || value.to_vec())
            }
            Part::Text(text) | Part::Makevar { value: text, .. } => phrase.push_text(text),
            Part::Newer => phrase.push_variable(b"mamfrom_newer", Vec::new),
            Part::Procedure => {}
        }
    }
    phrase
}
