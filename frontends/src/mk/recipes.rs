//! A recipe as mk runs it: with its variables, echoed, and with mk's words if it fails.

use std::process;

use bstr::ByteSlice;
use indexmap::IndexSet;

use super::agenda::{Job, mark_of};
use super::reader::Mkfile;
use super::resolve::Recipes;
use super::rules::Rule;
use super::syntax::{Syntax, name_length};
use super::variables::{OF_RECIPES, Setter, Words};
use crate::graph::{Graph, member_of};
use crate::plan::FAIL;
use crate::shell::{Phrase, is_name, quoted};

/// Linux refuses to start a program that has a much longer variable.
const LONGEST_EXPORT: usize = 100_000;

/// One recipe, for some of its targets.
pub struct Task<'a> {
    pub rule: &'a Rule,
    /// The variables of `OF_RECIPES`.
    pub variables: Vec<(&'static str, Words)>,
    mkfile: &'a Mkfile,
}

impl<'a> Task<'a> {
    /// `newer` are the prerequisites that have made it due.
    pub fn new(
        mkfile: &'a Mkfile,
        graph: &Graph,
        recipes: &Recipes,
        recipe: usize,
        targets: &[usize],
        newer: &[usize],
    ) -> Task<'a> {
        let (rule, stems) = &recipes[recipe];
        let rule = &mkfile.rules.all[*rule];
        let names = |nodes: &mut dyn Iterator<Item = usize>| -> Words {
            nodes
                .collect::<IndexSet<usize>>()
                .into_iter()
                .map(|node| graph.nodes[node].name.clone())
                .collect()
        };
        let mut due = names(&mut targets.iter().copied());
        let all: Words = if rule.has(b'R') {
            due.clone()
        } else {
            rule.targets.iter().map(|name| rule.filled(name, stems.as_ref())).collect()
        };
        if due.len() > 1 {
            due.sort_by_cached_key(|name| all.iter().position(|other| other == name));
        }
        let prerequisites = names(
            &mut targets
                .iter()
                .flat_map(|&target| &graph.nodes[target].prerequisites)
                .map(|edge| edge.node),
        );
        let newer = names(&mut newer.iter().copied());
        let members = newer.iter().filter_map(|name| Some(member_of(name)?.1.to_vec())).collect();
        let stem = |place: usize, is_wanted: bool| {
            stems
                .iter()
                .filter_map(|stems| stems.get(place).cloned())
                .filter(|_| is_wanted)
                .collect()
        };
        let own = [
            due,
            prerequisites,
            stem(0, !rule.has(b'R')),
            all,
            newer,
            members,
            vec![b"0".to_vec()],
            vec![process::id().to_string().into()],
        ];
        let values = own.into_iter().chain((0..10).map(|place| stem(place, rule.has(b'R'))));
        Task { rule, variables: OF_RECIPES.into_iter().zip(values).collect(), mkfile }
    }

    pub fn syntax(&self) -> Syntax {
        Syntax::of(&self.rule.shell)
    }

    pub fn mentions(&self, variable: &str) -> bool {
        self.rule.recipe.contains_str(variable)
    }

    /// Whether `/bin/sh`, which runs every action, can run it as well.
    pub fn is_for_plain_sh(&self) -> bool {
        matches!(&self.rule.shell[..], [name] if name == b"sh" || name == b"/bin/sh")
    }

    /// The recipe with mk's own variables expanded, outside quotes. Those in `late` are left to the shell.
    pub fn echo(&self, late: &[&str]) -> Phrase {
        let (mut phrase, mut rest) = (Phrase::default(), &self.rule.recipe[..]);
        while let Some(&first) = rest.first() {
            let until = |mark: u8| rest[1..].find_byte(mark).map_or(rest.len(), |at| at + 2);
            let (length, name) = match (first, self.syntax()) {
                (b'$', _) if rest.starts_with(b"${") => (until(b'}'), rest.get(2..until(b'}') - 1)),
                (b'$', _) => {
                    (1 + name_length(&rest[1..]), Some(&rest[1..=name_length(&rest[1..])]))
                }
                (b'\'', _) | (b'"' | b'`', Syntax::Sh) => (until(first), None),
                (b'`', Syntax::Rc) => (until(b'}'), None),
                _ => (rest[1..].find_byteset("$'\"`").map_or(rest.len(), |at| at + 1), None),
            };
            match name.and_then(|name| Some((name, self.value(name)?))) {
                Some((name, _)) if late.iter().any(|late| late.as_bytes() == name) => {
                    phrase.push_variable(name, b"")
                }
                Some((_, words)) => phrase.push_text(&words.join(&b' ')),
                None => phrase.push_text(&rest[..length]),
            }
            rest = &rest[length..];
        }
        phrase
    }

    pub fn text(&self) -> Vec<u8> {
        self.echo(&[]).spelled(<[u8]>::to_vec, <[u8]>::to_vec)
    }

    fn value(&self, name: &[u8]) -> Option<&Words> {
        let own =
            self.variables.iter().find(|(own, _)| own.as_bytes() == name).map(|(_, words)| words);
        let set = || {
            self.mkfile.variables.all.get(name).filter(|variable| {
                variable.is_exported
                    && matches!(variable.setter, Setter::Mkfile | Setter::CommandLine)
            })
        };
        own.or_else(|| Some(&set()?.words))
    }

    /// The shell code of `job`, the one at `place` in a build with so many `slots`.
    pub fn code(&self, graph: &Graph, job: &Job, place: usize, slots: usize) -> Vec<u8> {
        let mut code = Vec::new();
        for (name, words) in &self.variables {
            code.extend(assignment(name.as_bytes(), &words.join(&b' ')));
        }
        let mut late = Vec::new();
        if (self.mentions("newprereq") || self.mentions("newmember"))
            && job.reasons.iter().any(|reason| !reason.tests.is_empty())
        {
            late.extend(["newprereq", "newmember"]);
            code.extend(finding_the_newer(graph, job));
        }
        let claims_slot = slots > 1 && self.mentions("nproc");
        if claims_slot {
            late.push("nproc");
            code.extend(format!("until (set -C; : > \"$mamfrom/slot$nproc\") 2>/dev/null; do nproc=$(((nproc + 1) % {slots})); done\n").bytes());
        }
        if !self.rule.has(b'Q') {
            code.extend([b"printf %s ", &self.echo(&late).word()[..], b"\n"].concat());
        }
        let nodes = || job.targets.iter().map(|&target| &graph.nodes[target]);
        let doomed: Words = nodes()
            .filter(|node| node.is_deleted_on_failure && !node.is_virtual)
            .map(|node| node.name.clone())
            .collect();
        let removal = if doomed.is_empty() {
            Vec::new()
        } else {
            [b"rm -f -- ", &bstr::join(" ", doomed.iter().map(|name| quoted(name)))[..], b"; "]
                .concat()
        };
        if !doomed.is_empty() {
            code.extend(
                [
                    b"trap ",
                    &quoted(&[&removal[..], b"exit 1"].concat())[..],
                    b" HUP INT QUIT TERM\n",
                ]
                .concat(),
            );
        }
        code.extend(self.invocation(&late));
        code.extend(if claims_slot {
            &b"\nstatus=$?; rm \"$mamfrom/slot$nproc\"\n"[..]
        } else {
            b"\nstatus=$?\n"
        });
        let deleting = doomed.iter().map(|name| [b" '", &name[..], b"'"].concat());
        let deleting =
            [if doomed.is_empty() { &b""[..] } else { b", deleting" }, &bstr::concat(deleting)]
                .concat();
        let words = [
            quoted(&[b"mk: ", &abridged(&self.text())[..]].concat()),
            b"$status".to_vec(),
            quoted(&deleting),
        ]
        .join(&b' ');
        code.extend(
            [
                b"case $status in 0) ;; *) printf '%s: exit status=exit(%s)%s\\n' ",
                &words[..],
                b" >&2; ",
                &removal,
                FAIL,
                b"esac\n",
            ]
            .concat(),
        );
        if nodes().any(|node| node.counts_as_updated) {
            code.extend([b": > ", &mark_of(place)[..], b"\n"].concat());
        }
        code
    }

    /// The recipe comes on standard input, which the plain shell has read to its end before it begins.
    fn invocation(&self, late: &[&str]) -> Vec<u8> {
        let (recipe, stops) = (quoted(&self.rule.recipe), !self.rule.has(b'E'));
        let variables = &self.mkfile.variables.all;
        let too_long = variables.iter().filter(|(name, variable)| {
            variable.is_exported && is_name(name) && !can_export(&variable.words)
        });
        let mut code = b"(\n".to_vec();
        too_long.for_each(|(name, variable)| {
            code.extend(assignment(name, &variable.words.join(&b' ')))
        });
        if self.is_for_plain_sh() {
            return [
                &code[..],
                if stops { b"set -e; eval " } else { b"eval " },
                &recipe,
                b") < /dev/null",
            ]
            .concat();
        }
        if self.syntax() == Syntax::Rc {
            let set =
                variables.iter().filter(|(name, variable)| variable.is_exported && is_name(name));
            let own = self
                .variables
                .iter()
                .filter(|(name, _)| !late.contains(name))
                .map(|(name, words)| (name.as_bytes(), words));
            for (name, words) in set.map(|(name, variable)| (&name[..], &variable.words)).chain(own)
            {
                match &words[..] {
                    [word] if !word.is_empty() => {}
                    [] | [_] => code.extend([b"unset ", name, b"\n"].concat()),
                    _ => code.extend(assignment(name, &words.join(&1))),
                }
            }
            code.extend(AS_LISTS.bytes().chain(format!("\nas_lists {}\n", late.join(" ")).bytes()));
        }
        let shell = bstr::join(" ", self.rule.shell.iter().map(|word| quoted(word)));
        // Through `eval`, a complaint about the shell does not name our scratch file.
        let end: &[u8] = if stops { b" -e)" } else { b")" };
        [&code[..], b"printf %s ", &recipe, b" | eval ", &quoted(&shell), end].concat()
    }
}

/// A function that turns variables of the shell into rc's lists.
pub const AS_LISTS: &str = r#"as_lists() { for v; do eval "set -f; set -- \$$v"; set +f; s=$IFS; IFS=$(printf '\1'); export "$v=$*"; IFS=$s; [ $# != 0 ] || unset "$v"; done; }"#;

pub fn can_export(words: &[Vec<u8>]) -> bool {
    words.iter().map(|word| word.len() + 1).sum::<usize>() < LONGEST_EXPORT
}

fn assignment(name: &[u8], value: &[u8]) -> Vec<u8> {
    [
        if value.len() < LONGEST_EXPORT { &b"export "[..] } else { b"" },
        name,
        b"=",
        &quoted(value),
        b"\n",
    ]
    .concat()
}

fn finding_the_newer(graph: &Graph, job: &Job) -> Vec<u8> {
    let (mut code, mut seen) = (b"newprereq= newmember=\n".to_vec(), IndexSet::new());
    for reason in job.reasons.iter().filter(|reason| seen.insert(reason.prerequisite)) {
        let name = &graph.nodes[reason.prerequisite].name;
        let add = |list: &str, name: &[u8]| {
            [format!("{list}=${{{list}:+${list} }}").as_bytes(), &quoted(name), b"; "].concat()
        };
        let additions = [
            add("newprereq", name),
            member_of(name).map(|(_, member)| add("newmember", member)).unwrap_or_default(),
        ];
        let tests =
            if reason.tests.is_empty() { b":".to_vec() } else { bstr::join(" || ", &reason.tests) };
        code.extend([b"if ", &tests[..], b"; then ", &additions.concat(), b"fi\n"].concat());
    }
    code
}

/// As mk quotes a recipe that has failed: at most five of its fields, each with a blank after it.
fn abridged(recipe: &[u8]) -> Vec<u8> {
    let mut fields: Vec<&[u8]> = recipe.split(|byte| b" \t\n".contains(byte)).collect();
    if fields.len() > 5 {
        fields.splice(3..fields.len() - 1, [&b"..."[..]]);
    }
    bstr::concat(fields.into_iter().flat_map(|field| [field, b" "]))
}
