//! Builds a tree with two implementations and finds the differences between the builds. One
//! implementation is the baseline, which by default is the reference. In this file, "ours" is the
//! baseline's build and "theirs" is the other implementation's.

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

/// One of the builds that are compared.
pub struct Side {
    pub label: String,
    pub built: Built,
    pub actions: Vec<TracedAction>,
    text: ActionText,
    files: Snapshot,
    /// The folder to which the copy was moved after the build, to make room for the next copy.
    tree: PathBuf,
}

/// An action as it is named by its trace header, the line that `mamake` prints on standard error
/// before the action runs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct TracedAction {
    /// The text by which actions are compared: the names of the rule and of its Mamfile. With
    /// `--any-order` it is the name of the rule alone.
    pub identity: String,
    /// The name of the rule and its Mamfile, for the report.
    pub shown: String,
}

pub struct Comparison {
    /// The baseline's build, and then the other implementation's.
    pub sides: [Side; 2],
    /// The index of the first action that differs between the two builds.
    pub first_differing_action: Option<usize>,
    /// The files that differ between the two builds, except for those in `noise`.
    pub files: BTreeSet<PathBuf>,
    /// The differing files that are not judged, because they also differ between two builds by the
    /// baseline.
    pub noise: BTreeSet<PathBuf>,
    pub text: TextDifference,
    /// Sentences for the report that say what could not be compared.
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
        // An original `mamake` from before 2024 prints no trace headers (the lines that announce each
        // action), and its actions may differ from the reference's in other ways too. So its actions
        // are not compared with the reference's.
        let judges_actions = !(baseline.is_reference() && theirs.lacks_headers());
        let mut first_differing_action = None;
        if judges_actions && !ours.lacks_headers() {
            first_differing_action =
                (0..longest).find(|&index| ours.identity(index) != theirs.identity(index));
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
        if !all_files.is_empty() || !text.is_empty() || first_differing_action.is_some() {
            // Build with the baseline again, to find out what varies even under one implementation.
            // This build comes last, so that a file that contains the current time is seen to change.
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
        Ok(Comparison {
            sides,
            first_differing_action,
            noise: &all_files - &files,
            files,
            text,
            caveats,
        })
    }

    pub fn differs(&self) -> bool {
        let [ours, theirs] = &self.sides;
        ours.built.finished.end != theirs.built.finished.end
            || self.first_differing_action.is_some()
            || !self.files.is_empty()
            || !self.text.is_empty()
    }

    /// Returns the first few changed lines of a diff between the two versions of `file`.
    pub fn diff(&self, file: &Path) -> String {
        let [ours, theirs] = self.sides.each_ref().map(|side| {
            let path = side.tree.join(file);
            if !side.files.has(file) {
                return b"(absent)\n".to_vec();
            }
            let content = if path.is_file() { fs::read(&path).ok() } else { None };
            match content {
                Some(content) if !content.contains(&0) => content,
                Some(content) => format!("(binary, {} bytes)\n", content.len()).into_bytes(),
                None => b"(not a plain file)\n".to_vec(),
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

/// Whether it is safe to set `SHELL` to our program that logs the script of each action. It is not safe
/// if the user has no `SHELL` set and a Mamfile mentions `SHELL`. Such a Mamfile may behave differently
/// once the variable has a value.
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
        tree_copy.make_fresh_copy()?;
        let extras = CommandAdditions { logs_scripts, ..CommandAdditions::default() };
        let built = builds.build(tree_copy, implementation, extras)?;
        let tree = tree_copy.scratch_path(name);
        fs::rename(&tree_copy.root, &tree)?;
        let output = built.output();
        let announced = output.lines().filter_map(stderr::parse_trace_header);
        let mut actions: Vec<TracedAction> = announced
            .map(|(file, rule)| {
                // Before ksh v1.0.10, trace headers write `${INSTALLROOT}` instead of
                // `%{INSTALLROOT}`.
                let rule = rule.replace("${", "%{");
                let rule = tree_copy.relative(&rule.to_str_lossy());
                let shown = format!("{rule} ({})", tree_copy.relative(&file.to_str_lossy()));
                // Under `-j`, the original `mamake` announces an action with the name of whichever
                // Mamfile it is reading then, which varies. So `--any-order` compares only the rule.
                TracedAction { identity: if any_order { rule } else { shown.clone() }, shown }
            })
            .collect();
        if any_order {
            actions.sort();
        }
        let label = implementation.label.clone();
        let files = Snapshot::of(&tree);
        let text = ActionText::of(&built, tree_copy);
        Ok(Side { label, built, actions, text, files, tree })
    }

    fn identity(&self, index: usize) -> Option<&str> {
        self.actions.get(index).map(|action| &*action.identity)
    }

    pub fn shown(&self, index: usize) -> Option<&str> {
        self.actions.get(index).map(|action| &*action.shown)
    }

    /// Whether the build ran actions without printing the line `# FILE: ... make TARGET` before each.
    /// Versions of ksh's `mamake.c` from before 2024 print no such header. Their actions show only in the
    /// lines that the shell prints under `set -x`, which begin with `+ `.
    pub fn lacks_headers(&self) -> bool {
        self.actions.is_empty() && self.built.output().lines().any(|line| line.starts_with(b"+ "))
    }
}
