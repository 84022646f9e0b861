//! Generates correct level 5 builds whose actions reveal bugs in `-j` through their own output.
//!
//! - Each action reads the files of its prerequisites, so an action that starts too early writes a
//!   different output.
//! - Each action prints its line in two halves, so interleaved output shows as broken lines.
//! - Each action counts the running actions in a log, and prints a complaint if there are too many.

use super::draft::{Draft, Terms};
use super::genome::{Choices, Gene, Genome};
use crate::support::scope::HIGHEST_LEVEL;

/// The name of a log file that the actions share. Each action appends the line `1` when it starts,
/// and `-1` when it ends. The sum of the lines is the number of running actions.
pub const LOG: &str = "jobs.log";

const SHIM: [&str; 3] = [
    "begin() { printf '%s' \"<$1\"; echo 1 >> jobs.log; \
     n=0; while read d; do n=$((n + d)); done < jobs.log; \
     test $n -le $JOBS || printf ' %s jobs at once' $n; }",
    "from() { seen=; for f; do line=missing; test -f $f && read line < $f; \
     seen=\"$seen ${#line}:${line%% *}\"; done; }",
    "end() { echo '>'; echo -1 >> jobs.log; }",
];

/// Pieces of shell code that add awkward bytes to the line that an action prints. The number is the
/// weight of a piece in the random choice. An implementation that saves the output of jobs and copies
/// it carelessly would corrupt these bytes.
const OUTPUTS: [(usize, &str); 5] = [
    (20, ""),
    (1, r"printf '%%s%%n%%d\\n'; "),
    (1, r"printf '\000\377\r'; "),
    (1, "printf %04096d 0; "),
    (1, "printf %070000d 0; "),
];

/// The job count and the schedule with which a generated graph is built.
#[derive(Clone, Debug)]
pub struct RunMode {
    pub jobs: usize,
    /// The value for the reference's `--schedule`, which is passed in `MAMAKE_SCHEDULE`.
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

/// Chooses the job counts and schedules with which to build a graph. A schedule delays the start of
/// actions, and only the reference interpreter supports one.
pub fn run_modes(genome: &Genome, with_schedules: bool) -> Vec<RunMode> {
    let mut choices = Choices::of(&genome.setup);
    let few = 2 + choices.below(2);
    let many = choices.one_of([4, 8, 64]);
    let seed = choices.below(256);
    let mut run_modes =
        vec![RunMode { jobs: few, schedule: None }, RunMode { jobs: many, schedule: None }];
    if with_schedules {
        run_modes.push(RunMode { jobs: 2, schedule: Some("late".to_owned()) });
        run_modes.push(RunMode { jobs: 3, schedule: Some(seed.to_string()) });
    }
    run_modes
}

pub fn generate<'a>(genome: &Genome, terms: &'a Terms, mode: &RunMode) -> Draft<'a> {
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
    for code in SHIM {
        generator.write(&format!("shim - {code}"));
    }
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
    generator.draft.avoid_newer_by_prev();
    generator.steps(&genome.steps, mode);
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
                self.draft.add_feature("prev");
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
        // In these graphs, the action of a virtual rule writes a file that is named after the rule.
        // The original `mamake` deletes that file if the action fails (the deviation
        // `virtual-unlink`). So a virtual rule may fail only if the fuzzer need not avoid that
        // deviation.
        let fails = choices.chance(2) && (kind != "virtual" || self.draft.risks("virtual-unlink"));
        let output = choices.weighted(OUTPUTS);
        self.has_failure |= fails;
        self.draft.add_feature(kind);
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
        self.draft.add_feature("bind");
        self.write(&format!("bind -l{}", &archive["lib".len()..archive.len() - ".a".len()]));
    }

    fn close(&mut self) {
        let Some(GraphBlock { name, attributes, pause, output, fails, archives }) = self.open.pop()
        else {
            return;
        };
        // The action of a virtual rule also writes a file, which later actions read. That file's
        // content must be the same in every build, because the later actions do not run again when
        // the virtual rule does.
        let content = if attributes.contains("virtual") { "%{@}" } else { "%{@}$seen new %{?}" };
        let last = if fails { "; exit 3" } else { "" };
        let inputs = archives.join(" ");
        let work = format!("from %{{^}} {inputs}; {pause}; echo {content} > %{{@}}");
        self.write(&format!("  exec - begin %{{@}}; {work}; {output}end{last}"));
        self.write("done");
        self.made.push(name);
    }

    fn steps(&mut self, genes: &[Gene], mode: &RunMode) {
        let mut max_jobs = mode.jobs;
        // The original `mamake` runs one action more than `-j` allows (the deviation `job-limit`). If
        // that deviation is known, let the generated build tolerate the extra action.
        if mode.jobs > 1 && !self.draft.risks("job-limit") {
            max_jobs += 1;
        }
        self.draft.steps.push(format!("env JOBS={max_jobs}"));
        self.draft
            .steps
            .push(format!("env MAMAKE_SCHEDULE={}", mode.schedule.as_deref().unwrap_or_default()));
        // A build with a failing action needs `-k`. Without it, timing would decide which actions
        // start before the failure stops the build.
        let run = format!("run -j{}{}", mode.jobs, if self.has_failure { " -k" } else { "" });
        if self.has_failure {
            self.draft.add_feature("failing action");
        }
        self.draft.steps.push(run.clone());
        if let Some(source) = genes.first().and_then(|gene| Choices::of(gene).among(&self.sources))
        {
            self.draft.add_feature("second run");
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
