//! Finds the targets that a failed or interrupted run of `mamake` may have left half made.
//!
//! A dry run of the reference interpreter (the *survey*) gives the exact names of the rules. But it
//! cannot tell which actions of the real run had failed or were still running. This module reads that
//! from the output of the real run: from the error messages, and from the *trace header* that is
//! printed before each action.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::text::path;

use crate::support::stderr;

pub struct UnfinishedRun {
    /// The rules whose actions the command line selects, including virtual rules.
    pub rules: Vec<RuleWithAction>,
    /// The optional (`dontcare`) source files that were missing when the run started. If such a file
    /// exists now, it may be a leftover of a failed action and not a real source.
    pub false_sources: Vec<PathBuf>,
    pub install_root: PathBuf,
    pub jobs: usize,
    pub was_interrupted: bool,
}

pub struct RuleWithAction {
    pub name: PathBuf,
    /// The path of the target, relative to the copy.
    pub target: Option<PathBuf>,
    /// Whether the run has written the target file, or has created the target folder.
    pub is_written: bool,
    pub is_folder: bool,
}

impl UnfinishedRun {
    /// Returns the targets that may be half made. `output` is everything that the whole build has
    /// printed.
    ///
    /// The reference removes a half-made file itself, but not a folder. So if `is_reference` is true,
    /// the target of an action is returned only if it is a folder.
    pub fn doubtful_targets(&self, output: &[u8], is_reference: bool) -> Vec<&Path> {
        let own_names: HashSet<&Path> = self.rules.iter().map(|rule| rule.name.as_path()).collect();
        let headers = output.lines().filter_map(stderr::parse_trace_header);
        let mut announced: Vec<PathBuf> = headers.map(|(_, name)| self.rule_named(name)).collect();
        announced.retain(|name| own_names.contains(name.as_path()));
        let failures = output.lines().filter_map(|line| {
            Some(path(line.split_once_str("*** exit code ")?.1.split_once_str(" making ")?.1))
        });
        let mut suspects: HashSet<&Path> =
            failures.filter(|name| own_names.contains(name)).collect();

        // Decide whether the error messages name every unfinished action. They do for the reference,
        // which waits for all running actions after a failure and names each one that has failed. They
        // also do for a serial build that has named a failure. In any other case, or after an
        // interruption, also suspect the actions that were announced last.
        let has_named_all = is_reference || self.jobs == 1 && !suspects.is_empty();
        if self.was_interrupted || !has_named_all {
            suspects.extend(announced.iter().rev().take(self.jobs).map(PathBuf::as_path));
        }
        let announced: HashSet<&Path> = announced.iter().map(PathBuf::as_path).collect();
        // An action normally counts as finished if its trace header was printed and it is not a
        // suspect. That is unsafe if another implementation was interrupted under `-j`, because even an
        // action that was announced long ago may still have been running.
        let trusts_headers = !self.was_interrupted || self.jobs == 1 || is_reference;
        let is_doubtful = |rule: &&RuleWithAction| {
            let name = rule.name.as_path();
            let is_accounted_for = trusts_headers && announced.contains(name);
            suspects.contains(name) || rule.is_written && !is_accounted_for
        };
        let left_behind = self.rules.iter().filter(|rule| rule.is_folder || !is_reference);
        let targets = left_behind.filter(is_doubtful).filter_map(|rule| rule.target.as_deref());
        targets.chain(self.false_sources.iter().map(PathBuf::as_path)).collect()
    }

    /// Converts a name from a trace header to the rule's name. A header shows `%{INSTALLROOT}` or
    /// `${INSTALLROOT}` where the rule's name has the path of the install root.
    fn rule_named(&self, name: &[u8]) -> PathBuf {
        let references = ["%{INSTALLROOT}/", "${INSTALLROOT}/"];
        match references.iter().find_map(|reference| name.strip_prefix(reference.as_bytes())) {
            Some(rest) => self.install_root.join(path(rest)),
            None => path(name).to_owned(),
        }
    }
}
