//! The steps of a direct run. Commands run in MAM's actions, which call back for procedures.

use bstr::ByteSlice;
use mamake::internals::files::is_older;

use super::message::{Build, Job, Part, Recipe};
use crate::graph::{Making, Node};
use crate::plan::{Step, is_newer, word};
use crate::shell::{Phrase, echo, is_name};

/// Starting a shell costs more than a small recipe, so this many targets in a row share one.
const TARGETS_IN_A_STEP: usize = 50;

/// `exchange` defines the shell functions that reach Guile.
pub fn steps(build: &Build, exchange: &str) -> Vec<Step> {
    let begin = |place: usize| {
        format!("{exchange}{}mamfrom_begin {place}\n", include_str!("steps.sh")).into_bytes()
    };
    let codes = codes(build);
    if !build.keeps_going {
        let codes: Vec<Vec<u8>> = codes.into_iter().flatten().collect();
        let step = |(place, codes): (usize, &[Vec<u8>])| Step {
            after: place.checked_sub(1).into_iter().collect(),
            code: [begin(0), codes.concat()].concat(),
        };
        return codes.chunks(TARGETS_IN_A_STEP).enumerate().map(step).collect();
    }
    let step = |(place, (node, code)): (usize, (&Node, Option<Vec<u8>>))| Step {
        after: node.prerequisites.iter().map(|edge| edge.node).collect(),
        code: code.map(|code| [begin(place), code].concat()).unwrap_or_default(),
    };
    build.graph.nodes.iter().zip(codes).enumerate().map(step).collect()
}

/// For each node, what is done in its turn, if it may be stale by then.
fn codes(build: &Build) -> Vec<Option<Vec<u8>>> {
    let nodes = &build.graph.nodes;
    let (mut is_due, mut may_have_changed) = (Vec::new(), false);
    let code = |(place, parent): (usize, usize)| {
        let (node, target) = (&nodes[place], &build.targets[place]);
        let is_behind = |other: usize| {
            let has_new_file = is_due[other] && nodes[other].making != Making::Gathered;
            has_new_file || nodes[other].date.is_none() || is_older(node.date, nodes[other].date)
        };
        let is_stale =
            node.date.is_none() || node.prerequisites.iter().any(|edge| is_behind(edge.node));
        let turn = Turn { build, node, parent };
        let code = match &target.job {
            _ if !is_stale && !may_have_changed => None,
            None => Some(turn.source(&target.offers)),
            Some(job) if job.recipes.is_empty() => None,
            Some(job) if build.is_dry => {
                let is_new = |edge: usize| {
                    let other = node.prerequisites.get(edge).map(|edge| edge.node);
                    let holds = node.date.is_none() || other.is_some_and(is_behind);
                    if holds { b":".to_vec() } else { b"false".to_vec() }
                };
                Some(turn.job(job, is_new))
            }
            Some(job) => Some(turn.guarded(job)),
        };
        is_due.push(is_stale);
        // Any command may change any file, so from the first on all is tested in the shell.
        may_have_changed |= code.is_some() && !build.is_dry;
        code
    };
    parents(build).into_iter().enumerate().map(code).collect()
}

/// For each node, the one that needed it first. Its later siblings lie between the two.
fn parents(build: &Build) -> Vec<usize> {
    let (mut parents, mut path) = (vec![0; build.targets.len()], Vec::new());
    for (place, target) in build.targets.iter().enumerate().rev() {
        path.truncate(target.depth);
        parents[place] = path.last().copied().unwrap_or(place);
        path.push(place);
    }
    parents
}

/// Shell code that succeeds if `target` is missing, or `prerequisite` is missing or newer.
pub fn outdates(prerequisite: &[u8], target: &[u8]) -> Vec<u8> {
    let is_missing = |word: &[u8]| [b"[ ! -e ", word, b" ] || "].concat();
    [is_missing(target), is_missing(prerequisite), is_newer(prerequisite, target)].concat()
}

pub fn missing(build: &Build, source: &Node) -> String {
    let place = source.origin.as_ref().unwrap_or(&build.origin);
    format!("{place}: '{}' does not exist, and no rule can make it", source.name.as_bstr())
}

/// The wording of one node's code.
struct Turn<'a> {
    build: &'a Build,
    node: &'a Node,
    parent: usize,
}

impl Turn<'_> {
    fn outdated_by(&self, prerequisite: &[u8]) -> Vec<u8> {
        outdates(&word(prerequisite), &word(&self.node.name))
    }

    fn guarded(&self, job: &Job) -> Vec<u8> {
        let mut tests = vec![[b"[ ! -e ", &word(&self.node.name)[..], b" ]"].concat()];
        tests.extend(job.prerequisites.iter().map(|name| self.outdated_by(name)));
        // A long chain of `||` would overflow the stack of dash.
        let tests = tests.chunks(100).map(|some| bstr::join(" ||\n", some));
        let tests = tests.map(|some| [&some[..], b" && mamfrom_due=yes\n"].concat());
        let code = self.job(job, |edge| self.outdated_by(&job.prerequisites[edge]));
        let tests = bstr::concat(tests);
        [b"mamfrom_due=\n", &tests[..], b"if [ \"$mamfrom_due\" ]; then\n", &code, b"fi\n"].concat()
    }

    fn source(&self, offers: &[Job]) -> Vec<u8> {
        let mut code = [b"if [ -e ", &word(&self.node.name)[..], b" ]; then :\n"].concat();
        for job in offers {
            let source = word(&job.prerequisites.concat());
            let run = self.job(job, |_| b":".to_vec());
            code.extend([b"elif [ -e ", &source[..], b" ]; then\n", &run].concat());
        }
        let complaint = format!("potato: {}", missing(self.build, self.node));
        [&code[..], b"else ", &self.fail(Phrase::of(complaint.as_bytes())), b"fi\n"].concat()
    }

    fn fail(&self, complaint: Phrase) -> Vec<u8> {
        [b"mamfrom_fail ", &complaint.word()[..], format!(" {}\n", self.parent).as_bytes()].concat()
    }

    /// `is_new` gives the test for the prerequisite in a place.
    fn job(&self, job: &Job, is_new: impl Fn(usize) -> Vec<u8>) -> Vec<u8> {
        let mut code = match self.build.verbosity {
            1 => echo(&word(&self.node.name)),
            3 => echo(&word(&[b"# ", &self.node.name[..], b" is missing or stale"].concat())),
            _ => b":\n".to_vec(),
        };
        if job.parts().any(|part| matches!(part, Part::Newer | Part::Procedure)) {
            code.extend(b"mamfrom_newer= mamfrom_places=\n");
            for (place, name) in job.prerequisites.iter().enumerate() {
                let note = format!(" && mamfrom_note {place} ");
                code.extend([&is_new(place)[..], note.as_bytes(), &word(name), b"\n"].concat());
            }
            code.extend(b"mamfrom_gather\n");
        }
        for (index, recipe) in job.recipes.iter().enumerate() {
            code.extend(self.recipe(job, index, recipe));
        }
        code
    }

    fn recipe(&self, job: &Job, index: usize, recipe: &Recipe) -> Vec<u8> {
        let Build { verbosity, is_dry, ignores_errors, .. } = *self.build;
        let is_run = !is_dry || recipe.is_always_run;
        let is_shown = verbosity == 3 || verbosity == 2 && (is_dry || !recipe.is_silent);
        let mut code = if is_run && recipe.parts.contains(&Part::Procedure) {
            format!("mamfrom_ask \"({} {index}$mamfrom_places)\"\n", job.number).into_bytes()
        } else {
            [b"mamfrom_mark= mamfrom_status=0 mamfrom_command=", &command(recipe).word()[..], b"\n"]
                .concat()
        };
        code.extend(b"if [ \"$mamfrom_command\" ]; then :\n");
        if is_shown {
            code.extend(if verbosity == 2 {
                &b"[ \"$mamfrom_mark\" = silent ] || "[..]
            } else {
                b""
            });
            code.extend(echo(b"\"$mamfrom_command\""));
        }
        code.extend(if is_run { &b"mamfrom_run \"$mamfrom_command\"\nfi\n"[..] } else { b"fi\n" });
        if !recipe.may_fail && !ignores_errors {
            let (place, name) = (&job.origin, self.node.name.as_bstr());
            let words = format!("potato: {place}: a recipe for '{name}' has failed with status ");
            let mut complaint = Phrase::of(words.as_bytes());
            complaint.push_variable(b"mamfrom_status", b"");
            code.extend(b"[ $mamfrom_status = 0 ] || [ \"$mamfrom_mark\" = ignore-error ] || ");
            code.extend(self.fail(complaint));
        }
        code
    }
}

pub fn command(recipe: &Recipe) -> Phrase {
    let mut phrase = Phrase::default();
    let parts = recipe.parts.iter().filter(|part| **part != Part::Text(Vec::new()));
    for (place, part) in parts.enumerate() {
        phrase.push_text(if place == 0 { b"" } else { b" " });
        match part {
            Part::Text(text) => phrase.push_text(text),
            Part::Makevar { name, value, .. } if is_name(name) => {
                phrase.push_variable(&[b"makevar_", &name[..]].concat(), value)
            }
            Part::Makevar { value, .. } => phrase.push_text(value),
            Part::Newer => phrase.push_variable(b"mamfrom_newer", b""),
            Part::Procedure => phrase.push_text(b"#<procedure>"),
        }
    }
    phrase
}
