//! Tells whether two runs differ, but for the known deviations that cannot be steered around.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use super::draft::Terms;
use super::graphs;
use crate::conformance::recording::Observation;
use crate::support::process::End;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aspect {
    Sanitizer,
    Status,
    Stdout,
    Actions,
    Files,
}

impl Aspect {
    pub fn name(self) -> &'static str {
        match self {
            Aspect::Sanitizer => "what a sanitizer reports",
            Aspect::Status => "exit status",
            Aspect::Stdout => "stdout",
            Aspect::Actions => "actions",
            Aspect::Files => "files",
        }
    }
}

/// The deviations that [`Contrast`] can recognise.
pub const RECOGNISABLE: [&str; 3] = ["litter", "ignore-status", "lost-wakeup"];

pub struct Contrast<'a> {
    pub terms: &'a Terms,
    pub is_parallel: bool,
    /// Whether the expected runs are those of another program than the reference.
    pub has_baseline: bool,
    pub judges_actions: bool,
    pub recognised: BTreeSet<&'static str>,
}

impl Contrast<'_> {
    /// The first aspect that differs, and the expectations of a case that shows it.
    pub fn difference(
        &mut self,
        expected: &Observation,
        actual: &Observation,
    ) -> Option<(Aspect, Vec<String>)> {
        let mut lines = self.least_expectations(expected);
        let aspect = if actual.report.is_some() {
            Aspect::Sanitizer
        } else if expected.end != actual.end
            && !self.recognises("ignore-status", is_ignored_status(expected, actual))
        {
            Aspect::Status
        } else if self.arranged(expected.stdout.lines_with_terminator())
            != self.arranged(actual.stdout.lines_with_terminator())
        {
            Aspect::Stdout
        } else if self.judges_actions
            && self.arranged(&expected.actions) != self.arranged(&actual.actions)
        {
            lines.push(expected.actions_line());
            Aspect::Actions
        } else {
            let file = self.differing_file(expected, actual)?;
            lines.extend(expected.file_lines(file));
            Aspect::Files
        };
        Some((aspect, lines))
    }

    pub fn is_lost_wakeup(&mut self, run: &Observation) -> bool {
        self.recognises(
            "lost-wakeup",
            run.end == End::Timeout && self.is_parallel && all_jobs_ended(run),
        )
    }

    /// What a case must say of a run, because the defaults would say something else.
    pub fn least_expectations(&self, expected: &Observation) -> Vec<String> {
        let status = (expected.end != End::Exit(0)).then(|| expected.status_line());
        let order = self.is_parallel.then(|| "any-order".to_owned());
        status.into_iter().chain(order).chain(expected.stdout_lines()).collect()
    }

    fn differing_file<'o>(
        &mut self,
        expected: &'o Observation,
        actual: &'o Observation,
    ) -> Option<&'o [u8]> {
        let names = expected.files.keys().chain(actual.files.keys()).map(Vec::as_slice);
        names
            .filter(|&name| {
                name != graphs::LOG.as_bytes() && expected.files.get(name) != actual.files.get(name)
            })
            .find(|&name| {
                let last = name.rsplit_str("/").next().unwrap_or_default();
                // The original removes the files of a link test in the background, so a baseline
                // and its successor each leave them or not by chance.
                if self.has_baseline && last.contains_str("libtest.") {
                    self.recognised.insert("litter");
                    return false;
                }
                let is_litter = last.starts_with(b".mamake.") || last.starts_with(b"libtest.");
                !self.recognises("litter", is_litter && !expected.files.contains_key(name))
            })
    }

    fn arranged<T: Ord>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        if self.is_parallel {
            items.sort();
        }
        items
    }

    fn recognises(&mut self, deviation: &'static str, fits: bool) -> bool {
        let is_recognised = fits && self.terms.knows(deviation);
        self.recognised.extend(is_recognised.then_some(deviation));
        is_recognised
    }
}

/// Whether the run exits with the very status that it has said it ignores.
fn is_ignored_status(expected: &Observation, actual: &Observation) -> bool {
    let (End::Exit(due), End::Exit(status)) = (expected.end, actual.end) else { return false };
    let report = format!("*** exit code {status} making ");
    status > due
        && actual
            .diagnostics
            .iter()
            .any(|line| line.contains_str(&report) && line.ends_with(b" ignored"))
}

fn all_jobs_ended(run: &Observation) -> bool {
    let log = run.files.get(graphs::LOG.as_bytes()).and_then(Option::as_deref).unwrap_or_default();
    !log.is_empty() && log.lines().count() == 2 * log.lines().filter(|line| line == b"-1").count()
}
