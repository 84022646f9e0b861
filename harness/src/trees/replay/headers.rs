//! Counts the trace headers in a build's output. A trace header is the line that names a rule before
//! its action runs. If a replay cannot match a script to the code of a planned action, only the header
//! shows which rule the script belongs to.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bstr::ByteSlice;
use mamake_common::text::path;

use super::plan::{Plan, PlannedRun, real_path};

const INSTALL_ROOT: &[u8] = b"%{INSTALLROOT}/";

/// Returns the name of the action's rule as a trace header prints it, with `%{INSTALLROOT}` in place
/// of an absolute install root.
pub fn header_of(plan: &Plan, action: usize) -> Vec<u8> {
    let action = &plan.actions[action];
    let root = [&plan.runs[action.run].install_root[..], b"/"].concat();
    match action.target.strip_prefix(root.as_slice()) {
        Some(below) if root.len() > 1 && root.starts_with(b"/") => [INSTALL_ROOT, below].concat(),
        _ => action.target.clone(),
    }
}

/// Returns the path of the file that a rule makes. `rule` is the rule's name as `run` printed it in a
/// trace header, so it may begin with `%{INSTALLROOT}`.
pub fn target_in(run: &PlannedRun, rule: &[u8]) -> PathBuf {
    let file = match rule.strip_prefix(INSTALL_ROOT) {
        Some(below) => path(&run.install_root).join(path(below)),
        None => run.folder.join(path(rule)),
    };
    real_path(&file)
}

/// How often each rule has been named in a trace header.
pub struct Headers(BTreeMap<Vec<u8>, usize>);

impl Headers {
    pub fn of(rules: &[Vec<u8>]) -> Headers {
        let mut counts: BTreeMap<Vec<u8>, usize> = BTreeMap::new();
        for rule in rules {
            // Before ksh v1.0.10, ksh's `mamake` printed `${INSTALLROOT}` in headers, with `$` for
            // `%`.
            *counts.entry(rule.replace("${INSTALLROOT}/", INSTALL_ROOT)).or_default() += 1;
        }
        Headers(counts)
    }

    /// Removes one header that names `rule`, and returns whether there was one.
    pub fn take(&mut self, rule: &[u8]) -> bool {
        match self.0.get_mut(rule) {
            Some(count) if *count > 0 => {
                *count -= 1;
                true
            }
            _ => false,
        }
    }

    /// Returns the rule name of each header that `take` has not removed. A rule with several such
    /// headers is listed once for each.
    pub fn into_rules(self) -> Vec<Vec<u8>> {
        self.0.into_iter().flat_map(|(rule, count)| vec![rule; count]).collect()
    }
}
