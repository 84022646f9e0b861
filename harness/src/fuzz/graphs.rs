//! Generates correct level 5 builds whose actions betray any fault of `-j` in their own output.
//!
//! - Each reads the files of its prerequisites, so one that starts early makes something else.
//! - Each prints its line in two halves, so mixed output shows as broken lines.
//! - Each counts the running actions in a log, and complains if they are too many.

use super::draft::{Draft, Terms};
use super::genome::{Choices, Gene, Genome};
use crate::support::scope::HIGHEST_LEVEL;

/// A line of `1` for each action that has begun, and of `-1` for each that has ended.
pub const LOG: &str = "jobs.log";

const SHIM: [&str; 3] = [
    "begin() { printf '%s' \"<$1\"; echo 1 >> jobs.log; \
     n=0; while read d; do n=$((n + d)); done < jobs.log; \
     test $n -le $JOBS || printf ' %s jobs at once' $n; }",
    "from() { seen=; for f; do line=missing; test -f $f && read line < $f; \
     seen=\"$seen ${#line}:${line%% *}\"; done; }",
    "end() { echo '>'; echo -1 >> jobs.log; }",
];

/// Code that adds to an action's line what a careless copying of saved output would change.
const OUTPUTS: [(usize, &str); 5] = [
    (20, ""),
    (1, r"printf '%%s%%n%%d\\n'; "),
    (1, r"printf '\000\377\r'; "),
    (1, "printf %04096d 0; "),
    (1, "printf %070000d 0; "),
];

/// How one run of a graph is run.
#[derive(Clone, Debug)]
pub struct RunMode {
    pub jobs: usize,
    /// For the reference's `--schedule`.
    pub schedule: Option<String>,
}

struct GraphBlock {
    name: String,
    attributes: &'static str,
    pause: &'static str,
    output: &'static str,
    fails: bool,
    archives: Vec<String>,
}

struct GraphGenerator<'a> {
    draft: Draft<'a>,
    open: Vec<GraphBlock>,
    made: Vec<String>,
    sources: Vec<String>,
    names_used: usize,
    has_failure: bool,
}

pub fn manners(genome: &Genome, with_schedules: bool) -> Vec<RunMode> {
    let mut choices = Choices::of(&genome.setup);
    let (few, many, seed) = (2 + choices.below(2), choices.one_of([4, 8, 64]), choices.below(256));
    let mut manners =
        vec![RunMode { jobs: few, schedule: None }, RunMode { jobs: many, schedule: None }];
    if with_schedules {
        manners.push(RunMode { jobs: 2, schedule: Some("late".to_owned()) });
        manners.push(RunMode { jobs: 3, schedule: Some(seed.to_string()) });
    }
    manners
}

pub fn generate<'a>(genome: &Genome, terms: &'a Terms, manner: &RunMode) -> Draft<'a> {
    let draft = Draft::new(terms, HIGHEST_LEVEL);
    let mut generator = GraphGenerator {
        draft,
        open: Vec::new(),
        made: Vec::new(),
        sources: Vec::new(),
        names_used: 0,
        has_failure: false,
    };
    generator.write(&format!("setv MAMAKE_STRICT {HIGHEST_LEVEL}"));
    SHIM.iter().for_each(|code| generator.write(&format!("shim - {code}")));
    let has_outer_block = genome.setup[8] >= 128 || !generator.draft.risks("top-level-job");
    if has_outer_block {
        generator.write("make all virtual");
    }
    for gene in &genome.lines {
        generator.statement(&mut Choices::of(gene));
    }
    while !generator.open.is_empty() {
        generator.close();
    }
    if has_outer_block {
        generator.write("done");
    }
    generator.draft.steer_newer_lists();
    generator.steps(&genome.steps, manner);
    generator.draft
}

impl GraphGenerator<'_> {
    fn statement(&mut self, choices: &mut Choices) {
        match choices.weighted([
            (5, "leaf"),
            (3, "open"),
            (3, "close"),
            (2, "source"),
            (3, "prev"),
            (1, "bind"),
        ]) {
            "leaf" => {
                self.open(choices);
                self.close();
            }
            "open" => self.open(choices),
            "close" => self.close(),
            "source" => {
                let name = self.new_name("s");
                self.draft.create(&name, "", &[&name]);
                self.write(&format!("makp {name}"));
                self.sources.push(name.clone());
                self.made.push(name);
            }
            "prev" => {
                let Some(name) = choices.among(&self.made) else { return };
                self.draft.note("prev");
                self.write(&format!("prev {name}"));
            }
            _ => self.bind(choices),
        }
    }

    fn open(&mut self, choices: &mut Choices) {
        let kind = choices.weighted([(10, "file"), (2, "archive"), (2, "virtual")]);
        let name = if kind == "archive" { self.new_name("lib") + ".a" } else { self.new_name("t") };
        let attributes = if kind == "virtual" { "notrace virtual" } else { "notrace" };
        let pause = choices.weighted([(14, ":"), (1, "sleep 0.002"), (1, "sleep 0.01")]);
        // A virtual rule here leaves a file of its name.
        let fails = choices.chance(2) && (kind != "virtual" || self.draft.risks("virtual-unlink"));
        let output = choices.weighted(OUTPUTS);
        self.has_failure |= fails;
        self.draft.note(kind);
        self.write(&format!("make {name} {attributes}"));
        self.open.push(GraphBlock { name, attributes, pause, output, fails, archives: Vec::new() });
    }

    fn bind(&mut self, choices: &mut Choices) {
        let archives: Vec<String> =
            self.made.iter().filter(|name| name.ends_with(".a")).cloned().collect();
        let (Some(archive), Some(block)) = (choices.among(&archives), self.open.last_mut()) else {
            return;
        };
        block.archives.push(archive.clone());
        self.draft.note("bind");
        self.write(&format!("bind -l{}", &archive["lib".len()..archive.len() - ".a".len()]));
    }

    fn close(&mut self) {
        let Some(GraphBlock { name, attributes, pause, output, fails, archives }) = self.open.pop()
        else {
            return;
        };
        // A virtual rule leaves a file for its readers, but always the same, since nothing is made anew for it.
        let content = if attributes.contains("virtual") { "%{@}" } else { "%{@}$seen new %{?}" };
        let last = if fails { "; exit 3" } else { "" };
        let inputs = archives.join(" ");
        let work = format!("from %{{^}} {inputs}; {pause}; echo {content} > %{{@}}");
        self.write(&format!("  exec - begin %{{@}}; {work}; {output}end{last}"));
        self.write("done");
        self.made.push(name);
    }

    fn steps(&mut self, genes: &[Gene], manner: &RunMode) {
        let allowance =
            manner.jobs + usize::from(manner.jobs > 1 && !self.draft.risks("job-limit"));
        self.draft.steps.push(format!("env JOBS={allowance}"));
        self.draft.steps.push(format!(
            "env MAMAKE_SCHEDULE={}",
            manner.schedule.as_deref().unwrap_or_default()
        ));
        // Without `-k`, what has started before a failure is a matter of timing.
        let run = format!("run -j{}{}", manner.jobs, if self.has_failure { " -k" } else { "" });
        if self.has_failure {
            self.draft.note("failing action");
        }
        self.draft.steps.push(run.clone());
        if let Some(source) = genes.first().and_then(|gene| Choices::of(gene).among(&self.sources))
        {
            self.draft.note("second run");
            self.draft.steps.extend([format!("write {source} edited"), run]);
        }
    }

    fn new_name(&mut self, stem: &str) -> String {
        self.names_used += 1;
        format!("{stem}{}", self.names_used)
    }

    fn write(&mut self, line: &str) {
        self.draft.append("Mamfile", format!("{}{line}", "  ".repeat(self.open.len())));
    }
}
