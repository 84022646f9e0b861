//! The main steps of `mamtest deps`. It builds a copy of the tree, finds the missing dependencies
//! (defects), and looks for a patch that fixes them. Each defect is reported as a *finding*, whose
//! paths refer to the user's tree instead of the copy.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::analysis::Analysis;
use super::build_log::{ActionId, BuildLog, FileId, LoggedRun, RuleId};
use super::builder::Builder;
use super::defect::{Defect, DefectKind};
use super::finding::{self, Advice, Examination, Finding, PossibleRace, ReportedRule, RerunCost};
use super::patch::{self, EditStyle, Need, Needs, Patch};
use super::races::Doubt;
use crate::extras::build_dir::BuildDir;
use crate::support::{progress, text};
use crate::trees::copy::OUTSIDE;
use crate::trees::tree_copy::TreeCopy;

const MAX_COSTS: usize = 5;
/// The kinds of file access that `deps` cannot see. The report lists them if it has found no race and
/// no undeclared read.
const UNSEEN: [&str; 4] = [
    "a mere test for a file",
    "files outside the tree or in .git",
    "what script references and the probe read",
    "an action's listing of its own folder",
];

/// Builds the tree and returns its findings. `keep` is the folder that `--keep` names. Only the
/// findings for which `is_wanted` returns true are reported and fixed.
pub fn examine(
    mut tree_copy: TreeCopy,
    keep: Option<&Path>,
    wants_unused: bool,
    mut is_wanted: impl FnMut(&Finding) -> bool,
) -> Result<Examination> {
    let copy = BuildDir::open(keep.unwrap_or(&tree_copy.root), &tree_copy.original)?;
    tree_copy.root = copy.path.clone();
    let mut builder = Builder::new(&tree_copy, copy, keep.is_some())?;
    progress::say("building once, serially");
    let build_log = builder.first_build()?;
    ensure!(
        !build_log.actions.is_empty(),
        "the build ran no action, so there is nothing to check: clean the tree first"
    );
    let analyses = Analysis::of_all(&build_log, wants_unused);
    let mut unused = Vec::new();
    let mut findings = Vec::new();
    let mut needs = Needs::new();
    for (run, analysis) in analyses.iter_enumerated() {
        for defect in &analysis.defects {
            let finding = describe(analysis, defect, &tree_copy);
            if !is_wanted(&finding) {
                continue;
            } else if defect.kind == DefectKind::Unused {
                unused.push(finding);
            } else {
                findings.push(finding);
                needs.push(Need { run, defect, style: EditStyle::Usual });
            }
        }
    }
    let rules = build_log.runs.iter().flat_map(|run| run.rules.values());
    let doubts = analyses.iter().flat_map(|analysis| &analysis.doubts);
    let mut found = Examination {
        actions: build_log.actions.len(),
        reused: build_log.actions.iter().filter(|action| action.is_reused).count(),
        idle_rules: rules.filter(|rule| rule.is_generated && rule.action.is_none()).count(),
        unseen: UNSEEN.to_vec(),
        not_judged: doubts.map(|doubt| describe_doubt(&build_log, doubt, &tree_copy)).collect(),
        ..Examination::default()
    };
    if !builder.sees_links() {
        found.unseen.push("the use of a link, on this file system");
    }
    if analyses.iter().any(Analysis::lacks_a_target) {
        found.unseen.push("what is read for a target that is missing at the end, as after `clean`");
    }
    if !needs.is_empty() {
        let patch = patch::find(&tree_copy, &mut builder, &build_log, &analyses, needs)?;
        builder.leave_built()?;
        add_patch(&mut found, &mut findings, patch, &tree_copy);
    }
    findings.append(&mut unused);
    Ok(Examination { findings: finding::arranged(findings), ..found })
}

/// Adds `patch` to the report: its edits, the extra reruns that it causes, and any warnings about it.
/// The patch refers to each defect by its position in the list that was passed to `patch::find`, so
/// `findings` must be in the order of that list.
fn add_patch(
    found: &mut Examination,
    findings: &mut [Finding],
    patch: Patch,
    tree_copy: &TreeCopy,
) {
    for (at, edit) in &patch.edits {
        let mamfile = shown(&at.mamfile, tree_copy);
        let advice = |text: String| Advice {
            mamfile: mamfile.clone(),
            line: at.line,
            replaces: edit.replaces,
            text,
        };
        for (need, text) in edit.text_by_need() {
            findings[need.index()].advice.push(advice(text));
        }
        found.edits.push(advice(edit.text()));
    }
    found.edits.sort_by(|one, other| (&one.mamfile, other.line).cmp(&(&other.mamfile, one.line)));
    for (need, reason) in patch.obstacles {
        findings[need.index()].not_mended = Some(tree_copy.relative(&reason));
    }
    let costs = patch.costs.iter().take(MAX_COSTS);
    found.costs = costs
        .map(|cost| RerunCost {
            file: shown(&cost.file, tree_copy),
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
    let outputs = patch.outputs_of_mamfile_readers.iter().map(|file| shown(file, tree_copy));
    found.caveats.extend(
        outputs.map(|file| format!("{file} may change, since its action reads an edited Mamfile.")),
    );
    found.diff = patch.diff;
}

/// Formats a path in the copy as the user knows it: relative to the tree, or absolute if the file was
/// copied from outside the tree.
fn shown(path: &Path, tree_copy: &TreeCopy) -> String {
    match path.strip_prefix(tree_copy.root.join(OUTSIDE)) {
        Ok(outside) => text::path(Path::new("/").join(outside)),
        Err(_) => tree_copy.relative(&text::path(path)),
    }
}

/// Describes `rule` for the report. The reported Mamfile and line are those of the rule `placed`. That
/// is usually `rule` itself, but for an unused prerequisite it is the prerequisite's rule.
fn describe_rule(
    run: &LoggedRun,
    rule: RuleId,
    placed: RuleId,
    tree_copy: &TreeCopy,
) -> ReportedRule {
    let at = run.block(placed).map(|block| &block.opened_at);
    ReportedRule {
        name: tree_copy.relative(&text::one_line(run.name(rule))),
        folder: shown(&run.homes[0], tree_copy),
        mamfile: shown(at.map_or(&run.mamfile, |at| &at.mamfile), tree_copy),
        line: at.map_or(0, |at| at.line),
    }
}

fn describe_action(build_log: &BuildLog, action: ActionId, tree_copy: &TreeCopy) -> ReportedRule {
    let action = &build_log.actions[action];
    describe_rule(&build_log.runs[action.run], action.rule, action.rule, tree_copy)
}

fn describe_doubt(build_log: &BuildLog, doubt: &Doubt, tree_copy: &TreeCopy) -> PossibleRace {
    PossibleRace {
        file: shown(&build_log.files[doubt.folder], tree_copy),
        rule: describe_action(build_log, doubt.user, tree_copy),
        rival: describe_action(build_log, doubt.maker, tree_copy),
    }
}

fn describe(analysis: &Analysis, defect: &Defect, tree_copy: &TreeCopy) -> Finding {
    let build_log = analysis.build_log;
    let (run, rule) = defect.culprit;
    let declared = if defect.kind == DefectKind::Unused { defect.needed } else { None };
    let mut culprit =
        describe_rule(&build_log.runs[run], rule, declared.unwrap_or(rule), tree_copy);
    if let Some(at) = &defect.line {
        culprit.mamfile = shown(&at.mamfile, tree_copy);
        culprit.line = at.line;
    }
    let mut roots = analysis
        .run
        .roots
        .iter()
        .filter(|(_, root)| root.starts_with(&tree_copy.root) && *root != tree_copy.root);
    Finding {
        kind: defect.kind,
        file: shown(&build_log.files[defect.file], tree_copy),
        rule: culprit,
        rival: defect.rival.map(|action| describe_action(build_log, action, tree_copy)),
        other_leaf: defect.kind == DefectKind::Stale && is_of_another_leaf(analysis, defect.file),
        not_relinked: defect.kind == DefectKind::Stale && is_linked_into_program(analysis, defect),
        advice: Vec::new(),
        not_mended: None,
        install_root: roots
            .find(|(name, _)| *name == "INSTALLROOT")
            .map(|(_, root)| shown(root, tree_copy)),
    }
}

/// Whether the defect is an undeclared input of a link. That is assumed if the undeclared file is a
/// library or an object file, and the action that reads it has made an executable.
fn is_linked_into_program(analysis: &Analysis, defect: &Defect) -> bool {
    let name =
        analysis.build_log.files[defect.file].file_name().unwrap_or_default().to_string_lossy();
    let is_library = name.split('.').skip(1).any(|suffix| ["a", "o", "so"].contains(&suffix));
    let can_run =
        |target: std::fs::Metadata| target.is_file() && target.permissions().mode() & 0o100 != 0;
    is_library && analysis.run.target(defect.lacking).metadata().is_ok_and(can_run)
}

/// Whether `file` belongs to another leaf (folder of a recursive build) than the run of `analysis`. An
/// output does, unless an action in this run's folder wrote it last. A source does if it lies in a
/// folder of another run, and that folder does not contain any of this run's folders.
fn is_of_another_leaf(analysis: &Analysis, file: FileId) -> bool {
    let Analysis { build_log, run, .. } = analysis;
    match build_log.writers.get(&file) {
        Some(Some(writer)) => {
            build_log.runs[build_log.actions[*writer].run].homes[0] != run.homes[0]
        }
        // The file was written outside any action, by a build script or by the compiler probe.
        Some(None) => true,
        None => {
            let mut homes = build_log.runs.iter().flat_map(|other| &other.homes);
            let is_above_ours = |home: &Path| run.homes.iter().any(|ours| ours.starts_with(home));
            homes.any(|home| build_log.files[file].starts_with(home) && !is_above_ours(home))
        }
    }
}
