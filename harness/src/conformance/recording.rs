//! Records what an implementation does in a case, and writes that into the case as its expectations.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Result, bail};
use bstr::ByteSlice;
use mamake_common::text::shell_word;
use signal_hook::low_level::signal_name;

use super::case::template::escape;
use super::case::{Case, Expectation};
use super::case_run::{CaseEnding, CaseRun, EndedStep};
use super::judge::{self, Checks, Extent};
use super::sanitizer::SanitizerReport;
use crate::support::implementation::Implementation;
use crate::support::process::End;
use crate::support::stderr;

/// A marker that replaces the path of the case's folder, because that path differs from run to run.
/// The marker contains NUL bytes, so it is very unlikely to occur in real output.
const ROOT: &[u8] = b"\0root\0";

/// Everything that one `run` or `shell` step did.
#[derive(Clone, Debug)]
pub struct Observation {
    /// The line number of the step in the case file.
    pub line: usize,
    pub end: End,
    pub report: Option<SanitizerReport>,
    pub stdout: Vec<u8>,
    pub actions: Vec<Vec<u8>>,
    pub diagnostics: Vec<Vec<u8>>,
    /// Every entry in the case's folder except folders, with its content if it is a regular file.
    pub files: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Observation {
    pub fn of(ended: &EndedStep) -> Observation {
        let finished = &ended.finished;
        let folder = &ended.sandbox.folder;
        let portable = |bytes: &[u8]| bytes.replace(folder.root.as_os_str().as_bytes(), ROOT);
        Observation {
            line: ended.step.line,
            end: finished.end,
            report: ended.report.clone(),
            stdout: portable(&finished.stdout),
            actions: stderr::traced_rules(&finished.stderr),
            diagnostics: stderr::diagnostics(&finished.stderr).map(portable).collect(),
            files: folder
                .contents()
                .map(|(name, content)| (name, content.as_deref().map(portable)))
                .collect(),
        }
    }

    pub fn status_line(&self) -> String {
        match self.end {
            End::Signal(signal) => format!("status {}", signal_name(signal).unwrap_or_default()),
            end => format!("status {end}"),
        }
    }

    pub fn stdout_lines(&self) -> Vec<String> {
        line_by_line("stdout", &self.stdout)
    }

    pub fn actions_line(&self) -> String {
        format!("actions {}", words(&self.actions))
    }

    pub fn diagnostic_lines(&self) -> Vec<String> {
        if self.diagnostics.is_empty() {
            return vec!["quiet".to_owned()];
        }
        self.diagnostics
            .iter()
            .map(|line| format!("diagnostic {}", escape_with_root(line)))
            .collect()
    }

    pub fn file_lines(&self, name: &[u8]) -> Vec<String> {
        // The content of a file above this size, such as a program, is not written into the case,
        // because it would make the case unreadable.
        const MAX_CONTENT_BYTES: usize = 4096;
        let word = words(&[name]);
        match self.files.get(name) {
            None => vec![format!("absent {word}")],
            Some(Some(content)) if content.is_empty() => vec![format!("file {word} {{{{noeol}}}}")],
            Some(Some(content)) if content.len() <= MAX_CONTENT_BYTES => {
                line_by_line(&format!("file {word}"), content)
            }
            Some(_) => vec![format!("exists {word}")],
        }
    }
}

/// Returns the text of `draft`, with the behaviour of `implementation` added as expectations.
/// Returns an error if the implementation would then fail the case at any of its levels.
pub fn record(
    draft: &Case,
    implementation: &Implementation,
    time_limit: Duration,
) -> Result<Vec<u8>> {
    let edition = draft.home_edition();
    let case_run =
        CaseRun { case: draft, implementation, edition, level: draft.levels[0], time_limit };
    let source = complete(case_run)?;

    let case = Case::parse(&draft.id, &draft.origin, &source)?;
    for &level in case.levels.iter().filter(|&&level| edition.allows(level)) {
        let checks = Checks { wording: true, actions: true };
        let run_at_level = CaseRun { case: &case, level, ..case_run };
        let failures = judge::failures(run_at_level, checks, Extent::FirstFailure)?;
        if let Some(failure) = failures.first() {
            let file = &case.origin;
            let cause = format!("{} after '{}'", failure.summary(), failure.step);
            bail!("{file}: nothing was recorded: at level {level} the case would fail ({cause})");
        }
    }
    Ok(source)
}

/// Runs the case, and returns its text with expectations added under each step that has none.
fn complete(case_run: CaseRun) -> Result<Vec<u8>> {
    let mut additions: BTreeMap<usize, Vec<String>> = BTreeMap::new();
    let ending = case_run.execute(|ended| {
        match ended.finished.end {
            End::Exit(_) => {}
            End::Signal(_) if ended.run.interruption.is_some() => {}
            end => return ControlFlow::Break((ended.step.line, end)),
        }
        if ended.run.alternatives == [Expectation::default()] {
            additions.insert(ended.step.line, expectations(&ended));
        }
        ControlFlow::Continue(())
    })?;
    let origin = &case_run.case.origin;
    match ending {
        CaseEnding::Completed => Ok(with_expectations(case_run.case, &additions)),
        CaseEnding::Stopped((line, end)) => {
            bail!("{origin}:{line}: {end}, which no case may expect")
        }
        CaseEnding::Stuck(step, error) => bail!("{origin}:{}: {error:#}", step.line),
    }
}

fn expectations(ended: &EndedStep) -> Vec<String> {
    let seen = Observation::of(ended);
    let new_files = ended.sandbox.folder.new_files();
    let mut lines = vec![seen.status_line()];
    lines.extend(seen.stdout_lines());
    lines.push(seen.actions_line());
    lines.extend(seen.diagnostic_lines());
    lines.push(format!("new-files {}", words(&new_files)));
    lines.extend(new_files.iter().flat_map(|name| seen.file_lines(name)));
    lines
}

/// Returns the text of `case` with `additions` inserted. `additions` maps a line number to the
/// expectations to insert below that line. The rest of the text, including its line endings, is
/// unchanged.
pub fn with_expectations(case: &Case, additions: &BTreeMap<usize, Vec<String>>) -> Vec<u8> {
    let end = if case.source.contains_str("\r\n") { "\r\n" } else { "\n" };
    let mut source = Vec::new();
    for (line, number) in case.source.lines_with_terminator().zip(1..) {
        source.extend(line);
        for addition in additions.get(&number).into_iter().flatten() {
            if !source.ends_with(b"\n") {
                source.extend(end.bytes());
            }
            source.extend(format!("  {}{end}", addition.trim_end()).bytes());
        }
    }
    source
}

/// Quotes and escapes `names` as a list of words for a line of a case file.
pub fn words(names: &[impl AsRef<[u8]>]) -> String {
    escape(&bstr::join(" ", names.iter().map(|name| shell_word(name.as_ref()))))
}

/// Escapes `bytes` for a line of a case file, and turns the `ROOT` marker into `{{root}}`.
fn escape_with_root(bytes: &[u8]) -> String {
    bytes.split_str(ROOT).map(escape).collect::<Vec<String>>().join("{{root}}")
}

fn line_by_line(keyword: &str, text: &[u8]) -> Vec<String> {
    let lines = text.lines_with_terminator().map(|line| match line.strip_suffix(b"\n") {
        Some(line) => format!("{keyword} {}", escape_with_root(line)),
        None => format!("{keyword} {}{{{{noeol}}}}", escape_with_root(line)),
    });
    lines.collect()
}
