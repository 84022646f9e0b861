//! The trace headers of a build. Only they can name an action whose script is not recognised.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bstr::ByteSlice;
use mamake_common::text::path;

use super::plan::{Plan, PlannedRun, real_path};

const INSTALL_ROOT: &[u8] = b"%{INSTALLROOT}/";

/// The rule of an action, as its trace header names it.
pub fn header_of(plan: &Plan, action: usize) -> Vec<u8> {
    let action = &plan.actions[action];
    let root = [&plan.runs[action.run].install_root[..], b"/"].concat();
    match action.target.strip_prefix(root.as_slice()) {
        Some(below) if root.len() > 1 && root.starts_with(b"/") => [INSTALL_ROOT, below].concat(),
        _ => action.target.clone(),
    }
}

/// The file that a header's `rule` stands for, if `run` has printed that header.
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
            // Before v1.0.10, headers spell the root with `$`.
            *counts.entry(rule.replace("${INSTALLROOT}/", INSTALL_ROOT)).or_default() += 1;
        }
        Headers(counts)
    }

    /// Removes one header of `rule`, and returns whether there was one.
    pub fn take(&mut self, rule: &[u8]) -> bool {
        let count = self.0.get_mut(rule).filter(|count| **count > 0);
        count.map(|count| *count -= 1).is_some()
    }

    pub fn into_rules(self) -> Vec<Vec<u8>> {
        self.0.into_iter().flat_map(|(rule, count)| vec![rule; count]).collect()
    }
}
