//! Builds a tree with a baseline, by default the reference, and with another implementation, and finds what differs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use walkdir::WalkDir;

use super::action_text::{ActionText, TextDifference};
use super::snapshot::{Noise, Snapshot};
use super::tree_copy::{Built, CommandAdditions, TreeCopy};
use crate::support::difference::Difference;
use crate::support::implementation::Implementation;
use crate::support::text::counted;
use crate::support::{progress, stderr};
use crate::trees::clean_builds::CleanBuilds;

pub struct Side {
    pub label: String,
    pub built: Built,
    pub actions: Vec<TracedAction>,
    text: ActionText,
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
    pub text: TextDifference,
    /// Sentences about what was not judged in the text of actions.
    pub caveats: Vec<String>,
}

impl Comparison {
    pub fn of(
        tree_copy: &TreeCopy,
        baseline: &Implementation,
        other: &Implementation,
        any_order: bool,
    ) -> Result<Comparison> {
        let logs_scripts = may_replace_shell(&tree_copy.original);
        let mut builds = CleanBuilds::default();
        let mut build = |with: &Implementation, name: &str| {
            Side::build(tree_copy, &mut builds, with, name, any_order, logs_scripts)
        };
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
            sides.iter().any(|side| !side.actions.is_empty() || !side.text.is_empty())
                || ours.built.succeeded() != theirs.built.succeeded(),
            "neither build ran an action, so there is nothing to compare: {}\n{output}",
            if ours.built.succeeded() { "is the tree clean?" } else { "both failed" }
        );
        let longest = ours.actions.len().max(theirs.actions.len());
        // An original from before 2024 may differ from the reference in more than its headers.
        let judges_actions = !(baseline.is_reference() && theirs.lacks_headers());
        let mut parting = None;
        if judges_actions && !ours.lacks_headers() {
            parting = (0..longest).find(|&index| ours.identity(index) != theirs.identity(index));
        }
        let mut caveats: Vec<String> = Vec::new();
        let mut their_text = theirs.text.clone();
        if !judges_actions || ours.text.is_hidden() || their_text.is_hidden() {
            caveats.push("The text of actions could not be seen in both builds.".to_owned());
            their_text = ours.text.clone();
        } else if baseline.is_reference() && their_text.remove_postlude(&ours.text) {
            caveats.push(
                "Commands follow the code of every action, and pass for a postlude.".to_owned(),
            );
        }
        let mut text = TextDifference::of(&ours.text, &ours.text, &their_text, any_order);
        let mut noise = Noise::default();
        let all_files = ours.files.differences(&theirs.files, &noise);
        if !all_files.is_empty() || !text.is_empty() || parting.is_some() {
            // Afterwards, so that a file with the date in it is seen to change.
            let third = build(baseline, "third")?;
            noise.learn(&ours.files, &third.files);
            text = TextDifference::of(&ours.text, &third.text, &their_text, any_order);
        }
        caveats.extend(builds.caveat());
        if text.unstable > 0 {
            let actions = counted(text.unstable, "action");
            caveats.push(format!(
                "The text of {actions} differs between two builds by {}.",
                baseline.role()
            ));
        }
        let files = ours.files.differences(&theirs.files, &noise);
        Ok(Comparison { sides, parting, noise: &all_files - &files, files, text, caveats })
    }

    pub fn differs(&self) -> bool {
        let [ours, theirs] = &self.sides;
        ours.built.finished.end != theirs.built.finished.end
            || self.parting.is_some()
            || !self.files.is_empty()
            || !self.text.is_empty()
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

/// Where `SHELL` is not set, a Mamfile may set it or test it, and would then find our stand-in.
fn may_replace_shell(tree: &Path) -> bool {
    let mut files =
        WalkDir::new(tree).into_iter().flatten().filter(|entry| entry.file_name() == "Mamfile");
    env::var_os("SHELL").is_some()
        || !files.any(|file| fs::read(file.path()).is_ok_and(|text| text.contains_str("SHELL")))
}

impl Side {
    fn build(
        tree_copy: &TreeCopy,
        builds: &mut CleanBuilds,
        implementation: &Implementation,
        name: &str,
        any_order: bool,
        logs_scripts: bool,
    ) -> Result<Side> {
        progress::say(&format!("building with {}", implementation.label));
        tree_copy.lay_out_afresh()?;
        let extras = CommandAdditions { logs_scripts, ..CommandAdditions::default() };
        let built = builds.build(tree_copy, implementation, extras)?;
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
