//! A mkfile's recipes as they stand in an emitted Mamfile, and what that cannot keep.

use std::collections::HashMap;

use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};
use mamake_common::text::words;

use super::reader::Mkfile;
use super::recipes::{Task, Tasks};
use super::resolve::{self, AssumedDates};
use super::syntax::Syntax;
use super::variables::Setter;
use crate::emit::guards::{Guards, Missing, folded};
use crate::emit::phrase::Phrase;
use crate::emit::readings::Readings;
use crate::emit::{Action, Translation};
use crate::fault::{Fault, Result};
use crate::graph::{Edge, Graph, Making, Node, NodeId, PerNode, RecipeId, member_of};
use crate::script::{is_name, may_call};
use crate::source::World;

const LONGEST_VERBATIM_LINE: usize = 500;
/// It turns variables of the shell into rc's lists.
const AS_LISTS: &str = r#"mamfrom_list() { IFS=$(printf '\1'); export "$1=$(shift; printf %s "$*")"; unset IFS; [ $# != 1 ] || unset "$1"; }
mamfrom_as_lists() { set -f; while [ $# != 0 ]; do eval "mamfrom_list $1 \$$1"; shift; done; set +f; }
"#;

/// It borrows mk's own variables, which no mkfile can use for another purpose.
const FIND_OLDEST: &str = r#"unset newprereq newmember; target=$1
for prereq; do [ "$prereq" = "$target" ] || ! mamfrom_is_stale "$prereq" "$target" || target=$prereq; done
"#;

/// Targets that one run of a recipe makes. The first has the action.
struct Group {
    recipe: RecipeId,
    targets: Vec<NodeId>,
}

struct Translator<'a> {
    mkfile: &'a Mkfile,
    graph: &'a Graph,
    guards: Guards<'a>,
    readings: &'a mut Readings,
}

pub fn translate(world: &dyn World, mkfile: &Mkfile, goals: &[Vec<u8>]) -> Result<Translation> {
    let (graph, recipes) = resolve::graph(world, mkfile, goals, &AssumedDates::default())?;
    if let Some(lost) =
        graph.nodes.iter().find(|node| node.making == Making::Source && node.date.is_none())
    {
        return Err(Fault::new(resolve::unknown(lost)));
    }
    let mut translation = Translation::new(graph, mkfile.for_emit.clone());
    warn_of_rules(&mut translation);
    let Translation { graph, readings, roots, actions, prologue } = &mut translation;
    // MAM knows no members, so each stands for what it is made from.
    graph.nodes.iter_mut().for_each(|node| node.is_virtual |= member_of(&node.name).is_some());
    let groups = groups(graph, readings);
    let missing =
        |node: &Node| if node.prerequisites.is_empty() { Missing::IsOld } else { Missing::IsNew };
    let mut translator =
        Translator { mkfile, graph, guards: Guards::new(graph, roots, missing), readings };
    for (id, node) in
        graph.nodes.iter_enumerated().filter(|(_, node)| node.making == Making::Touched)
    {
        actions[id] = translator.guards.start_of_action(id, false, translator.readings);
        actions[id]
            .code
            .extend([b"touch -c -- ", &translator.guards.word(&node.name)[..]].concat());
    }
    let tasks = Tasks::new(mkfile, graph, &recipes);
    for Group { recipe, targets } in &groups {
        let needs: Vec<NodeId> = graph.nodes[targets[0]].needs().collect();
        let task = tasks.task(*recipe, targets, &needs, 0);
        translator.warn_of_recipe(&task);
        actions[targets[0]] = translator.action(&task, targets);
    }
    for Group { targets, .. } in &groups {
        for &other in &targets[1..] {
            graph.nodes[other].prerequisites = vec![targets[0].into()];
            actions[other].is_always_run = true;
        }
    }
    if actions.iter().any(|action| action.code.contains_str("mamfrom_as_lists")) {
        prologue.extend(AS_LISTS.bytes());
    }
    // A new shell would not take IFS from the environment.
    let hidden = mkfile
        .variables
        .all
        .iter()
        .filter(|(name, variable)| !variable.is_exported || *name == b"IFS");
    let hidden = hidden.filter(|(name, _)| is_name(name));
    prologue.extend(hidden.flat_map(|(name, _)| [b"unset ", &name[..], b"\n"].concat()));
    prologue.extend(b"exec < /dev/null\n");
    Ok(translation)
}

/// Targets share a run if they have the same prerequisites, and the same goals need them.
fn groups(graph: &Graph, readings: &mut Readings) -> Vec<Group> {
    let mut needers: PerNode<usize> = graph.per_node(0);
    let mut sets_of_goals: IndexSet<(usize, NodeId)> = IndexSet::new();
    for &goal in &graph.goals {
        let (mut below, mut is_seen) = (vec![goal], graph.per_node(false));
        while let Some(node) = below.pop() {
            if !std::mem::replace(&mut is_seen[node], true) {
                needers[node] = 1 + sets_of_goals.insert_full((needers[node], goal)).0;
                below.extend(graph.nodes[node].needs());
            }
        }
    }
    let (mut groups, mut group_counts) = (IndexMap::new(), HashMap::new());
    for (id, node) in graph.nodes.iter_enumerated() {
        let Making::Recipe(recipe) = node.making else { continue };
        let key =
            (recipe, needers[id], &node.prerequisites, node.is_virtual, node.is_deleted_on_failure);
        let group = groups.entry(key).or_insert(Group { recipe, targets: Vec::new() });
        group.targets.push(id);
        let count: &mut usize = group_counts.entry(recipe).or_default();
        *count += usize::from(group.targets.len() == 1);
        if let Some(origin) = node.origin.as_ref().filter(|_| *count > 1) {
            let warning = "this recipe runs separately for targets that differ in their goals or prerequisites";
            readings.warn(origin, warning);
        }
    }
    groups.into_values().collect()
}

fn warn_of_rules(translation: &mut Translation) {
    let removal = translation.warning_of_removal();
    let Translation { graph, readings, .. } = translation;
    let mut can_be_spared = graph.per_node(false);
    for other in graph.nodes.iter().filter(|node| !node.is_virtual).flat_map(Node::needs) {
        can_be_spared[other] =
            graph.nodes[other].has_recipe() && !graph.nodes[other].prerequisites.is_empty();
    }
    for (id, node) in graph.nodes.iter_enumerated() {
        let warning = if member_of(&node.name).is_some() && node.has_recipe() {
            "the recipe of a member runs in every build"
        } else if member_of(&node.name).is_some() {
            "the dates of members are not read: the archive goes by the files that they are made from, which are remade if they are missing"
        } else if node.making == Making::Refused {
            "this has no recipe, which is no error in the Mamfile"
        } else if node.counts_as_updated {
            "U is not kept: dependents go by the dates of files"
        } else if node.is_virtual && can_be_spared[id] {
            "this virtual recipe runs in every build, where mk spares it if what needs it is up to date"
        } else {
            continue;
        };
        node.origin.iter().for_each(|origin| readings.warn(origin, warning));
    }
    // These two hold for nearly every mkfile, so they share a line.
    let intermediate =
        can_be_spared.position(|&is_one| is_one).and_then(|id| graph.nodes[id].origin.clone());
    let remaking = "MAM remakes a missing intermediate, as mk -i does";
    match (removal, intermediate) {
        (Some((origin, removal)), Some(_)) => {
            readings.warn(&origin, format!("{removal}. And {remaking}"))
        }
        (Some((origin, removal)), None) => readings.warn(&origin, removal),
        (None, Some(origin)) => readings.warn(&origin, remaking),
        (None, None) => {}
    }
}

impl Translator<'_> {
    fn warn_of_recipe(&mut self, task: &Task) {
        let recipe = &task.rule.recipe;
        let words = self.mkfile.variables.command_words(recipe);
        let losses = [
            (
                words.iter().any(|word| word == b"mk" || word == b"$MK"),
                "this recipe calls mk, which its builders will need",
            ),
            (!is_for_plain_sh(task), "this recipe needs the shell of MKSHELL"),
            (recipe.contains_str("$nproc") || recipe.contains_str("${nproc"), "$nproc is always 0"),
            (
                recipe.contains_str("MKFLAGS") || recipe.contains_str("MKARGS"),
                "MKFLAGS and MKARGS are not set",
            ),
        ];
        for (_, warning) in losses.into_iter().filter(|(holds, _)| *holds) {
            self.readings.warn(&task.rule.origin, warning);
        }
    }

    fn action(&mut self, task: &Task, targets: &[NodeId]) -> Action {
        let node = &self.graph.nodes[targets[0]];
        let words = self.mkfile.variables.command_words(&task.rule.recipe);
        // A script may use any variable.
        let runs_script = words.iter().any(|word| may_call(word, "mk"));
        let mentions = |name: &[u8]| runs_script || task.rule.recipe.contains_str(name);
        // The targets that are due become the positional parameters.
        let chooses_targets = targets.len() > 1 && !node.is_virtual;
        let mut action = if chooses_targets {
            Action { code: self.choosing_of_targets(task, node), is_always_run: true }
        } else {
            self.guards.start_of_action(targets[0], false, self.readings)
        };
        // MAM removes nothing for an action that always runs.
        let must_delete = action.is_always_run && node.is_deleted_on_failure;
        let finds_newer = !node.is_virtual && (mentions(b"newprereq") || mentions(b"newmember"));
        if !chooses_targets && (must_delete || finds_newer) {
            action.code.extend([b"set -- ", &self.guards.word(&node.name)[..], b"\n"].concat());
        }
        if finds_newer {
            action.code.extend(self.finding_of_newer(node));
        }
        for (&name, words) in &task.variables {
            let is_usual =
                matches!(name, b"target" | b"prereq") || name == b"stem" && !words.is_empty();
            let value = match name {
                b"target" if chooses_targets => b"\"$*\"".to_vec(),
                b"newprereq" | b"newmember" if finds_newer => [b"\"$", name, b"\""].concat(),
                _ if !is_usual && !mentions(name) => continue,
                _ if runs_script && words.is_empty() && !task.rule.recipe.contains_str(name) => {
                    continue;
                }
                b"pid" => b"$PPID".to_vec(),
                _ => self.guards.word(&words.join(&b' ')),
            };
            action.code.extend([b"mamfrom_set ", name, b" ", &value, b"\n"].concat());
        }
        if must_delete {
            action.code.extend(b"trap '[ $? = 0 ] || rm -f -- \"$@\"' EXIT\n");
        } else if chooses_targets || finds_newer {
            action.code.extend(b"set --\n");
        }
        action.code.extend(self.invocation(task, must_delete));
        action
    }

    fn choosing_of_targets(&mut self, task: &Task, node: &Node) -> Vec<u8> {
        let test = self.guards.is_stale(b"\"$1\"", node, &node.prerequisites, self.readings);
        let mut code = [b"mamfrom_is_due() { ", &test[..], b"; }\n"].concat();
        for name in task.variables[&b"target"[..]].iter().map(|name| self.guards.word(name)) {
            code.extend(
                [b"mamfrom_is_due ", &name[..], b" && set -- \"$@\" ", &name, b"\n"].concat(),
            );
        }
        [&code[..], b"[ $# != 0 ] || exit 0\n"].concat()
    }

    /// Sets `$newprereq` and `$newmember`, for the oldest of the targets in the positional parameters.
    fn finding_of_newer(&mut self, node: &Node) -> Vec<u8> {
        let mut code = FIND_OLDEST.as_bytes().to_vec();
        for edge in node.prerequisites.iter().collect::<IndexSet<&Edge>>() {
            let name = &self.graph.nodes[edge.node].name;
            let test = self.guards.is_stale(
                b"\"$target\"",
                node,
                std::slice::from_ref(edge),
                self.readings,
            );
            let add = |list: &str, name: &[u8]| {
                [format!(" && {list}=${{{list}:+${list} }}").as_bytes(), &self.guards.word(name)]
                    .concat()
            };
            let member = member_of(name).map(|(_, member)| add("newmember", member));
            code.extend(
                [test, add("newprereq", name), member.unwrap_or_default(), b"\n".to_vec()].concat(),
            );
        }
        code
    }

    /// Turns the variables that a recipe for rc mentions into lists.
    fn making_of_lists(&self, task: &Task) -> Vec<u8> {
        let set = self.mkfile.variables.all.iter();
        let set = set.filter(|(_, variable)| variable.setter != Setter::Environment);
        let set = set.map(|(name, variable)| (&name[..], &variable.words[..]));
        let all = set.chain(task.variables.iter().map(|(&name, words)| (name, &words[..])));
        let (mut code, mut plain) = (Vec::new(), vec![b"mamfrom_as_lists".to_vec()]);
        for (name, words) in all {
            if !is_name(name) || !task.rule.recipe.contains_str(name) {
                continue;
            }
            if words.iter().all(|word| word.find_byteset(" \t\n").is_none()) {
                plain.push(name.to_vec());
                continue;
            }
            // The shell has only the joined words. An operand may have replaced those.
            let joined = self.guards.word(&words.join(&b' '));
            let list = [b"mamfrom_list".to_vec(), name.to_vec()].into_iter();
            let list = folded(list.chain(words.iter().map(|word| self.guards.word(word))));
            code.extend([b"if [ \"$", name, b"\" = ", &joined, b" ]\nthen ", &list].concat());
            code.extend([b"\nelse mamfrom_as_lists ", name, b"\nfi\n"].concat());
        }
        [&code[..], &folded(plain.into_iter()), b"\n"].concat()
    }

    /// `needs_own_shell` if the recipe must not disturb the action's.
    fn invocation(&self, task: &Task, needs_own_shell: bool) -> Vec<u8> {
        let recipe = &task.rule.recipe;
        let stops = if task.rule.has(b'E') { "" } else { "e" };
        // rc would trace its own start-up file too.
        let traces = if task.rule.has(b'Q') || task.syntax() == Syntax::Rc { "" } else { "x" };
        let options = Some(format!("-{stops}{traces}").into_bytes()).filter(|word| word != b"-");
        if is_for_plain_sh(task) && !needs_own_shell && can_stand_verbatim(recipe) {
            let set = options.map(|options| [b"set ", &options[..], b"\n"].concat());
            return [&set.unwrap_or_default()[..], recipe].concat();
        }
        let mut code = Vec::new();
        if task.syntax() == Syntax::Rc {
            code = self.making_of_lists(task);
        }
        code.extend(b"printf '%s\\n' \\\n");
        for line in recipe.strip_suffix(b"\n").unwrap_or(recipe).split_str("\n") {
            code.extend([&Phrase::of(line).word()[..], b" \\\n"].concat());
        }
        let shell = task.rule.shell.iter().map(|word| self.guards.word(word));
        [&code[..], b"| ", &folded(shell.chain(options))].concat()
    }
}

/// Whether `/bin/sh`, which runs every action, can run the recipe as well.
fn is_for_plain_sh(task: &Task) -> bool {
    matches!(&task.rule.shell[..], [name] if name == b"sh" || name == b"/bin/sh")
}

/// A Mamfile drops the blanks before a line, which count in a here-document, in quotes and after a
/// backslash.
fn can_stand_verbatim(recipe: &[u8]) -> bool {
    let is_indented =
        |line: &[u8]| line.first().is_some_and(|&first| mamake_common::text::is_blank(first));
    let is_open = |line: &[u8]| {
        let joins_words =
            |before: &[u8]| words(before).last().is_some_and(|last| before.ends_with(last));
        Syntax::Sh.find(line, b"").is_err()
            || line.contains_str("<<")
            || line.strip_suffix(b"\\").is_some_and(joins_words)
    };
    !recipe.contains(&b'\r')
        && recipe.lines().all(|line| line.len() <= LONGEST_VERBATIM_LINE)
        && !(recipe.lines().any(is_indented) && recipe.lines().any(is_open))
}
