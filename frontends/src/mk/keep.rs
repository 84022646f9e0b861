//! A mkfile's recipes as they stand in a Mamfile that is kept, and what that cannot keep.

use bstr::ByteSlice;
use mamake::internals::text::words;

use super::reader::Mkfile;
use super::recipes::{AS_LISTS, Task};
use super::resolve::{self, Recipes};
use super::syntax::Syntax;
use super::variables::Setter;
use crate::fault::{Fault, Origin, Result};
use crate::graph::{Graph, Making, Node, member_of};
use crate::kept::{self, Kept};
use crate::plan::is_newer;
use crate::shell::{Phrase, Roots, is_name};
use crate::source::World;

const LONGEST_VERBATIM_LINE: usize = 500;

struct Keeper<'a> {
    mkfile: &'a Mkfile,
    graph: &'a Graph,
    roots: &'a Roots,
    warnings: Vec<(Origin, String)>,
    has_rc: bool,
}

pub fn keep(world: &dyn World, mkfile: &Mkfile, goals: &[Vec<u8>]) -> Result<Kept> {
    let (graph, recipes) = resolve::graph(world, mkfile, goals)?;
    let is_unchanged = |name: &Vec<u8>| mkfile.variables.all[name].setter == Setter::Environment;
    let roots =
        kept::roots(mkfile.inherited.clone().into_iter().filter(|(name, _)| is_unchanged(name)));
    let warnings = mkfile.frozen.iter().cloned().chain(kept::warning_of_removal(&graph)).collect();
    let mut keeper = Keeper { mkfile, graph: &graph, roots: &roots, warnings, has_rc: false };
    let mut siblings = vec![Vec::new(); recipes.len()];
    for (place, node) in graph.nodes.iter().enumerate() {
        if let Making::Recipe(recipe) = node.making {
            siblings[recipe].push(place);
        }
    }
    let codes = graph
        .nodes
        .iter()
        .map(|node| keeper.code_for(node, &recipes, &siblings))
        .collect::<Result<_>>()?;
    let Keeper { warnings, has_rc, .. } = keeper;

    let hidden = mkfile
        .variables
        .all
        .iter()
        .filter(|(name, variable)| !variable.is_exported && is_name(name));
    let mut prologue = bstr::concat(hidden.map(|(name, _)| [b"unset ", &name[..], b"\n"].concat()));
    prologue.extend(b"exec < /dev/null\n".iter().chain(if has_rc {
        AS_LISTS.as_bytes()
    } else {
        b""
    }));
    Ok(Kept {
        graph,
        assignments: mkfile.assignments.clone(),
        prologue,
        recipes: codes,
        roots,
        warnings,
    })
}

impl Keeper<'_> {
    fn word(&self, text: &[u8]) -> Vec<u8> {
        Phrase::of(text).rooted(self.roots).word()
    }

    fn warn_if(&mut self, holds: bool, node: &Node, warning: &str) {
        self.warnings.extend(
            node.origin.clone().filter(|_| holds).map(|origin| (origin, warning.to_owned())),
        );
    }

    fn code_for(
        &mut self,
        node: &Node,
        recipes: &Recipes,
        siblings: &[Vec<usize>],
    ) -> Result<Vec<u8>> {
        self.warn_if(
            node.making == Making::Refused,
            node,
            "this has no recipe, which is no error in the Mamfile",
        );
        self.warn_if(
            node.counts_as_updated && !node.is_virtual,
            node,
            "U is not kept: dependents go by the dates of files",
        );
        let recipe = match node.making {
            Making::Recipe(recipe) => recipe,
            Making::Touched => return Ok([b"touch -c -- ", &self.word(&node.name)[..]].concat()),
            Making::Source if node.date.is_none() => {
                return Err(Fault::new(resolve::unknown(node)));
            }
            _ => return Ok(Vec::new()),
        };
        let task = Task::new(self.mkfile, self.graph, recipes, recipe, &siblings[recipe], &[]);
        let calls_mk = task
            .rule
            .recipe
            .split(|byte| b" \t\n;&|(){}`".contains(byte))
            .any(|word| word == b"mk" || word == b"$MK");
        self.warn_if(calls_mk, node, "this recipe calls mk, which its builders will need");
        self.warn_if(!task.is_for_plain_sh(), node, "this recipe needs the shell of MKSHELL");
        self.warn_if(task.mentions("nproc"), node, "$nproc is always 0");
        self.warn_if(
            task.mentions("MKFLAGS") || task.mentions("MKARGS"),
            node,
            "MKFLAGS and MKARGS are not set",
        );
        self.warn_if(
            member_of(&node.name).is_some(),
            node,
            "the recipe of a member runs in every build",
        );

        let is_wanted = |name: &str, words: &[Vec<u8>]| {
            !words.is_empty()
                && (["target", "prereq", "stem"].contains(&name) || task.mentions(name))
        };
        let own =
            task.variables.iter().filter(|(name, words)| is_wanted(name, words) && *name != "pid");
        let exports = own.map(|(name, words)| {
            let export = if super::recipes::can_export(words) { "export " } else { "" };
            [export.as_bytes(), name.as_bytes(), b"=", &self.word(&words.join(&b' ')), b"\n"]
                .concat()
        });
        let mut code = bstr::concat(exports);
        if task.mentions("pid") {
            code.extend(b"export pid=$PPID\n");
        }
        if task.mentions("newprereq") || task.mentions("newmember") {
            code.extend(self.finding_the_newer(node));
        }
        Ok([code, self.invocation(&task)].concat())
    }

    /// A member is as new as what it is made of.
    fn finding_the_newer(&self, node: &Node) -> Vec<u8> {
        let (target, mut code) =
            (self.word(&node.name), b"export newprereq= newmember=\n".to_vec());
        for other in node.prerequisites.iter().map(|edge| &self.graph.nodes[edge.node]) {
            let member = member_of(&other.name).map(|(_, member)| member);
            let parts = other
                .prerequisites
                .iter()
                .map(|edge| &self.graph.nodes[edge.node])
                .filter(|_| member.is_some() || other.is_virtual);
            let tests = parts
                .chain(member.is_none().then_some(other))
                .map(|file| is_newer(&self.word(&file.name), &target));
            let is_missing = if node.is_virtual {
                b":".to_vec()
            } else {
                [b"[ ! -e ", &target[..], b" ]"].concat()
            };
            let add = |list: &str, name: &[u8]| {
                [format!("{list}=${{{list}:+${list} }}").as_bytes(), &self.word(name), b"\n"]
                    .concat()
            };
            let additions = [
                add("newprereq", &other.name),
                member.map(|member| add("newmember", member)).unwrap_or_default(),
            ];
            code.extend(
                [
                    b"if ",
                    &bstr::join(" ||\n", [is_missing].into_iter().chain(tests))[..],
                    b"; then\n",
                    &additions.concat(),
                    b"fi\n",
                ]
                .concat(),
            );
        }
        code
    }

    fn invocation(&mut self, task: &Task) -> Vec<u8> {
        let recipe = &task.rule.recipe;
        let letters: String = [(b'E', 'e'), (b'Q', 'x')]
            .into_iter()
            .filter(|(attribute, _)| !task.rule.has(*attribute))
            .map(|(_, letter)| letter)
            // rc would trace its own start-up file too.
            .filter(|&letter| letter != 'x' || task.syntax() == Syntax::Sh)
            .collect();
        let options = if letters.is_empty() { String::new() } else { format!(" -{letters}") };
        // A Mamfile drops the blanks before a line, which count in a here-document, in quotes and after a backslash.
        let is_indented = recipe.lines().any(|line| {
            line.first().is_some_and(|first| first.is_ascii_whitespace() || *first == 11)
        });
        let is_open = |line: &[u8]| {
            Syntax::Sh.find(line, b"").is_err()
                || line.contains_str("<<")
                || line.strip_suffix(b"\\").is_some_and(|before| {
                    words(before).last().is_some_and(|last| before.ends_with(last))
                })
        };
        let is_carried = !recipe.contains(&b'\r')
            && recipe.lines().all(|line| line.len() <= LONGEST_VERBATIM_LINE);
        if task.is_for_plain_sh() && is_carried && !(is_indented && recipe.lines().any(is_open)) {
            return [
                if letters.is_empty() { String::new() } else { format!("set{options}\n") }
                    .as_bytes(),
                recipe,
            ]
            .concat();
        }
        let mut code = Vec::new();
        let shell = bstr::join(" ", task.rule.shell.iter().map(|word| self.word(word)));
        if task.syntax() == Syntax::Rc {
            self.has_rc = true;
            let set = self
                .mkfile
                .variables
                .all
                .iter()
                .filter(|(_, variable)| variable.setter != Setter::Environment)
                .map(|(name, _)| &name[..]);
            let names = set.chain(task.variables.iter().map(|(name, _)| name.as_bytes()));
            let mentioned = names.filter(|name| is_name(name) && recipe.contains_str(name));
            code.extend([b"as_lists ", &bstr::join(" ", mentioned)[..], b"\n"].concat());
        }
        let lines = recipe
            .split_str("\n")
            .take(recipe.find_iter("\n").count())
            .map(|line| [&Phrase::of(line).word()[..], b" \\\n"].concat());
        [&code[..], b"printf '%s\\n' \\\n", &bstr::concat(lines), b"| ", &shell, options.as_bytes()]
            .concat()
    }
}
