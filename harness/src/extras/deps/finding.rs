//! The data of the report of `deps`. It uses the user's own terms: rule names, and paths within the
//! tree.

use std::cmp::Reverse;
use std::collections::HashMap;

use indexmap::IndexMap;
use serde::Serialize;

pub use super::defect::DefectKind;

#[derive(Debug, Default, Serialize)]
pub struct Examination {
    /// The findings, with the most serious first.
    pub findings: Vec<Finding>,
    /// The edits for all findings. They are ordered from the end of each Mamfile to its start, so
    /// that making one does not change the line numbers of the next.
    pub edits: Vec<Advice>,
    #[serde(skip)]
    pub diff: Vec<u8>,
    /// The cost of the proposed edits: the source files whose modification would rerun more actions
    /// than it does now. Only the largest increases are listed, the largest first.
    pub costs: Vec<RerunCost>,
    /// Warnings for the report about the proposed edits, for example that they may change an output.
    pub caveats: Vec<String>,
    /// The kinds of file access that `deps` could not observe. A missing dependency that shows only in
    /// such an access is not found.
    pub unseen: Vec<&'static str>,
    /// The possible races that could be neither confirmed nor ruled out.
    pub not_judged: Vec<PossibleRace>,
    pub actions: usize,
    /// The number of actions that did not run, because their results were stored in the folder that
    /// `--keep` names.
    pub reused: usize,
    /// The number of rules whose actions were not due. Those actions did not run, so it is unknown
    /// which files they access.
    pub idle_rules: usize,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub kind: DefectKind,
    pub file: String,
    #[serde(flatten)]
    pub rule: ReportedRule,
    /// In a race, the rule of the other action.
    pub rival: Option<ReportedRule>,
    /// Whether the file is an output or a source of another leaf, that is, of another subdirectory of
    /// a recursive build.
    pub other_leaf: bool,
    /// Whether this finding means that a program is not relinked when it should be: the rule makes a
    /// program, and the undeclared `file` is a library or an object file.
    pub not_relinked: bool,
    pub advice: Vec<Advice>,
    /// Why the proposed edits of the Mamfiles do not fix this finding, or `None` if they do.
    pub not_mended: Option<String>,
    /// The path of `INSTALLROOT`, if it lies below the top of the tree. This path may differ from host
    /// to host, so it is written as `%{INSTALLROOT}` in the file that lists the accepted findings.
    #[serde(skip)]
    pub install_root: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct ReportedRule {
    #[serde(rename = "rule")]
    pub name: String,
    /// The working directory of the `mamake` run that read this rule.
    pub folder: String,
    pub mamfile: String,
    pub line: usize,
}

/// A possible race for the folder `file`. `rule` writes in that folder, and `rival` creates it.
/// `rule` also has a `mkdir` of its own, but we cannot tell which path that `mkdir` creates.
#[derive(Debug, Serialize)]
pub struct PossibleRace {
    pub file: String,
    #[serde(flatten)]
    pub rule: ReportedRule,
    pub rival: ReportedRule,
}

/// One edit of a Mamfile.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Advice {
    pub mamfile: String,
    pub line: usize,
    /// Whether `text` replaces the line with the number `line`. Otherwise it is inserted after that
    /// line.
    pub replaces: bool,
    pub text: String,
}

/// How many actions run again when the source `file` changes, before and after the proposed edits of
/// the Mamfiles.
#[derive(Debug, Serialize)]
pub struct RerunCost {
    pub file: String,
    pub before: usize,
    pub after: usize,
}

impl Finding {
    /// Returns the sort key of the report's section for this finding. Findings with equal keys share
    /// a section.
    pub fn section(&self) -> (DefectKind, bool, Reverse<bool>) {
        (self.kind, self.other_leaf, Reverse(self.other_leaf && self.not_relinked))
    }

    /// Returns the key by which duplicate findings are recognized.
    pub fn identity(&self) -> (DefectKind, String, String, String) {
        (self.kind, self.file.clone(), self.rule.folder.clone(), self.rule.name.clone())
    }
}

/// Merges duplicate findings and sorts them for the report. Races come first. Within a section, the
/// findings for one file are adjacent, and the files with the most findings come first.
pub fn arranged(findings: Vec<Finding>) -> Vec<Finding> {
    let mut merged: IndexMap<_, Finding> = IndexMap::new();
    for mut finding in findings {
        let Some(first) = merged.get_mut(&finding.identity()) else {
            merged.insert(finding.identity(), finding);
            continue;
        };
        first.advice.append(&mut finding.advice);
        first.advice.sort();
        first.advice.dedup();
        first.not_mended = first.not_mended.take().or(finding.not_mended);
    }
    let mut findings: Vec<Finding> = merged.into_values().collect();
    let group = |finding: &Finding| (finding.section(), finding.file.clone());
    let mut sizes = HashMap::new();
    for finding in &findings {
        *sizes.entry(group(finding)).or_insert(0_usize) += 1;
    }
    findings.sort_by_cached_key(|finding| {
        (finding.section(), Reverse(sizes[&group(finding)]), finding.file.clone())
    });
    findings
}
