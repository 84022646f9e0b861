//! Collects what a reader needs to understand a verdict. All report formats share this.

use serde::Serialize;

use super::Column;
use crate::conformance::case::template::Context;
use crate::conformance::judge::Failure;
use crate::conformance::spec::{self, Clause};
use crate::conformance::terms;
use crate::conformance::verdict::{Attempt, Status, Verdict};
use crate::support::scope::{Edition, Level, listed};
use crate::support::text;

/// The first failure of a case, with its clauses, files and steps, and a command that reproduces it.
#[derive(Serialize)]
pub struct Explanation<'a> {
    pub edition: Edition,
    pub level: Level,
    pub failing_levels: Vec<Level>,
    #[serde(flatten)]
    pub failure: &'a Failure,
    pub clauses: Vec<&'static Clause>,
    pub files: Vec<ShownFile>,
    /// The case's steps, up to and including the one that failed.
    pub steps: Vec<String>,
    pub reproduce: String,
}

#[derive(Serialize)]
pub struct ShownFile {
    pub name: String,
    pub content: String,
    /// The settings from the file's heading, such as `mode=755 age=10`.
    pub settings: String,
}

impl ShownFile {
    pub fn title(&self) -> String {
        let ShownFile { name, settings, .. } = self;
        let settings = if settings.is_empty() { String::new() } else { format!(" ({settings})") };
        if name.ends_with('/') {
            format!("Folder {name}{settings}")
        } else if self.content.is_empty() {
            format!("File {name}{settings}, empty")
        } else {
            format!("File {name}{settings}")
        }
    }
}

impl<'a> Explanation<'a> {
    pub fn of(verdict: &'a Verdict, column: &Column) -> Option<Explanation<'a>> {
        let (attempt, failure) = verdict.failures().next()?;
        let case = verdict.case;
        let Attempt { edition, level, .. } = *attempt;
        let mut failing_levels: Vec<Level> =
            verdict.failures().map(|(attempt, _)| attempt.level).collect();
        failing_levels.sort();
        failing_levels.dedup();
        let context = Context { level, root: b"{{root}}", search_path: b"{{path}}" };
        let files = case.files.iter().map(|file| ShownFile {
            name: text::one_line(file.name.bytes()),
            content: text::excerpt(&file.content.render(context)),
            settings: file.settings(),
        });
        let steps = case.steps.iter().take_while(|step| step.line <= failure.line);
        let steps = steps.flat_map(|step| case.instructions(step));
        let steps = steps.map(|line| text::excerpt(line).replace("{{level}}", &level.to_string()));
        Some(Explanation {
            edition,
            level,
            failing_levels,
            failure,
            clauses: case.clauses.iter().filter_map(|name| spec::clause(name)).collect(),
            files: files.collect(),
            steps: steps.collect(),
            reproduce: command_to_reproduce(&case.id, attempt, column),
        })
    }

    pub fn heading(&self) -> String {
        let plural = if self.failing_levels.len() == 1 { "" } else { "s" };
        format!("{} at level{plural} {}", self.failure.summary(), listed(&self.failing_levels))
    }

    pub fn title_of_steps(&self) -> String {
        let Explanation { level, edition, .. } = self;
        format!("Steps at level {level} of edition {edition}, of which the last went wrong")
    }

    /// Formats the explanation as plain text. `paint` is applied to each line of a diff, to colour it.
    pub fn to_text(&self, paint: impl Fn(&str) -> String) -> String {
        let mut out = String::new();
        let mut section = |title: &str, body: &str| {
            out += &format!("{title}\n{}", text::indented(body, "    "));
        };
        for clause in &self.clauses {
            section(&format!("Clause {} ({})", clause.name, clause.scope), &clause.text);
        }
        for file in &self.files {
            section(&file.title(), &file.content);
        }
        let Failure { differences, stderr, sanitizer, .. } = self.failure;
        section(&self.title_of_steps(), &self.steps.join("\n"));
        for difference in differences {
            let diff: String = difference.diff.lines().map(|line| paint(line) + "\n").collect();
            section(&format!("Difference in {} (- expected, + actual)", difference.subject), &diff);
        }
        if let Some(report) = sanitizer {
            section("The sanitizer's report", &report.text);
        }
        if !stderr.trim().is_empty() {
            section("Standard error", stderr.trim_start_matches('\n'));
        }
        section("Reproduce", &self.reproduce);
        out
    }
}

fn command_to_reproduce(id: &str, attempt: &Attempt, column: &Column) -> String {
    let mut words: Vec<&[u8]> = column.options.iter().map(Vec::as_slice).collect();
    // The command needs `--profile` only if the profile affects this failure. It does so if the case
    // fails differently from the known failure that the profile records, or if the profile turns off
    // `trace-headers` or sets an `environment`.
    let profile = &column.candidate.profile;
    let needs_profile =
        attempt.differs_from_pin || !profile.trace_headers || !profile.environment.is_empty();
    if needs_profile && let Some(profile) = &column.profile {
        words.extend([&b"--profile"[..], profile]);
    }
    if id.starts_with('-') {
        words.push(b"--");
    }
    words.push(id.as_bytes());
    let Attempt { edition, level, .. } = attempt;
    format!("mamtest run --edition {edition} --level {level} {}", text::command_line(words))
}

/// Returns one line that explains the status of a case. The line is empty for a pass.
pub fn status_reason(verdict: &Verdict) -> String {
    let descriptions =
        verdict.deviations.iter().map(|known| format!("{}: {}", known.name, known.reason));
    let deviations = text::one_line(descriptions.collect::<Vec<String>>().join(" ").as_bytes());
    let case = verdict.case;
    match verdict.status {
        Status::Pass => String::new(),
        Status::Fail => {
            verdict.failures().next().map(|(_, failure)| failure.summary()).unwrap_or_default()
        }
        Status::Skip if verdict.is_cancelled => "not run, after --fail-fast".to_owned(),
        Status::Skip => verdict.unmet_need.map_or_else(|| terms::out_of_scope(case), str::to_owned),
        Status::Xfail => deviations,
        Status::Xpass if verdict.attempts.iter().any(|attempt| attempt.failure.is_some()) => {
            let fixed = verdict.attempts.iter().filter(|attempt| attempt.status == Status::Xpass);
            let levels: Vec<Level> = fixed.map(|attempt| attempt.level).collect();
            format!("passes at level {}, so update the profile ({deviations})", listed(&levels))
        }
        Status::Xpass => format!("passes, so remove its excuse from the profile ({deviations})"),
    }
}

/// Returns the full explanation of a failure without colours, or one line for any other status.
pub fn explain(verdict: &Verdict, column: &Column) -> String {
    match Explanation::of(verdict, column) {
        Some(why) if verdict.status == Status::Fail => {
            format!("{}\n{}", why.heading(), why.to_text(str::to_owned))
        }
        _ => status_reason(verdict),
    }
}
