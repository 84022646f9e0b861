//! Makes some goals, or prints or touches what that would take.

use std::time::UNIX_EPOCH;

use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::files::Age;

use super::agenda::{self, Job};
use super::options::Options;
use super::reader::Mkfile;
use super::recipes::{Task, can_export};
use super::resolve::{self, Recipes};
use super::syntax::Syntax;
use crate::fault::{Fault, Result, print, tell};
use crate::graph::{Graph, Making};
use crate::plan::{FAIL, Plan, Step, word};
use crate::session::Session;
use crate::shell::{complaint, quoted};
use crate::source::{Environment, World};
use crate::writer;

struct Build<'a> {
    session: &'a Session,
    mkfile: &'a Mkfile,
    options: &'a Options,
    graph: Graph,
    recipes: Recipes,
}

pub fn make(
    session: &Session,
    mkfile: &Mkfile,
    options: &mut Options,
    goals: &[Vec<u8>],
) -> Result<()> {
    let (graph, recipes) = resolve::graph(session, mkfile, goals)?;
    let build = Build { session, mkfile, options, graph, recipes };
    if options.debug.contains(&b'g') {
        build.describe_graph()?;
    }
    let compare = |code: &[u8]| {
        let (output, has_succeeded) =
            session.output_of(&[b"/bin/sh".to_vec()], code, &build.environment())?;
        print(&output).map(|()| has_succeeded)
    };
    let jobs = agenda::jobs(&build.graph, options, &compare)?;
    let mut due =
        jobs.iter().filter_map(|job| job.targets.first()).map(|&target| &build.graph.nodes[target]);
    let lacks_recipe = due.clone().any(|node| node.making == Making::Refused);
    if let Some(source) = due.find(|node| node.making == Making::Source && !options.keeps_going) {
        return Err(Fault::new(resolve::unknown(source)));
    }
    if jobs.is_empty() {
        let name = if let [goal] = goals { goal } else { &b"command line arguments"[..] };
        return print(&[b"mk: '", name, b"' is up to date\n"].concat());
    }
    let has_succeeded =
        if options.runs_recipes() { build.run(&jobs)? } else { build.rehearse(&jobs)? };
    if options.only_prints {
        let targets = jobs.iter().flat_map(|job| &job.targets);
        let names: Vec<Vec<u8>> = targets.map(|&target| build.name(target).to_vec()).collect();
        options.changed.extend(names);
    }
    // Under -k, mk's own status is 0 whatever has failed, unless a recipe is lacking.
    if has_succeeded || options.keeps_going && !lacks_recipe {
        Ok(())
    } else {
        Err(Fault::silent(Ending::Status(1)))
    }
}

/// `-dp`
pub fn describe_mkfile(mkfile: &Mkfile) -> Result<()> {
    let listed = |words: &[Vec<u8>]| {
        bstr::concat(words.iter().map(|word| [b" ", &quoted(word)[..]].concat()))
    };
    let mut text =
        [b"default targets", &listed(&mkfile.rules.first_targets)[..], b"\nrules:\n"].concat();
    for rule in &mkfile.rules.all {
        let (place, recipe) = (format!("\t{}", rule.origin), quoted(&rule.recipe));
        let parts = [
            place.as_bytes(),
            &listed(&rule.targets),
            b" :",
            &rule.attributes,
            b":",
            &listed(&rule.prerequisites),
            b" recipe=",
            &recipe,
            b"\n",
        ];
        text.extend(parts.concat());
    }
    text.extend(b"variables:\n");
    mkfile.variables.all.iter().for_each(|(name, variable)| {
        text.extend([b"\t", &name[..], b" =", &listed(&variable.words), b"\n"].concat())
    });
    print(&text)
}

impl Build<'_> {
    fn name(&self, node: usize) -> &[u8] {
        &self.graph.nodes[node].name
    }

    /// A variable that is too long for a program is given to the recipe's shell alone.
    fn environment(&self) -> Environment {
        let mut environment = self.mkfile.variables.environment(Syntax::Sh);
        environment.retain(|_, value| can_export(std::slice::from_ref(value)));
        environment
    }

    fn describe_graph(&self) -> Result<()> {
        let lines = self.graph.nodes.iter().map(|node| {
            let prerequisites =
                node.prerequisites.iter().map(|edge| [b" ", self.name(edge.node)].concat());
            let facts = format!(": time={} {:?} <-", seconds(node.date), node.making);
            [&node.name[..], facts.as_bytes(), &bstr::concat(prerequisites), b"\n"].concat()
        });
        print(&bstr::concat(lines))
    }

    fn task(&self, job: &Job, recipe: usize) -> Task<'_> {
        let newer: Vec<usize> = job.reasons.iter().map(|reason| reason.prerequisite).collect();
        Task::new(self.mkfile, &self.graph, &self.recipes, recipe, &job.targets, &newer)
    }

    /// What `-e` and `-de` print before a recipe.
    fn explanation(&self, job: &Job) -> Vec<u8> {
        let mut lines = Vec::new();
        for reason in job.reasons.iter().filter(|_| self.options.explains) {
            let [target, other] = reason.dates.map(|date| format!("({})", seconds(date)));
            lines.extend(
                [
                    self.name(reason.target),
                    target.as_bytes(),
                    b" < ",
                    self.name(reason.prerequisite),
                    other.as_bytes(),
                    b"\n",
                ]
                .concat(),
            );
        }
        for &target in &job.targets {
            if self.options.explains && self.graph.nodes[target].prerequisites.is_empty() {
                lines.extend([self.name(target), b" has no prerequisites\n"].concat());
            }
            if self.options.debug.contains(&b'e') {
                lines.extend([b"firing up job for target ", self.name(target), b"\n"].concat());
            }
        }
        lines
    }

    /// Why a target that is out of date cannot be made.
    fn refusal(&self, target: usize) -> Option<String> {
        let node = &self.graph.nodes[target];
        let place = node
            .origin
            .as_ref()
            .map(|origin| format!("\n\t{origin} has its rule"))
            .unwrap_or_default();
        match node.making {
            Making::Source => Some(format!("mk: {}", resolve::unknown(node))),
            Making::Refused => {
                Some(format!("mk: no recipe to make '{}'{place}", node.name.as_bstr()))
            }
            _ => None,
        }
    }

    fn run(&self, jobs: &[Job]) -> Result<bool> {
        let slots = self.mkfile.variables.number("NPROC").unwrap_or(1).max(1);
        let step = |(place, job): (usize, &Job)| Step {
            after: job.after.clone(),
            code: self.code(job, place, slots).unwrap_or_default(),
        };
        let steps = jobs.iter().enumerate().map(step).collect();
        let (environment, keeps_going) =
            (self.session.with_own("mk", self.environment())?, self.options.keeps_going);
        writer::direct::run(self.session, &Plan { steps, environment, slots, keeps_going })
    }

    fn code(&self, job: &Job, place: usize, slots: usize) -> Option<Vec<u8>> {
        let (&target, mut code) = (job.targets.first()?, Vec::new());
        if !job.is_certain {
            code.extend(bstr::join(" ||\n", job.reasons.iter().flat_map(|reason| &reason.tests)));
            code.extend(b" || exit 0\n");
        }
        if let explanation @ [_, ..] = &self.explanation(job)[..] {
            code.extend([b"printf %s ", &quoted(explanation)[..], b"\n"].concat());
        }
        code.extend(match (self.refusal(target), self.graph.nodes[target].making) {
            (Some(refusal), _) => [&complaint(&refusal)[..], FAIL].concat(),
            (_, Making::Recipe(recipe)) => {
                self.task(job, recipe).code(&self.graph, job, place, slots)
            }
            _ => [b"touch -c -- ", &word(self.name(target))[..], b" || {\n", FAIL, b"}\n"].concat(),
        });
        Some(code)
    }

    /// `-n` and `-t`
    fn rehearse(&self, jobs: &[Job]) -> Result<bool> {
        let mut has_failed = vec![false; jobs.len()];
        for (place, job) in jobs.iter().enumerate() {
            has_failed[place] = job.after.iter().any(|&other| has_failed[other]);
            let Some(&target) = job.targets.first().filter(|_| !has_failed[place]) else {
                continue;
            };
            if let Some(refusal) = self.refusal(target) {
                tell(&refusal);
                has_failed[place] = true;
                if self.options.keeps_going {
                    continue;
                }
                return Ok(false);
            }
            print(&self.explanation(job))?;
            if let Making::Recipe(recipe) = self.graph.nodes[target].making
                && !self.options.only_touches
            {
                print(&self.task(job, recipe).text())?;
            }
            for &file in job
                .targets
                .iter()
                .filter(|&&file| self.options.only_touches && !self.graph.nodes[file].is_virtual)
            {
                print(&[b"touch(", self.name(file), b")\n"].concat())?;
                if !self.options.only_prints {
                    self.session.dates.touch(self.name(file))?;
                }
            }
        }
        Ok(true)
    }
}

fn seconds(date: Age) -> u64 {
    date.and_then(|date| date.duration_since(UNIX_EPOCH).ok()).unwrap_or_default().as_secs()
}
