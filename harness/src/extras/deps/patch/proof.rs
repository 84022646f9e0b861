//! Tries edits in the copy: a clean build must run the same actions and show nothing new, and no
//! more must be due after it than was.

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
use crate::extras::deps::build_log::{BuildLog, FileId, LoggedRun, RuleId};
use crate::extras::deps::builder::Builder;
use crate::extras::deps::defect::Defect;
use crate::extras::deps::survey::{Survey, Surveys};
use crate::support::text;
use crate::trees::tree_copy::Built;

/// An action or a rule in any build: its folder and its name.
type Identity = (PathBuf, Vec<u8>);

/// A defect in any build.
#[derive(Hash, PartialEq, Eq)]
pub struct Signature {
    file: PathBuf,
    culprit: Identity,
}

pub struct Proved {
    pub defects: HashSet<Signature>,
    pub reruns: HashMap<PathBuf, usize>,
    /// What actions that read an edited Mamfile write.
    pub products_of_mamfiles: Vec<PathBuf>,
}

/// The error says what the edits would do.
pub type ProofResult = Result<Proved, String>;

pub struct Prover<'a, 'w> {
    builder: &'a mut Builder<'w>,
    build_log: &'a BuildLog,
    defects: HashSet<Signature>,
    /// In a build with nothing changed, if that succeeds.
    due: Option<HashSet<Identity>>,
    warnings: usize,
    /// The actions whose code differs between any two builds. Known only once some code has differed.
    unsteady: Option<HashSet<Identity>>,
}

impl Signature {
    pub fn of(build_log: &BuildLog, defect: &Defect) -> Signature {
        let (run, rule) = (&build_log.runs[defect.culprit.0], defect.culprit.1);
        Signature {
            file: build_log.files[defect.file].clone(),
            culprit: (run.homes[0].clone(), run.name(rule).to_vec()),
        }
    }
}

fn signatures(surveys: &Surveys) -> HashSet<Signature> {
    let all = surveys.iter().flat_map(|survey| {
        survey.defects.iter().map(|defect| Signature::of(survey.build_log, defect))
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
    /// The copy must be as the build of `build_log` has left it.
    pub fn new(
        builder: &'a mut Builder<'w>,
        build_log: &'a BuildLog,
        surveys: &Surveys,
    ) -> Result<Prover<'a, 'w>> {
        let (built, again) = builder.rebuild()?;
        let due = built.succeeded().then(|| identities(&again).collect());
        Ok(Prover {
            builder,
            build_log,
            defects: signatures(surveys),
            due,
            warnings: warnings(&built),
            unsteady: None,
        })
    }

    pub fn checks_what_is_due(&self) -> bool {
        self.due.is_some()
    }

    /// Whether a build with nothing changed leaves the rule alone.
    pub fn is_fresh(&self, run: &LoggedRun, rule: RuleId) -> bool {
        self.due
            .as_ref()
            .is_some_and(|due| !due.contains(&(run.homes[0].clone(), run.name(rule).to_vec())))
    }

    pub fn prove(&mut self, changed: &BTreeMap<&Path, Versions>) -> Result<ProofResult> {
        changed.keys().for_each(|file| self.builder.hide_from_git(file));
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

    /// Those of `other` whose code or place is not as in the first build, and those that it lacks.
    fn other_actions(&self, other: &BuildLog) -> Vec<Identity> {
        let actions = |build_log| {
            identities(build_log).zip(build_log.actions.iter().map(|action| &action.code))
        };
        let (old, new): (Vec<_>, Vec<_>) =
            (actions(self.build_log).collect(), actions(other).collect());
        let differing =
            (0..old.len().max(new.len())).filter(|&index| old.get(index) != new.get(index));
        let names = differing.flat_map(|index| old.get(index).into_iter().chain(new.get(index)));
        names.map(|(identity, _)| identity.clone()).collect()
    }

    /// Gives nothing if it must first be known which actions are unsteady.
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
        let surveys = Survey::of_all(&build_log, false);
        let defects = signatures(&surveys);
        if let Some(Signature { culprit: (_, rule), .. }) = defects.difference(&self.defects).next()
        {
            return refusal(format!("{} would have a new finding", text::one_line(rule)));
        }
        let reruns = cost::reruns_by_source(&surveys);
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
            products_of_mamfiles: products_of_readers(&build_log, changed),
        })))
    }
}

fn products_of_readers(build_log: &BuildLog, changed: &BTreeMap<&Path, Versions>) -> Vec<PathBuf> {
    let mamfiles: Vec<FileId> = changed.keys().filter_map(|file| build_log.file_id(file)).collect();
    let readers = build_log.actions.iter().enumerate().filter(|(id, action)| {
        mamfiles.iter().any(|file| action.touches.get(file).is_some_and(|touch| touch.actor == *id))
    });
    let written =
        readers.flat_map(|(_, action)| &action.touches).filter(|(_, touch)| touch.usage.writes);
    written.map(|(&file, _)| build_log.files[file].clone()).filter(|file| file.exists()).collect()
}

/// Keeps the file's age and mode, even if it is read-only.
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
