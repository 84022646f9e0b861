//! Verifies edits of the Mamfiles by building with them in the copy of the tree. A clean build with
//! the edits must run the same actions as before, and have no new finding. A second build must run no
//! action that a second build without the edits does not run.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bstr::ByteSlice;
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use super::cost;
use super::diff::Versions;
use crate::extras::deps::analysis::{Analyses, Analysis};
use crate::extras::deps::build_log::{BuildLog, FileId, LoggedRun, RuleId};
use crate::extras::deps::builder::Builder;
use crate::extras::deps::defect::Defect;
use crate::support::text;
use crate::trees::tree_copy::Built;

/// Identifies an action or a rule across builds, by its working folder and its name.
type Identity = (PathBuf, Vec<u8>);

/// Identifies a defect across builds.
#[derive(Hash, PartialEq, Eq)]
pub struct Signature {
    file: PathBuf,
    culprit: Identity,
}

/// The results of a trial build whose edits have passed.
pub struct Proved {
    /// The defects that remain with the edits.
    pub defects: HashSet<Signature>,
    /// For each source file, how many actions would run again if that file changed. The count is for
    /// the edited Mamfiles.
    pub reruns: HashMap<PathBuf, usize>,
    /// The outputs of actions that read an edited Mamfile. The edits may change these files.
    pub outputs_of_mamfile_readers: Vec<PathBuf>,
}

/// The result of trying some edits. The error describes the harm that they would do.
pub type ProofResult = Result<Proved, String>;

pub struct Prover<'a, 'w> {
    builder: &'a mut Builder<'w>,
    build_log: &'a BuildLog,
    /// The defects of the unmodified tree.
    defects: HashSet<Signature>,
    /// The actions that are due in a second build of the unmodified tree, or `None` if that build
    /// fails.
    due: Option<HashSet<Identity>>,
    /// The number of warnings in a second build of the unmodified tree.
    warnings: usize,
    /// The actions whose code differs even between two builds of the unmodified tree. Finding them
    /// takes another build, so this is `None` until a trial build shows a difference.
    unsteady: Option<HashSet<Identity>>,
}

impl Signature {
    pub fn of(build_log: &BuildLog, defect: &Defect) -> Signature {
        let (run, rule) = defect.culprit;
        let run = &build_log.runs[run];
        Signature {
            file: build_log.files[defect.file].clone(),
            culprit: (run.homes[0].clone(), run.name(rule).to_vec()),
        }
    }
}

fn signatures(analyses: &Analyses) -> HashSet<Signature> {
    let all = analyses.iter().flat_map(|analysis| {
        analysis.defects.iter().map(|defect| Signature::of(analysis.build_log, defect))
    });
    all.collect()
}

fn identities(build_log: &BuildLog) -> impl Iterator<Item = Identity> {
    let all = build_log.actions.iter().map(|action| build_log.identity(action));
    all.map(|(folder, name)| (folder.to_owned(), name.to_vec()))
}

fn warnings(built: &Built) -> usize {
    built
        .output()
        .lines()
        .filter(|line| line.starts_with(b"mamake") && line.contains_str(": warning: "))
        .count()
}

impl<'a, 'w> Prover<'a, 'w> {
    /// Builds the unmodified tree a second time, as the baseline for the trial builds with edits.
    /// `build_log` describes the first build. The copy of the tree must not have changed since that
    /// build.
    pub fn new(
        builder: &'a mut Builder<'w>,
        build_log: &'a BuildLog,
        analyses: &Analyses,
    ) -> Result<Prover<'a, 'w>> {
        let (built, again) = builder.rebuild()?;
        let due = built.succeeded().then(|| identities(&again).collect());
        Ok(Prover {
            builder,
            build_log,
            defects: signatures(analyses),
            due,
            warnings: warnings(&built),
            unsteady: None,
        })
    }

    pub fn checks_what_is_due(&self) -> bool {
        self.due.is_some()
    }

    /// Whether the action of `rule` is known not to run in a second build of the unmodified tree.
    pub fn stays_up_to_date(&self, run: &LoggedRun, rule: RuleId) -> bool {
        self.due
            .as_ref()
            .is_some_and(|due| !due.contains(&(run.homes[0].clone(), run.name(rule).to_vec())))
    }

    /// Tries the `changed` Mamfiles in a fresh copy, and then restores their old content.
    pub fn prove(&mut self, changed: &BTreeMap<&Path, Versions>) -> Result<ProofResult> {
        for file in changed.keys() {
            self.builder.hide_from_git(file);
        }
        self.builder.renew()?;
        let outcome = changed
            .iter()
            .try_for_each(|(file, versions)| rewrite(file, &versions.new))
            .and_then(|()| self.try_copy(changed));
        changed.iter().try_for_each(|(file, versions)| rewrite(file, &versions.old))?;
        match outcome? {
            Some(outcome) => Ok(outcome),
            None => {
                self.builder.renew()?;
                let (_, again) = self.builder.clean_build()?;
                self.unsteady = Some(HashSet::from_iter(self.other_actions(&again)));
                self.prove(changed)
            }
        }
    }

    /// Returns the actions that differ between the build `other` and the first build. The two lists of
    /// actions are compared position by position. Where the rule or the shell code differs, the actions
    /// of both builds are returned.
    fn other_actions(&self, other: &BuildLog) -> Vec<Identity> {
        let actions = |build_log| {
            identities(build_log).zip(build_log.actions.iter().map(|action| &action.code))
        };
        let old: Vec<_> = actions(self.build_log).collect();
        let new: Vec<_> = actions(other).collect();
        let differing =
            (0..old.len().max(new.len())).filter(|&index| old.get(index) != new.get(index));
        let names = differing.flat_map(|index| old.get(index).into_iter().chain(new.get(index)));
        names.map(|(identity, _)| identity.clone()).collect()
    }

    /// Builds the edited copy and checks the result.
    ///
    /// Returns `None` if it cannot decide yet. That happens when an action differs from the first build
    /// while `self.unsteady` is unknown, since the action might vary even without the edits. The caller
    /// must then fill in `self.unsteady`, the set of actions that vary, and try again.
    fn try_copy(&mut self, changed: &BTreeMap<&Path, Versions>) -> Result<Option<ProofResult>> {
        let refusal = |reason: String| Ok(Some(Err(reason)));
        let (built, build_log) = self.builder.clean_build()?;
        if !built.succeeded() {
            let output = built.output();
            let message = output
                .lines()
                .find(|line| line.starts_with(b"mamake") && !line.contains_str(": warning: "));
            return refusal(format!(
                "the build would fail: {}",
                text::one_line(message.unwrap_or(built.ending().as_bytes()))
            ));
        }
        let is_steady =
            |action: &Identity| self.unsteady.as_ref().is_none_or(|all| !all.contains(action));
        match self.other_actions(&build_log).into_iter().find(is_steady) {
            Some(_) if self.unsteady.is_none() => return Ok(None),
            Some((_, rule)) => {
                return refusal(format!("the action of {} would change", text::one_line(&rule)));
            }
            None => {}
        }
        let analyses = Analysis::of_all(&build_log, false);
        let defects = signatures(&analyses);
        if let Some(Signature { culprit: (_, rule), .. }) = defects.difference(&self.defects).next()
        {
            return refusal(format!("{} would have a new finding", text::one_line(rule)));
        }
        let reruns = cost::reruns_by_source(&analyses);
        if let Some(due) = &self.due {
            let (built, again) = self.builder.rebuild()?;
            if let Some((_, rule)) = identities(&again).find(|action| !due.contains(action)) {
                return refusal(format!(
                    "{} would be due in a build with nothing changed",
                    text::one_line(&rule)
                ));
            } else if !built.succeeded() || warnings(&built) > self.warnings {
                return refusal("a second build would fail, or warn".to_owned());
            }
        }
        Ok(Some(Ok(Proved {
            defects,
            reruns,
            outputs_of_mamfile_readers: outputs_of_readers(&build_log, changed),
        })))
    }
}

fn outputs_of_readers(build_log: &BuildLog, changed: &BTreeMap<&Path, Versions>) -> Vec<PathBuf> {
    let mamfiles: Vec<FileId> = changed.keys().filter_map(|file| build_log.file_id(file)).collect();
    let readers = build_log.actions.iter().enumerate().filter(|(id, action)| {
        mamfiles.iter().any(|file| action.touches.get(file).is_some_and(|touch| touch.actor == *id))
    });
    let written =
        readers.flat_map(|(_, action)| &action.touches).filter(|(_, touch)| touch.usage.writes);
    written.map(|(&file, _)| build_log.files[file].clone()).filter(|file| file.exists()).collect()
}

/// Replaces the content of `file`, even if it is read-only, and keeps its mtime and mode.
fn rewrite(file: &Path, content: &[u8]) -> Result<()> {
    let write = || {
        let old = file.metadata()?;
        fs::set_permissions(file, Permissions::from_mode(0o600))?;
        let mut open = File::create(file)?;
        open.write_all(content)?;
        set_mtime(file, NewMtime::At(old.modified()?), Symlinks::Follow)?;
        open.set_permissions(old.permissions())
    };
    write().with_context(|| format!("cannot write {}", text::path(file)))
}
