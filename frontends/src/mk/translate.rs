//! Translates the recipes of a mkfile to the actions of an emitted Mamfile, and warns about the
//! behaviour that the Mamfile cannot preserve.

use std::collections::HashMap;

use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};
use mamake_common::text::words;

use super::reader::Mkfile;
use super::recipes::{Task, Tasks};
use super::resolve::{self, AssumedMtimes};
use super::syntax::Syntax;
use super::variables::Setter;
use crate::emit::guards::{Guards, Missing, folded};
use crate::emit::phrase::Phrase;
use crate::emit::readings::Readings;
use crate::emit::{Action, Translation};
use crate::error::{Error, Result};
use crate::graph::{Edge, Graph, Making, Node, NodeId, PerNode, RecipeId, member_of};
use crate::script::{is_name, may_call};
use crate::source::World;

const MAX_VERBATIM_LINE_BYTES: usize = 500;
/// Shell functions that export an sh variable in the format that Plan 9's shell rc reads as a list.
const AS_LISTS: &str = r#"mamfrom_list() { IFS=$(printf '\1'); export "$1=$(shift; printf %s "$*")"; unset IFS; [ $# != 1 ] || unset "$1"; }
mamfrom_as_lists() { set -f; while [ $# != 0 ]; do eval "mamfrom_list $1 \$$1"; shift; done; set +f; }
"#;

/// Shell code that sets `$target` to the oldest of the targets in the positional parameters. It
/// uses `target` and `prereq` as temporary variables. mk reserves those names, so they cannot clash
/// with a variable of the mkfile.
const FIND_OLDEST: &str = r#"unset newprereq newmember; target=$1
for prereq; do [ "$prereq" = "$target" ] || ! mamfrom_is_stale "$prereq" "$target" || target=$prereq; done
"#;

/// The targets that one run of a recipe makes. In the Mamfile, the first target has the action and
/// the others depend on the first.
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
    let (graph, recipes) = resolve::graph(world, mkfile, goals, &AssumedMtimes::default())?;
    if let Some(lost) =
        graph.nodes.iter().find(|node| node.making == Making::Source && node.mtime.is_none())
    {
        return Err(Error::new(resolve::missing_source_message(lost)));
    }
    let mut translation = Translation::new(graph, mkfile.for_emit.clone());
    warn_of_rules(&mut translation);
    let Translation { graph, readings, roots, actions, prologue } = &mut translation;
    // MAM does not support archive members. So each member becomes a virtual target, which passes
    // on the mtimes of its prerequisites.
    for node in &mut graph.nodes {
        if member_of(&node.name).is_some() {
            node.is_virtual = true;
        }
    }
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
    // Unset the variables that mk does not export. Unset `IFS` too. mk starts a new shell for each
    // recipe, and a new shell ignores any `IFS` in its environment.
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

/// Groups the targets that one run of a recipe can make. Targets of the same recipe share a group
/// if they have the same prerequisites and attributes, and the same goals need them.
fn groups(graph: &Graph, readings: &mut Readings) -> Vec<Group> {
    // Two nodes get the same number here exactly if the same set of goals needs them.
    let mut goal_set_ids: PerNode<usize> = graph.per_node(0);
    let mut sets_of_goals: IndexSet<(usize, NodeId)> = IndexSet::new();
    for &goal in &graph.goals {
        let mut below = vec![goal];
        let mut is_seen = graph.per_node(false);
        while let Some(node) = below.pop() {
            if !std::mem::replace(&mut is_seen[node], true) {
                goal_set_ids[node] = 1 + sets_of_goals.insert_full((goal_set_ids[node], goal)).0;
                below.extend(graph.nodes[node].needs());
            }
        }
    }
    let mut groups = IndexMap::new();
    let mut group_counts = HashMap::new();
    for (id, node) in graph.nodes.iter_enumerated() {
        let Making::Recipe(recipe) = node.making else { continue };
        let key = (
            recipe,
            goal_set_ids[id],
            &node.prerequisites,
            node.is_virtual,
            node.is_deleted_on_failure,
        );
        let group = groups.entry(key).or_insert(Group { recipe, targets: Vec::new() });
        group.targets.push(id);
        let count: &mut usize = group_counts.entry(recipe).or_default();
        if group.targets.len() == 1 {
            *count += 1;
        }
        if *count > 1
            && let Some(origin) = &node.origin
        {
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
            "the modification times of archive members are not read: the archive is compared with the files that they are made from, which are remade if they are missing"
        } else if node.making == Making::Refused {
            "this has no recipe, which is no error in the Mamfile"
        } else if node.counts_as_updated {
            "the attribute U is not preserved: dependents compare the modification times of files"
        } else if node.is_virtual && can_be_spared[id] {
            "this virtual recipe runs in every build, whereas mk skips it if its dependents are up to date"
        } else {
            continue;
        };
        if let Some(origin) = &node.origin {
            readings.warn(origin, warning);
        }
    }
    // Nearly every mkfile gets two warnings: that MAM may remove a failed target, and that MAM remakes
    // a missing intermediate file. If both apply, print them as one line.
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
                "this recipe calls mk, so running the Mamfile needs mk",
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
        // A script that the recipe starts, or a nested mk, can read variables that the recipe's text
        // does not name. In that case, assume that every variable is used.
        let runs_script = words.iter().any(|word| may_call(word, "mk"));
        let mentions = |name: &[u8]| runs_script || task.rule.recipe.contains_str(name);
        // If an action makes several files, its shell code checks which of them are out of date, and
        // collects those in the positional parameters.
        let chooses_targets = targets.len() > 1 && !node.is_virtual;
        let mut action = if chooses_targets {
            Action { code: self.code_to_choose_targets(task, node), is_always_run: true }
        } else {
            self.guards.start_of_action(targets[0], false, self.readings)
        };
        // mk's attribute D requires the target to be removed after a failure. An action that runs in
        // every build is written as a virtual rule, and MAM never removes the target of a virtual
        // rule. So such an action must remove the target itself.
        let must_delete = action.is_always_run && node.is_deleted_on_failure;
        let finds_newer = !node.is_virtual && (mentions(b"newprereq") || mentions(b"newmember"));
        if !chooses_targets && (must_delete || finds_newer) {
            action.code.extend([b"set -- ", &self.guards.word(&node.name)[..], b"\n"].concat());
        }
        if finds_newer {
            action.code.extend(self.code_to_find_newer(node));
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

    /// Returns shell code that puts the out-of-date targets in the positional parameters, and exits
    /// if there are none.
    fn code_to_choose_targets(&mut self, task: &Task, node: &Node) -> Vec<u8> {
        let test = self.guards.is_stale(b"\"$1\"", node, &node.prerequisites, self.readings);
        let mut code = [b"mamfrom_is_due() { ", &test[..], b"; }\n"].concat();
        for name in task.variables[&b"target"[..]].iter().map(|name| self.guards.word(name)) {
            code.extend(
                [b"mamfrom_is_due ", &name[..], b" && set -- \"$@\" ", &name, b"\n"].concat(),
            );
        }
        [&code[..], b"[ $# != 0 ] || exit 0\n"].concat()
    }

    /// Returns shell code that sets `$newprereq` and `$newmember`. The code compares each
    /// prerequisite with the oldest of the targets in the positional parameters.
    fn code_to_find_newer(&mut self, node: &Node) -> Vec<u8> {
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

    /// Returns shell code that exports the variables that the recipe mentions. They are exported in
    /// the list format of Plan 9's shell rc.
    fn code_to_make_lists(&self, task: &Task) -> Vec<u8> {
        let set = self.mkfile.variables.all.iter();
        let set = set.filter(|(_, variable)| variable.setter != Setter::Environment);
        let set = set.map(|(name, variable)| (&name[..], &variable.words[..]));
        let all = set.chain(task.variables.iter().map(|(&name, words)| (name, &words[..])));
        let mut code = Vec::new();
        let mut plain = vec![b"mamfrom_as_lists".to_vec()];
        for (name, words) in all {
            if !is_name(name) || !task.rule.recipe.contains_str(name) {
                continue;
            }
            if words.iter().all(|word| word.find_byteset(" \t\n").is_none()) {
                plain.push(name.to_vec());
                continue;
            }
            // A word of this list contains whitespace, so splitting the joined value would give the
            // wrong words. Use the original words, unless the command line has changed the value.
            let joined = self.guards.word(&words.join(&b' '));
            let list = [b"mamfrom_list".to_vec(), name.to_vec()].into_iter();
            let list = folded(list.chain(words.iter().map(|word| self.guards.word(word))));
            code.extend([b"if [ \"$", name, b"\" = ", &joined, b" ]\nthen ", &list].concat());
            code.extend([b"\nelse mamfrom_as_lists ", name, b"\nfi\n"].concat());
        }
        [&code[..], &folded(plain.into_iter()), b"\n"].concat()
    }

    /// Returns shell code that runs the recipe. Where possible, that code is the text of the recipe
    /// itself. Otherwise the code pipes the recipe to a new shell. `needs_own_shell` forces a new
    /// shell, so that the recipe cannot change the trap and the positional parameters of the
    /// action.
    fn invocation(&self, task: &Task, needs_own_shell: bool) -> Vec<u8> {
        let recipe = &task.rule.recipe;
        let stops = if task.rule.has(b'E') { "" } else { "e" };
        // The option `-x` is not used with rc, because rc would also trace its own start-up file.
        let traces = if task.rule.has(b'Q') || task.syntax() == Syntax::Rc { "" } else { "x" };
        let options = Some(format!("-{stops}{traces}").into_bytes()).filter(|word| word != b"-");
        if is_for_plain_sh(task) && !needs_own_shell && can_stand_verbatim(recipe) {
            let set = options.map(|options| [b"set ", &options[..], b"\n"].concat());
            return [&set.unwrap_or_default()[..], recipe].concat();
        }
        let mut code = Vec::new();
        if task.syntax() == Syntax::Rc {
            code = self.code_to_make_lists(task);
        }
        code.extend(b"printf '%s\\n' \\\n");
        for line in recipe.strip_suffix(b"\n").unwrap_or(recipe).split_str("\n") {
            code.extend([&Phrase::of(line).word()[..], b" \\\n"].concat());
        }
        let shell = task.rule.shell.iter().map(|word| self.guards.word(word));
        [&code[..], b"| ", &folded(shell.chain(options))].concat()
    }
}

/// Returns whether the recipe is written for `/bin/sh`, the shell that runs every action.
fn is_for_plain_sh(task: &Task) -> bool {
    matches!(&task.rule.shell[..], [name] if name == b"sh" || name == b"/bin/sh")
}

/// Returns whether `recipe` can be copied into `exec` lines unchanged. MAM drops the leading
/// whitespace of each line, which changes the meaning inside a here-document, inside quotes and
/// after a backslash continuation. Long lines and CRs cannot be copied either.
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
        && recipe.lines().all(|line| line.len() <= MAX_VERBATIM_LINE_BYTES)
        && !(recipe.lines().any(is_indented) && recipe.lines().any(is_open))
}
