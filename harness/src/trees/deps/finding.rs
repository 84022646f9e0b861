//! A hazard in the user's terms: names, and paths within their own tree.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use serde::Serialize;

use super::advice::Edit;
pub use super::hazards::Kind;
use super::hazards::{Hazard, Survey, real};
use crate::support::text;
use crate::trees::copy::OUTSIDE;
use crate::trees::workshop::Workshop;

#[derive(Debug, Serialize)]
pub struct Finding {
    pub kind: Kind,
    pub file: String,
    #[serde(flatten)]
    pub rule: Rule,
    /// In a race, the rule of the other action.
    pub rival: Option<Rule>,
    /// Whether the file is made or kept by another Mamfile than the rule's.
    pub other_leaf: bool,
    pub advice: Vec<Advice>,
}

#[derive(Debug, Serialize)]
pub struct Rule {
    #[serde(rename = "rule")]
    pub name: String,
    /// Where its run worked.
    pub folder: String,
    pub mamfile: String,
    pub line: usize,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Advice {
    pub mamfile: String,
    pub line: usize,
    /// Whether `text` takes the place of that line, or follows it.
    pub replaces: bool,
    pub text: String,
}

impl Finding {
    pub fn of(survey: &Survey, hazard: &Hazard, edits: Vec<Edit>, workshop: &Workshop) -> Finding {
        let account = survey.account;
        let shown = |path: &Path| {
            let path = real(path).unwrap_or_else(|| path.to_owned());
            match path.strip_prefix(workshop.root.join(OUTSIDE)) {
                Ok(outside) => text::path(Path::new("/").join(outside)),
                Err(_) => workshop.relative(&text::path(path)),
            }
        };
        let rule = |(run, rule): (usize, usize), at: usize| {
            let run = &account.runs[run];
            let block = run.rules[at].block.as_ref();
            Rule {
                name: workshop.relative(&text::one_line(run.name(rule))),
                folder: shown(&run.homes[0]),
                mamfile: shown(block.map_or(&run.mamfile, |block| &block.mamfile)),
                line: block.map_or(0, |block| block.line),
            }
        };
        let rival = hazard.rival.map(|action| &account.actions[action]);
        let declared = hazard.needed.filter(|_| hazard.kind == Kind::Unused);
        let advice = edits.into_iter().map(|Edit { mamfile, line, replaces, text }| Advice {
            mamfile: shown(&mamfile),
            line,
            replaces,
            text: workshop.relative(&text::visible(&text)),
        });
        Finding {
            kind: hazard.kind,
            file: shown(&account.files[hazard.file]),
            rule: rule(hazard.culprit, declared.unwrap_or(hazard.culprit.1)),
            rival: rival.map(|action| rule((action.run, action.rule), action.rule)),
            other_leaf: hazard.kind == Kind::Stale && is_of_another_leaf(survey, hazard.file),
            advice: advice.collect(),
        }
    }
}

fn is_of_another_leaf(survey: &Survey, file: usize) -> bool {
    let Survey { account, run, .. } = survey;
    match account.writers.get(&file) {
        Some(Some(writer)) => account.runs[account.actions[*writer].run].homes[0] != run.homes[0],
        // A build script or the probe has made it.
        Some(None) => true,
        None => {
            let mut homes = account.runs.iter().flat_map(|other| &other.homes);
            let is_above_ours = |home: &Path| run.homes.iter().any(|ours| ours.starts_with(home));
            homes.any(|home| account.files[file].starts_with(home) && !is_above_ours(home))
        }
    }
}

/// Each pair of rule and file once, with those of one file together. Races come first, and then
/// the files with the most readers.
pub fn arranged(mut findings: Vec<Finding>) -> Vec<Finding> {
    let mut seen = HashSet::new();
    findings.retain(|Finding { kind, file, rule, .. }| {
        seen.insert((*kind, file.clone(), rule.folder.clone(), rule.name.clone()))
    });
    let group = |finding: &Finding| (finding.kind, finding.other_leaf, finding.file.clone());
    let mut sizes: HashMap<(Kind, bool, String), usize> = HashMap::new();
    findings.iter().for_each(|finding| *sizes.entry(group(finding)).or_default() += 1);
    findings.sort_by_cached_key(|finding| {
        let group @ (kind, other_leaf, _) = &group(finding);
        (*kind, *other_leaf, Reverse(sizes[group]), finding.file.clone())
    });
    findings
}
