//! What `deps` reports, in the user's terms: names, and paths within their own tree.

use std::cmp::Reverse;
use std::collections::HashMap;

use indexmap::IndexMap;
use serde::Serialize;

pub use super::defect::DefectKind;

#[derive(Debug, Default, Serialize)]
pub struct Examination {
    /// The gravest first.
    pub findings: Vec<Finding>,
    /// Those of all findings, from the end of each Mamfile to its start.
    pub edits: Vec<Advice>,
    #[serde(skip)]
    pub diff: Vec<u8>,
    /// The dearest first.
    pub costs: Vec<RerunCost>,
    /// What the proof of the edits has left open.
    pub caveats: Vec<String>,
    /// What no finding could have told of.
    pub unseen: Vec<&'static str>,
    /// What may or may not be a race.
    pub not_judged: Vec<PossibleRace>,
    pub actions: usize,
    /// Those that did not run, since a build folder had their results.
    pub reused: usize,
    /// Rules whose actions were not due, so that nothing is known of them.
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
    /// Whether the file is made or kept by another Mamfile than the rule's.
    pub other_leaf: bool,
    /// Whether the rule makes a program, and the file is a library or an object.
    pub not_relinked: bool,
    pub advice: Vec<Advice>,
    /// The reason, if the advice does not mend it.
    pub not_mended: Option<String>,
    /// `INSTALLROOT`, if it lies below the top of the tree. Its path may hold the name of the site.
    #[serde(skip)]
    pub install_root: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct ReportedRule {
    #[serde(rename = "rule")]
    pub name: String,
    /// Where its run worked.
    pub folder: String,
    pub mamfile: String,
    pub line: usize,
}

/// `rule` writes in a folder that `rival` makes, and has a `mkdir` of its own, of an unknown path.
#[derive(Debug, Serialize)]
pub struct PossibleRace {
    pub file: String,
    #[serde(flatten)]
    pub rule: ReportedRule,
    pub rival: ReportedRule,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Advice {
    pub mamfile: String,
    pub line: usize,
    /// Whether `text` takes the place of that line, or follows it.
    pub replaces: bool,
    pub text: String,
}

/// How many actions an edit of `file` reruns, before the patch and after it.
#[derive(Debug, Serialize)]
pub struct RerunCost {
    pub file: String,
    pub before: usize,
    pub after: usize,
}

impl Finding {
    /// The findings of one section of the report have the same.
    pub fn section(&self) -> (DefectKind, bool, Reverse<bool>) {
        (self.kind, self.other_leaf, Reverse(self.other_leaf && self.not_relinked))
    }

    pub fn identity(&self) -> (DefectKind, String, String, String) {
        (self.kind, self.file.clone(), self.rule.folder.clone(), self.rule.name.clone())
    }
}

/// Each pair of rule and file once, with those of one file together. Races come first, and then
/// the files with the most readers.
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
    findings.iter().for_each(|finding| *sizes.entry(group(finding)).or_insert(0_usize) += 1);
    findings.sort_by_cached_key(|finding| {
        (finding.section(), Reverse(sizes[&group(finding)]), finding.file.clone())
    });
    findings
}
