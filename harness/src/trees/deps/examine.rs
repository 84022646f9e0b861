//! Builds a tree, and puts what is wrong with it into the user's terms.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::account::{FileId, RuleId, RunId};
use super::finding::{self, Advice, Cost, Examination, Finding, Rule};
use super::hazard::{Hazard, Kind};
use super::observe::Builder;
use super::patch::{self, Manner, Need, Patch};
use super::survey::Survey;
use crate::support::{progress, text};
use crate::trees::build_dir::BuildDir;
use crate::trees::copy::OUTSIDE;
use crate::trees::workshop::Workshop;

const MOST_COSTS: usize = 5;
const UNSEEN: [&str; 4] = [
    "a mere test for a file",
    "files outside the tree or in .git",
    "what script references and the probe read",
    "an action's listing of its own folder",
];

/// `keep` is the folder of `--keep`. Only the findings that `is_wanted` are reported and mended.
pub fn examine(
    mut workshop: Workshop,
    keep: Option<&Path>,
    wants_unused: bool,
    mut is_wanted: impl FnMut(&Finding) -> bool,
) -> Result<Examination> {
    let copy = BuildDir::open(keep.unwrap_or(&workshop.root), &workshop.original)?;
    workshop.root = copy.path.clone();
    let mut builder = Builder::new(&workshop, copy, keep.is_some())?;
    progress::say("building once, serially");
    let account = builder.first_build()?;
    ensure!(
        !account.actions.is_empty(),
        "the build ran no action, so there is nothing to check: clean the tree first"
    );
    let surveys = Survey::of_all(&account, wants_unused);
    let (mut unused, mut findings, mut needs) = (Vec::new(), Vec::new(), Vec::new());
    for (run, survey) in surveys.iter().enumerate() {
        for hazard in &survey.hazards {
            let finding = describe(survey, hazard, &workshop);
            if !is_wanted(&finding) {
                continue;
            } else if hazard.kind == Kind::Unused {
                unused.push(finding);
            } else {
                findings.push(finding);
                needs.push(Need { run, hazard, manner: Manner::Usual });
            }
        }
    }
    let rules = account.runs.iter().flat_map(|run| run.rules.values());
    let mut found = Examination {
        actions: account.actions.len(),
        reused: account.actions.iter().filter(|action| action.is_reused).count(),
        idle_rules: rules.filter(|rule| rule.is_generated && rule.action.is_none()).count(),
        unseen: UNSEEN.to_vec(),
        ..Examination::default()
    };
    found
        .unseen
        .extend((!builder.sees_links()).then_some("the use of a link, on this file system"));
    if !needs.is_empty() {
        let patch = patch::find(&workshop, &mut builder, &account, &surveys, needs)?;
        builder.leave_built()?;
        add_patch(&mut found, &mut findings, patch, &workshop);
    }
    findings.append(&mut unused);
    Ok(Examination { findings: finding::arranged(findings), ..found })
}

/// `findings` are in the order of the needs.
fn add_patch(found: &mut Examination, findings: &mut [Finding], patch: Patch, workshop: &Workshop) {
    for (at, edit) in &patch.edits {
        let (mamfile, text) = (shown(&at.mamfile, workshop), edit.lines.join("\n"));
        let advice = Advice { mamfile, line: at.line, replaces: edit.replaces, text };
        edit.needs.iter().for_each(|&need| findings[need].advice.push(advice.clone()));
        found.edits.push(advice);
    }
    found.edits.sort_by(|one, other| (&one.mamfile, other.line).cmp(&(&other.mamfile, one.line)));
    patch
        .obstacles
        .into_iter()
        .for_each(|(need, reason)| findings[need].not_mended = Some(workshop.relative(&reason)));
    let costs = patch.costs.iter().take(MOST_COSTS);
    found.costs = costs
        .map(|cost| Cost {
            file: shown(&cost.file, workshop),
            before: cost.before,
            after: cost.after,
        })
        .collect();
    if !patch.is_checked_for_reruns && !patch.edits.is_empty() {
        found.caveats.push(
            "A second build of the tree fails, so it is not known whether the edits add to it."
                .to_owned(),
        );
    }
    let products = patch.products_of_mamfiles.iter().map(|file| shown(file, workshop));
    found.caveats.extend(
        products
            .map(|file| format!("{file} may change, since its action reads an edited Mamfile.")),
    );
    found.diff = patch.diff;
}

fn shown(path: &Path, workshop: &Workshop) -> String {
    match path.strip_prefix(workshop.root.join(OUTSIDE)) {
        Ok(outside) => text::path(Path::new("/").join(outside)),
        Err(_) => workshop.relative(&text::path(path)),
    }
}

fn describe(survey: &Survey, hazard: &Hazard, workshop: &Workshop) -> Finding {
    let account = survey.account;
    let rule = |(run, rule): (RunId, RuleId), placed: RuleId| {
        let run = &account.runs[run];
        let at = run.block(placed).map(|block| &block.opened_at);
        Rule {
            name: workshop.relative(&text::one_line(run.name(rule))),
            folder: shown(&run.homes[0], workshop),
            mamfile: shown(at.map_or(&run.mamfile, |at| &at.mamfile), workshop),
            line: at.map_or(0, |at| at.line),
        }
    };
    let declared = hazard.needed.filter(|_| hazard.kind == Kind::Unused);
    let mut culprit = rule(hazard.culprit, declared.unwrap_or(hazard.culprit.1));
    if let Some(at) = &hazard.line {
        (culprit.mamfile, culprit.line) = (shown(&at.mamfile, workshop), at.line);
    }
    let rival = hazard.rival.map(|action| &account.actions[action]);
    let mut roots = survey
        .run
        .roots
        .iter()
        .filter(|(_, root)| root.starts_with(&workshop.root) && *root != workshop.root);
    Finding {
        kind: hazard.kind,
        file: shown(&account.files[hazard.file], workshop),
        rule: culprit,
        rival: rival.map(|action| rule((action.run, action.rule), action.rule)),
        other_leaf: hazard.kind == Kind::Stale && is_of_another_leaf(survey, hazard.file),
        not_relinked: hazard.kind == Kind::Stale && is_linked_into_program(survey, hazard),
        advice: Vec::new(),
        not_mended: None,
        install_root: roots
            .find(|(name, _)| *name == "INSTALLROOT")
            .map(|(_, root)| shown(root, workshop)),
    }
}

fn is_linked_into_program(survey: &Survey, hazard: &Hazard) -> bool {
    let name = survey.account.files[hazard.file].file_name().unwrap_or_default().to_string_lossy();
    let is_library = name.split('.').skip(1).any(|suffix| ["a", "o", "so"].contains(&suffix));
    let can_run =
        |target: std::fs::Metadata| target.is_file() && target.permissions().mode() & 0o100 != 0;
    is_library && survey.run.target(hazard.lacking).metadata().is_ok_and(can_run)
}

fn is_of_another_leaf(survey: &Survey, file: FileId) -> bool {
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
