//! Compares what each step of a case did with what the case expects.
//!
//! Each mismatch is recorded twice. The report shows it as a `Difference`. It is also recorded as a
//! *fact*: a short description of the actual result that is the same on every machine. The facts are
//! compared with the profile's *pins*, which record exactly how a case is known to fail.

use std::ops::ControlFlow;

use anyhow::Result;
use bstr::ByteSlice;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::case::template::{Context, Template};
use super::case::{Case, Expectation, ExpectedStatus, Step};
use super::case_run::{CaseEnding, CaseRun, EndedStep};
use super::pattern::{LinePattern, match_in_any_order};
use super::pin::Facts;
use super::sanitizer::SanitizerReport;
use crate::support::difference::Difference;
use crate::support::process::End;
use crate::support::{stderr, text};

/// The exit statuses that `status error` accepts. Higher ones are left out because they can mean a Rust
/// panic, a program that could not be started, or death by a signal.
const ERROR_STATUSES: std::ops::RangeInclusive<u8> = 1..=99;

/// The label of a `Difference` that compares a failure with the one that the profile records for the
/// case. It is reported when a case is known to fail, but now fails in a different way.
pub const KNOWN_FAILURE: &str = "the known failure";

/// The optional checks. Exit status, standard output and files are always checked.
#[derive(Clone, Copy, Debug)]
pub struct Checks {
    /// Whether the exact text of diagnostics is checked.
    pub wording: bool,
    /// Whether the list of actions is checked. For this check, the implementation must print a trace
    /// header, the line that announces an action.
    pub actions: bool,
}

/// The kind of a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Symptom {
    /// The result is wrong, but the program neither crashed nor hit a limit.
    Mismatch,
    Crash,
    Timeout,
    /// The program was stopped for producing too much output or using too much memory.
    Flood,
}

/// One step of a case that did not do what the case expects.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub symptom: Symptom,
    /// The line number of the step in the case file.
    pub line: usize,
    /// The text of the step.
    pub step: String,
    pub differences: Vec<Difference>,
    pub stderr: String,
    pub sanitizer: Option<SanitizerReport>,
    /// The position of the step among the `run` and `shell` steps, starting at 1.
    #[serde(skip)]
    pub step_number: usize,
    /// The step's actual results, for comparison with the known failures that the profile records. This
    /// is empty if only the wording of a diagnostic is wrong.
    #[serde(skip)]
    pub facts: Facts,
}

/// Whether a case stops at its first failing step, or runs to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    FirstFailure,
    AllSteps,
}

impl Failure {
    pub fn at(case: &Case, step: &Step, symptom: Symptom, differences: Vec<Difference>) -> Failure {
        Failure {
            symptom,
            line: step.line,
            step: text::one_line(case.instructions(step).first().copied().unwrap_or_default()),
            differences,
            stderr: String::new(),
            sanitizer: None,
            step_number: 1 + case.runs().take_while(|run| run.line < step.line).count(),
            facts: Facts::new(),
        }
    }

    /// Describes the failure in a few words, such as `wrong status, stdout`.
    pub fn summary(&self) -> String {
        let mut subjects: Vec<&str> =
            self.differences.iter().map(|difference| difference.subject.as_str()).collect();
        subjects.dedup();
        let differs_from_pin = subjects.pop_if(|last| *last == KNOWN_FAILURE).is_some();
        let summary = match (self.symptom, &self.sanitizer) {
            (_, Some(report)) => format!("crashed ({})", report.kind),
            (Symptom::Mismatch, _) if subjects.is_empty() => "passes a step".to_owned(),
            (Symptom::Mismatch, _) => format!("wrong {}", subjects.join(", ")),
            (Symptom::Crash, _) => "crashed".to_owned(),
            (Symptom::Timeout, _) => End::Timeout.to_string(),
            (Symptom::Flood, _) => self.facts.get("status").cloned().unwrap_or_default(),
        };
        if differs_from_pin { format!("{summary} (unlike its known failure)") } else { summary }
    }
}

/// Runs a case, and returns the steps that go wrong.
pub fn failures(case_run: CaseRun, checks: Checks, extent: Extent) -> Result<Vec<Failure>> {
    let mut failures = Vec::new();
    let ending = case_run.execute(|ended| {
        failures.extend(judge_step(case_run.case, &ended, checks));
        if extent == Extent::FirstFailure && !failures.is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    if let CaseEnding::Stuck(step, error) = ending {
        let difference = Difference::of_lines("step", "can be done", &format!("{error:#}"));
        let facts = [("status".to_owned(), "cannot be done".to_owned())].into();
        failures.push(Failure {
            facts,
            ..Failure::at(case_run.case, step, Symptom::Mismatch, vec![difference])
        });
    }
    Ok(failures)
}

/// Returns the failure of a step, or `None` if it passed. If the step has several acceptable results,
/// the failure describes the one with the fewest differences.
fn judge_step(case: &Case, ended: &EndedStep, checks: Checks) -> Option<Failure> {
    let nearest = |checks: Checks| {
        let judges = ended.run.alternatives.iter().map(|expected| compare(expected, ended, checks));
        judges.min_by_key(|judge| judge.differences.len())
    };
    let judge = nearest(checks).filter(|judge| !judge.differences.is_empty())?;
    // The facts (the step's actual results) are later compared with the known failures in the profile.
    // A profile never records the wording of diagnostics, so take the facts from a comparison that
    // ignores wording.
    let mut facts = if checks.wording {
        nearest(Checks { wording: false, ..checks })?.facts
    } else {
        judge.facts
    };
    let end = ended.finished.end;
    if !facts.is_empty() {
        facts.insert("status".to_owned(), end.to_string());
    }
    let was_sent =
        |signal: i32| ended.run.interruption.as_ref().is_some_and(|sent| sent.signal == signal);
    let symptom = match end {
        _ if ended.report.is_some() => Symptom::Crash,
        End::Timeout | End::Hang => Symptom::Timeout,
        End::Flood | End::OutOfMemory => Symptom::Flood,
        End::Signal(signal) if !was_sent(signal) => Symptom::Crash,
        _ => Symptom::Mismatch,
    };
    Some(Failure {
        stderr: text::excerpt(&ended.finished.stderr),
        sanitizer: ended.report.clone(),
        facts,
        ..Failure::at(case, ended.step, symptom, judge.differences)
    })
}

/// Compares a finished step with one of its acceptable results.
fn compare<'a>(expected: &'a Expectation, ended: &'a EndedStep, checks: Checks) -> Judge<'a> {
    let context = ended.sandbox.setting.context();
    let mut judge =
        Judge { expected, ended, context, differences: Vec::new(), facts: Facts::new() };
    if let Some(report) = &ended.report {
        judge.record("sanitizer", "no report", &report.kind);
        return judge;
    }
    judge.status();
    if ended.finished.end.is_forced() {
        return judge;
    }
    if !expected.any_stdout {
        judge.text("stdout", &expected.stdout, &ended.finished.stdout, expected.any_order);
    }
    if checks.actions {
        judge.actions();
    }
    judge.diagnostics(checks.wording);
    judge.stderr();
    judge.files();
    judge.leftovers();
    judge
}

/// Collects the differences between a finished step and one expected result. Each method checks one
/// part of the result, such as the exit status or stdout.
struct Judge<'a> {
    expected: &'a Expectation,
    ended: &'a EndedStep<'a>,
    context: Context<'a>,
    differences: Vec<Difference>,
    facts: Facts,
}

impl Judge<'_> {
    fn record(&mut self, subject: &str, expected: &str, actual: &str) {
        self.differences.push(Difference::of_lines(subject, expected, actual));
        self.add_fact(subject, actual.as_bytes());
    }

    fn record_texts(&mut self, subject: &str, expected: &[u8], actual: &[u8]) {
        self.differences.push(Difference::new(subject, expected, actual));
        self.add_fact(subject, actual);
    }

    /// Records the actual value of one part of the result, such as `stdout`, which `subject` names. A
    /// long value is shortened to its start and a hash.
    fn add_fact(&mut self, subject: &str, actual: &[u8]) {
        const MAX_FACT_BYTES: usize = 300;
        let actual = self.ended.sandbox.portable(actual);
        let fact = if actual.len() > MAX_FACT_BYTES {
            format!(
                "{}... {:.12x}",
                text::visible(&actual[..MAX_FACT_BYTES / 3]),
                Sha256::digest(&actual)
            )
        } else {
            text::visible(&actual)
        };
        let known = self.facts.entry(subject.to_owned()).or_default();
        *known = if known.is_empty() || *known == fact { fact } else { format!("{known}; {fact}") };
    }

    fn status(&mut self) {
        let end = self.ended.finished.end;
        let statuses = match &self.expected.statuses[..] {
            [] => &[ExpectedStatus::Exactly(0)],
            listed => listed,
        };
        let has_diagnostic = stderr::diagnostics(&self.ended.finished.stderr).next().is_some();
        let holds = |status: &ExpectedStatus| match (*status, end) {
            (ExpectedStatus::Exactly(wanted), End::Exit(actual)) => wanted == actual,
            (ExpectedStatus::Error, End::Exit(actual)) => {
                ERROR_STATUSES.contains(&actual) && has_diagnostic
            }
            (ExpectedStatus::Signal(wanted), End::Signal(actual)) => wanted == actual,
            _ => false,
        };
        if !statuses.iter().any(holds) {
            let describe = |status: &ExpectedStatus| match *status {
                ExpectedStatus::Exactly(status) => End::Exit(status).to_string(),
                ExpectedStatus::Signal(signal) => End::Signal(signal).to_string(),
                ExpectedStatus::Error => "an error: 1 to 99, with a diagnostic".to_owned(),
            };
            let described: Vec<String> = statuses.iter().map(describe).collect();
            self.record("status", &described.join(" or "), &end.to_string());
        }
    }

    fn text(&mut self, subject: &str, expected: &Template, actual: &[u8], any_order: bool) {
        let mut patterns = LinePattern::lines(expected, self.context);
        let mut lines: Vec<&[u8]> = actual.lines_with_terminator().collect();
        if any_order {
            if match_in_any_order(&patterns, &lines) {
                return;
            }
            patterns.sort();
            lines.sort();
        }
        let matched = |index: usize| lines.get(index).filter(|line| patterns[index].matches(line));
        if patterns.len() != lines.len()
            || (0..patterns.len()).any(|index| matched(index).is_none())
        {
            let shown = (0..patterns.len())
                .map(|index| matched(index).map_or(patterns[index].text(), |line| line.to_vec()));
            self.record_texts(subject, &bstr::concat(shown), &lines.concat());
        }
    }

    fn list(
        &mut self,
        subject: &str,
        mut expected: Vec<Vec<u8>>,
        mut actual: Vec<Vec<u8>>,
        any_order: bool,
    ) {
        if any_order {
            expected.sort();
            actual.sort();
        }
        if expected != actual {
            let as_lines =
                |names: &[Vec<u8>]| bstr::concat(names.iter().flat_map(|name| [&name[..], b"\n"]));
            self.record_texts(subject, &as_lines(&expected), &as_lines(&actual));
        }
    }

    fn actions(&mut self) {
        if let Some(expected) = &self.expected.actions {
            let actual = stderr::traced_rules(&self.ended.finished.stderr);
            self.list("actions", expected.clone(), actual, self.expected.any_order);
        }
    }

    fn diagnostics(&mut self, wording: bool) {
        let actual: Vec<&[u8]> = stderr::diagnostics(&self.ended.finished.stderr).collect();
        let shown =
            if actual.is_empty() { "none".to_owned() } else { text::excerpt(&actual.join(&b'\n')) };
        if self.expected.quiet && !actual.is_empty() {
            self.differences.push(Difference::of_lines("diagnostics", "none", &shown));
            self.add_fact("diagnostics", b"some");
        }
        for wanted in &self.expected.diagnostics {
            let pattern = LinePattern::containing(wanted, self.context);
            if !actual.iter().any(|line| !wording || pattern.matches(line)) {
                let description =
                    if wording { "one that says" } else { "one in any words, such as" };
                let wanted = text::visible(&wanted.render(self.context));
                self.record("diagnostics", &format!("{description}: {wanted}"), &shown);
            }
        }
    }

    fn stderr(&mut self) {
        let wanted = self.expected.in_stderr.iter().map(|template| (template, true));
        for (template, is_wanted) in
            wanted.chain(self.expected.not_in_stderr.iter().map(|template| (template, false)))
        {
            let pattern = LinePattern::containing(template, self.context);
            let shown = text::visible(&template.render(self.context));
            // A template that contains a newline is matched against all of standard error, not line
            // by line.
            let stderr = &self.ended.finished.stderr;
            let is_there = if shown.contains('\n') {
                pattern.matches(stderr)
            } else {
                stderr.split_str("\n").any(|line| pattern.matches(line))
            };
            if is_wanted != is_there {
                let [wanted, actual] =
                    [is_wanted, is_there].map(|has| if has { "has" } else { "lacks" });
                let wanted = format!("{wanted}: {shown}");
                let found = format!("{actual} it");
                self.differences.push(Difference::of_lines("stderr", &wanted, &found));
                self.add_fact("stderr", format!("{actual}: {shown}").as_bytes());
            }
        }
    }

    fn files(&mut self) {
        let expected = self.expected;
        let folder = &self.ended.sandbox.folder;
        let subject = |name: &[u8]| format!("file {}", text::one_line(name));
        for (name, content) in &expected.contents {
            match folder.read(name) {
                Some(actual) => self.text(&subject(name.bytes()), content, &actual, false),
                None => {
                    self.record(&subject(name.bytes()), "exists", "absent, or not a plain file")
                }
            }
        }
        for name in expected.present.iter().filter(|name| !folder.has(name)) {
            self.record(&subject(name.bytes()), "exists", "absent");
        }
        for name in expected.absent.iter().filter(|name| folder.has(name)) {
            self.record(&subject(name.bytes()), "absent", "exists");
        }
        if let Some(names) = &expected.new_files {
            let names = names.iter().map(|name| name.bytes().to_vec()).collect();
            self.list("new files", names, folder.new_files(), true);
        }
    }

    fn leftovers(&mut self) {
        if !self.expected.no_leftovers {
            return;
        }
        self.list("files in TMPDIR", Vec::new(), self.ended.sandbox.temporary_files(), true);
        if self.ended.finished.had_survivors {
            let outlived = "some outlived the run";
            self.differences.push(Difference::of_lines("processes", "all have ended", outlived));
            // A profile's record of a known failure must match all of `facts`. Whether a process
            // outlives the run often depends on timing, and would make that match unreliable. So add it
            // to `facts` only if nothing else is wrong.
            if self.facts.is_empty() {
                self.add_fact("processes", outlived.as_bytes());
            }
        }
    }
}
