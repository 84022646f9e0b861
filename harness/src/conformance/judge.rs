//! Compares what a run did with what its case expects.

use std::ops::ControlFlow;

use anyhow::Result;
use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

use super::case::template::{Context, Template};
use super::case::{Case, Expectation, ExpectedStatus, Step};
use super::pattern::LinePattern;
use super::play::{Ending, Play, Scene};
use crate::support::difference::Difference;
use crate::support::process::End;
use crate::support::{stderr, text};

/// Above lie the statuses of a panic, of a program that cannot run, and of death by a signal.
const ERROR_STATUSES: std::ops::RangeInclusive<u8> = 1..=99;

/// What is judged beyond status, standard output and files.
#[derive(Clone, Copy, Debug)]
pub struct Scrutiny {
    pub wording: bool,
    /// Off for an implementation that prints no trace headers.
    pub actions: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Symptom {
    Mismatch,
    Crash,
    Timeout,
    Flood,
}

#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub symptom: Symptom,
    /// Where the step stands in the case file, and its text.
    pub line: usize,
    pub step: String,
    pub differences: Vec<Difference>,
    pub stderr: String,
}

impl Failure {
    pub fn at(case: &Case, step: &Step, symptom: Symptom, differences: Vec<Difference>) -> Failure {
        let text = text::one_line(case.instructions(step).first().copied().unwrap_or_default());
        Failure { symptom, line: step.line, step: text, differences, stderr: String::new() }
    }

    pub fn summary(&self) -> String {
        let mut subjects: Vec<&str> =
            self.differences.iter().map(|difference| difference.subject.as_str()).collect();
        subjects.dedup();
        match self.symptom {
            Symptom::Mismatch => format!("wrong {}", subjects.join(", ")),
            Symptom::Crash => "crashed".to_owned(),
            Symptom::Timeout => End::Timeout.to_string(),
            Symptom::Flood => End::Flood.to_string(),
        }
    }
}

/// Plays a case up to the first step that goes wrong.
pub fn first_failure(play: Play, scrutiny: Scrutiny) -> Result<Option<Failure>> {
    let ending = play.perform(|scene| {
        let attempts =
            scene.run.outcomes.iter().map(|outcome| differences(outcome, &scene, scrutiny));
        let nearest = attempts.min_by_key(Vec::len).unwrap_or_default();
        if nearest.is_empty() {
            return ControlFlow::Continue(());
        }
        let symptom = match scene.finished.end {
            End::Timeout | End::Hang => Symptom::Timeout,
            End::Flood => Symptom::Flood,
            End::Signal(_) if scene.run.interruption.is_none() => Symptom::Crash,
            _ => Symptom::Mismatch,
        };
        let stderr = text::excerpt(&scene.finished.stderr);
        let failure = Failure::at(play.case, scene.step, symptom, nearest);
        ControlFlow::Break(Failure { stderr, ..failure })
    })?;
    Ok(match ending {
        Ending::Completed => None,
        Ending::Stopped(failure) => Some(failure),
        Ending::Stuck(step, error) => {
            let difference = Difference::of_lines("step", "can be done", &format!("{error:#}"));
            Some(Failure::at(play.case, step, Symptom::Mismatch, vec![difference]))
        }
    })
}

fn differences(expected: &Expectation, scene: &Scene, scrutiny: Scrutiny) -> Vec<Difference> {
    let mut judge =
        Judge { expected, scene, context: scene.sandbox.setting.context(), found: Vec::new() };
    judge.status();
    if matches!(scene.finished.end, End::Timeout | End::Flood) {
        return judge.found;
    }
    if !expected.any_stdout {
        judge.text("stdout", &expected.stdout, &scene.finished.stdout, expected.any_order);
    }
    if scrutiny.actions {
        judge.actions();
    }
    judge.diagnostics(scrutiny.wording);
    judge.stderr();
    judge.files();
    judge.leftovers();
    judge.found
}

struct Judge<'a> {
    expected: &'a Expectation,
    scene: &'a Scene<'a>,
    context: Context<'a>,
    found: Vec<Difference>,
}

impl Judge<'_> {
    fn note(&mut self, subject: &str, expected: &str, actual: &str) {
        self.found.push(Difference::of_lines(subject, expected, actual));
    }

    fn status(&mut self) {
        let end = self.scene.finished.end;
        let statuses = match &self.expected.statuses[..] {
            [] => &[ExpectedStatus::Exactly(0)],
            listed => listed,
        };
        let has_spoken = stderr::diagnostics(&self.scene.finished.stderr).next().is_some();
        let holds = |status: &ExpectedStatus| match (*status, end) {
            (ExpectedStatus::Exactly(wanted), End::Exit(actual)) => wanted == actual,
            (ExpectedStatus::Error, End::Exit(actual)) => {
                ERROR_STATUSES.contains(&actual) && has_spoken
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
            self.note("status", &described.join(" or "), &end.to_string());
        }
    }

    fn text(&mut self, subject: &str, expected: &Template, actual: &[u8], any_order: bool) {
        let mut patterns = LinePattern::lines(expected, self.context);
        let mut lines: Vec<&[u8]> = actual.lines_with_terminator().collect();
        if any_order {
            patterns.sort();
            lines.sort();
        }
        let matched = |index: usize| lines.get(index).filter(|line| patterns[index].matches(line));
        if patterns.len() != lines.len()
            || (0..patterns.len()).any(|index| matched(index).is_none())
        {
            let shown = (0..patterns.len())
                .map(|index| matched(index).map_or(patterns[index].text(), |line| line.to_vec()));
            self.found.push(Difference::new(subject, &bstr::concat(shown), &lines.concat()));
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
            self.found.push(Difference::new(subject, &as_lines(&expected), &as_lines(&actual)));
        }
    }

    fn actions(&mut self) {
        if let Some(expected) = &self.expected.actions {
            let actual = stderr::actions(&self.scene.finished.stderr);
            self.list("actions", expected.clone(), actual, self.expected.any_order);
        }
    }

    fn diagnostics(&mut self, wording: bool) {
        let actual: Vec<&[u8]> = stderr::diagnostics(&self.scene.finished.stderr).collect();
        let shown =
            if actual.is_empty() { "none".to_owned() } else { text::excerpt(&actual.join(&b'\n')) };
        if self.expected.quiet && !actual.is_empty() {
            self.note("diagnostics", "none", &shown);
        }
        for wanted in &self.expected.diagnostics {
            let pattern = LinePattern::containing(wanted, self.context);
            if !actual.iter().any(|line| !wording || pattern.matches(line)) {
                let manner = if wording { "one that says" } else { "one in any words, such as" };
                let wanted = text::visible(&wanted.render(self.context));
                self.note("diagnostics", &format!("{manner}: {wanted}"), &shown);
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
            // A template with a newline in it spans lines.
            let stderr = &self.scene.finished.stderr;
            let is_there = if shown.contains('\n') {
                pattern.matches(stderr)
            } else {
                stderr.split_str("\n").any(|line| pattern.matches(line))
            };
            match (is_wanted, is_there) {
                (true, false) => self.note("stderr", &format!("has: {shown}"), "lacks it"),
                (false, true) => self.note("stderr", &format!("lacks: {shown}"), "has it"),
                _ => {}
            }
        }
    }

    fn files(&mut self) {
        let (expected, folder) = (self.expected, &self.scene.sandbox.folder);
        let subject = |name: &[u8]| format!("file {}", text::one_line(name));
        for (name, content) in &expected.contents {
            match folder.read(name) {
                Some(actual) => self.text(&subject(name.bytes()), content, &actual, false),
                None => self.note(&subject(name.bytes()), "exists", "absent, or not a plain file"),
            }
        }
        for name in expected.present.iter().filter(|name| !folder.has(name)) {
            self.note(&subject(name.bytes()), "exists", "absent");
        }
        for name in expected.absent.iter().filter(|name| folder.has(name)) {
            self.note(&subject(name.bytes()), "absent", "exists");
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
        if self.scene.finished.had_survivors {
            self.note("processes", "all have ended", "some outlived the run");
        }
        self.list("files in TMPDIR", Vec::new(), self.scene.sandbox.temporary_files(), true);
    }
}
