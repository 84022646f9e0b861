//! Builds a tree with a baseline, by default the reference, and with another implementation, and finds what differs.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bstr::ByteSlice;

use super::action_text::{ActionText, SurplusLine};
use super::snapshot::{Noise, Snapshot};
use super::tree_copy::{Built, CommandAdditions, TreeCopy};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::{progress, stderr};

pub struct Side {
    pub label: String,
    pub built: Built,
    pub actions: Vec<TracedAction>,
    pub text: ActionText,
    files: Snapshot,
    /// Where the built tree has been moved.
    tree: PathBuf,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct TracedAction {
    /// What is compared.
    pub identity: String,
    /// The rule, with its Mamfile.
    pub shown: String,
}

pub struct Comparison {
    pub sides: [Side; 2],
    /// The index of the first action that differs.
    pub parting: Option<usize>,
    pub files: BTreeSet<PathBuf>,
    pub noise: BTreeSet<PathBuf>,
    /// For each side, the lines of actions that only it has shown.
    pub surplus_text: [Vec<SurplusLine>; 2],
    /// How many such lines differ between two builds by the baseline, and so are not judged.
    pub unstable_lines: usize,
}

impl Comparison {
    pub fn of(
        tree_copy: &TreeCopy,
        baseline: &Implementation,
        other: &Implementation,
        any_order: bool,
    ) -> Result<Comparison> {
        let build =
            |with: &Implementation, name: &str| Side::build(tree_copy, with, name, any_order);
        let sides = [build(baseline, "first")?, build(other, "second")?];
        let [ours, theirs] = &sides;
        let output = tree_copy.relative(&ours.built.last_lines());
        let has_ended = !ours.built.finished.end.is_forced();
        ensure!(
            has_ended,
            "{}'s build {}, so there is nothing to compare with:\n{output}",
            baseline.role(),
            ours.built.ending()
        );
        ensure!(
            sides.iter().any(|side| !side.actions.is_empty() || side.text.line_count() > 0)
                || ours.built.succeeded() != theirs.built.succeeded(),
            "neither build ran an action, so there is nothing to compare: {}\n{output}",
            if ours.built.succeeded() { "is the tree clean?" } else { "both failed" }
        );
        let longest = ours.actions.len().max(theirs.actions.len());
        let parting = (0..longest)
            .find(|&index| ours.identity(index) != theirs.identity(index))
            .filter(|_| !ours.lacks_headers() && !theirs.lacks_headers());
        let mut noise = Noise::default();
        let all_files = ours.files.differences(&theirs.files, &noise);
        let mut surplus_text = surplus_of(&[ours], &[theirs]);
        let mut unstable_lines = 0;
        let has_other_text = surplus_text.iter().any(|lines| !lines.is_empty());
        if !all_files.is_empty() || has_other_text {
            // Afterwards, so that a file with the date in it is seen to change.
            let third = build(baseline, "third")?;
            noise.learn(&ours.files, &third.files);
            unstable_lines = ActionText::surplus(&[&ours.text], &[&third.text]).len();
            surplus_text = surplus_of(&[ours, &third], &[theirs]);
            let [missing, extra] = &mut surplus_text;
            if missing.is_empty() && extra.len() <= unstable_lines {
                // The other build has its own version of each line that varies, as by a process id.
                extra.clear();
            } else if unstable_lines > 0 && !theirs.built.finished.end.is_forced() {
                surplus_text = surplus_of(&[ours, &third], &[theirs, &build(other, "fourth")?]);
            }
        }
        let files = ours.files.differences(&theirs.files, &noise);
        let noise = &all_files - &files;
        Ok(Comparison { sides, parting, noise, files, surplus_text, unstable_lines })
    }

    pub fn differs(&self) -> bool {
        let [ours, theirs] = &self.sides;
        ours.built.finished.end != theirs.built.finished.end
            || self.parting.is_some()
            || !self.files.is_empty()
            || self.has_other_text()
    }

    pub fn has_other_text(&self) -> bool {
        self.surplus_text.iter().any(|lines| !lines.is_empty())
    }

    pub fn diff(&self, file: &Path) -> String {
        let [ours, theirs] = self.sides.each_ref().map(|side| {
            let path = side.tree.join(file);
            match (side.files.has(file), path.is_file().then(|| fs::read(&path).ok()).flatten()) {
                (false, _) => b"(absent)\n".to_vec(),
                (_, Some(content)) if !content.contains(&0) => content,
                (_, Some(content)) => format!("(binary, {} bytes)\n", content.len()).into_bytes(),
                (_, None) => b"(not a plain file)\n".to_vec(),
            }
        });
        let diff = Difference::new("", &ours, &theirs).diff;
        diff.lines()
            .filter(|line| !line.starts_with(' '))
            .take(12)
            .map(|line| format!("{line}\n"))
            .collect()
    }
}

/// The lines of actions that only `ours` have shown, and those that only `theirs` have.
fn surplus_of(ours: &[&Side], theirs: &[&Side]) -> [Vec<SurplusLine>; 2] {
    // An original from before 2024 also traces other commands than the later ones do.
    let lacks_headers = |sides: &[&Side]| sides.iter().any(|side| side.lacks_headers());
    if lacks_headers(ours) != lacks_headers(theirs) {
        return Default::default();
    }
    let ours: Vec<&ActionText> = ours.iter().map(|side| &side.text).collect();
    let theirs: Vec<&ActionText> = theirs.iter().map(|side| &side.text).collect();
    [ActionText::surplus(&ours, &theirs), ActionText::surplus(&theirs, &ours)]
}

impl Side {
    fn build(
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        name: &str,
        any_order: bool,
    ) -> Result<Side> {
        progress::say(&format!("building with {}", implementation.label));
        tree_copy.lay_out_afresh()?;
        let built = tree_copy.build(implementation, CommandAdditions::default())?;
        let tree = tree_copy.scratch_path(name);
        fs::rename(&tree_copy.root, &tree)?;
        let output = built.output();
        let announced = output.lines().filter_map(stderr::parse_trace_header);
        let mut actions: Vec<TracedAction> = announced
            .map(|(file, rule)| {
                // Before v1.0.10, headers spell the roots with `$`.
                let rule = rule.replace("${", "%{");
                let rule = tree_copy.relative(&rule.to_str_lossy());
                let shown = format!("{rule} ({})", tree_copy.relative(&file.to_str_lossy()));
                // Under -j, the original names whichever file it is reading by then.
                TracedAction { identity: if any_order { rule } else { shown.clone() }, shown }
            })
            .collect();
        if any_order {
            actions.sort();
        }
        let (label, files) = (implementation.label.clone(), Snapshot::of(&tree));
        let text = ActionText::of(&built, tree_copy);
        Ok(Side { label, built, actions, text, files, tree })
    }

    fn identity(&self, index: usize) -> Option<&str> {
        self.actions.get(index).map(|action| &*action.identity)
    }

    pub fn shown(&self, index: usize) -> Option<&str> {
        self.actions.get(index).map(|action| &*action.shown)
    }

    /// As the originals from before 2024 do, whose actions show only by the shell's trace.
    pub fn lacks_headers(&self) -> bool {
        self.actions.is_empty() && self.built.output().lines().any(|line| line.starts_with(b"+ "))
    }
}
