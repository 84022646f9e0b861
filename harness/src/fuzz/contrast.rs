//! Compares the expected and the actual result of one run. A *deviation* is a known difference between
//! the original `mamake` and the reference. The generator of random builds cannot avoid triggering a
//! few deviations, so this module recognises their symptoms and tolerates them.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use super::draft::Terms;
use super::graphs;
use crate::conformance::recording::Observation;
use crate::support::process::End;

/// The part of the result in which two runs differ, such as the exit status.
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

/// The deviations (known differences between the original `mamake` and the reference) that [`Contrast`]
/// can recognise from the result of a run. `docs/deviations.md` describes them.
pub const RECOGNISABLE: [&str; 3] = ["litter", "ignore-status", "lost-wakeup"];

pub struct Contrast<'a> {
    pub terms: &'a Terms,
    pub is_parallel: bool,
    /// Whether the expected results come from a `--baseline` program instead of the reference.
    pub has_baseline: bool,
    /// Whether to compare which actions have run. The actions are read from the trace headers that
    /// the implementation prints to standard error.
    pub judges_actions: bool,
    /// The known deviations that have been recognised and tolerated so far.
    pub recognised: BTreeSet<&'static str>,
}

impl Contrast<'_> {
    /// Returns the first part of the result, such as stdout, in which the two runs differ. Also returns
    /// the lines that a case file needs to check for the expected result. Returns `None` if the runs
    /// agree.
    pub fn difference(
        &mut self,
        expected: &Observation,
        actual: &Observation,
    ) -> Option<(Aspect, Vec<String>)> {
        let mut lines = self.minimal_expectations(expected);
        let aspect = if actual.report.is_some() {
            Aspect::Sanitizer
        } else if expected.end != actual.end
            && !self.recognises("ignore-status", is_ignored_status(expected, actual))
        {
            Aspect::Status
        } else if self.sorted_if_parallel(expected.stdout.lines_with_terminator())
            != self.sorted_if_parallel(actual.stdout.lines_with_terminator())
        {
            Aspect::Stdout
        } else if self.judges_actions
            && self.sorted_if_parallel(&expected.actions)
                != self.sorted_if_parallel(&actual.actions)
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

    /// Returns the lines that a case file always needs to describe the run `expected`: its stdout, its
    /// exit status unless that is 0, and `any-order` for a parallel run. Without them the case would
    /// expect the defaults, such as exit status 0, and would fail on a correct implementation.
    pub fn minimal_expectations(&self, expected: &Observation) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        if expected.end != End::Exit(0) {
            lines.push(expected.status_line());
        }
        if self.is_parallel {
            lines.push("any-order".to_owned());
        }
        lines.extend(expected.stdout_lines());
        lines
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
                // The original `mamake` tests whether a library links, and removes the test's files
                // `libtest.*` in the background. They may or may not be gone when a run ends. A
                // `--baseline` program may do the same, so ignore these files on both sides.
                if self.has_baseline && last.contains_str("libtest.") {
                    self.recognised.insert("litter");
                    return false;
                }
                let is_litter = last.starts_with(b".mamake.") || last.starts_with(b"libtest.");
                !self.recognises("litter", is_litter && !expected.files.contains_key(name))
            })
    }

    fn sorted_if_parallel<T: Ord>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        if self.is_parallel {
            items.sort();
        }
        items
    }

    /// Returns whether a difference is tolerated as an instance of `deviation`, and records the
    /// deviation if so. `fits` says whether the difference has the symptoms of that deviation. The
    /// deviation must also be listed as known in `self.terms`.
    fn recognises(&mut self, deviation: &'static str, fits: bool) -> bool {
        let is_recognised = fits && self.terms.knows(deviation);
        if is_recognised {
            self.recognised.insert(deviation);
        }
        is_recognised
    }
}

/// Whether the run `actual` shows the deviation `ignore-status`. Under `-i`, it has reported a failed
/// action as ignored, but has still exited with that action's status.
fn is_ignored_status(expected: &Observation, actual: &Observation) -> bool {
    let (End::Exit(expected_status), End::Exit(status)) = (expected.end, actual.end) else {
        return false;
    };
    let report = format!("*** exit code {status} making ");
    status > expected_status
        && actual
            .diagnostics
            .iter()
            .any(|line| line.contains_str(&report) && line.ends_with(b" ignored"))
}

/// Whether every action that started has also ended. The actions write a shared log, with a line `1`
/// for each start and a line `-1` for each end.
fn all_jobs_ended(run: &Observation) -> bool {
    let log = run.files.get(graphs::LOG.as_bytes()).and_then(Option::as_deref).unwrap_or_default();
    !log.is_empty() && log.lines().count() == 2 * log.lines().filter(|line| line == b"-1").count()
}
