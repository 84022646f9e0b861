//! `mamtest run` runs the conformance cases on one or more implementations, and prints a report.

use std::collections::BTreeSet;
use std::io::Write;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};

use super::output::Conclusion;
use super::profile_file::ProfileFile;
use super::scope::ScopeArgs;
use crate::conformance::candidate::Candidate;
use crate::conformance::case::Case;
use crate::conformance::history::FailureList;
use crate::conformance::profile::Profile;
use crate::conformance::report::{
    Column, Report, html, json, junit, options_to_reproduce, tap, terminal,
};
use crate::conformance::suite::Selection;
use crate::conformance::verdict::Status;
use crate::support::implementation::{Implementation, REFERENCE};
use crate::support::progress::{self, Progress};
use crate::support::workers::Workers;

#[derive(Args, Debug)]
pub struct RunArgs {
    /// An executable to test, or `reference`; may be repeated [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementations: Vec<PathBuf>,
    /// Start the implementation through this command, such as 'valgrind -q' or an emulator
    #[arg(long, value_name = "COMMAND")]
    wrapper: Option<String>,
    /// The profile that lists the expected failures: a file, a built-in name or `none`. Give this
    /// option once for all implementations, or once for each --impl
    #[arg(long = "profile", value_name = "PROFILE")]
    profiles: Vec<PathBuf>,
    #[command(flatten)]
    scope: ScopeArgs,
    /// Also check the exact text of diagnostics. For the reference, the text is always checked
    #[arg(long)]
    wording: bool,
    #[command(flatten)]
    selection: Selection,
    /// Run only the cases that failed when this implementation last ran them
    #[arg(long, conflicts_with = "write_profile")]
    failed: bool,
    /// Run each case N times, and report how often it failed
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZero<usize>,
    /// Show no progress, and only one line for each failure
    #[arg(long, short)]
    quiet: bool,
    /// The format of the report
    #[arg(long, default_value = "text")]
    format: ReportFormat,
    /// Write a new profile to FILE that lists each failure of this run as expected
    #[arg(long, value_name = "FILE", conflicts_with = "fail_fast")]
    write_profile: Option<PathBuf>,
    /// Update the file given to --profile: record exactly how each new or changed failure looks, and
    /// remove the failures that are fixed
    #[arg(long, requires = "profiles", conflicts_with_all = ["fail_fast", "write_profile"])]
    update_profile: bool,
    #[command(flatten)]
    workers: Workers,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum ReportFormat {
    Text,
    Json,
    Junit,
    Tap,
    Html,
}

impl RunArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let all_cases = self.selection.origin.load()?;
        let candidates = self.candidates()?;
        let profiles: Vec<&Profile> =
            candidates.iter().map(|candidate| &candidate.profile).collect();
        let mut cases = self.selection.apply(&all_cases, &profiles)?;
        if self.failed {
            let failed = self.last_failures(&candidates)?;
            cases.retain(|case| failed.contains(&case.id));
            if cases.is_empty() {
                progress::say("None of these cases failed last time.");
            }
        }
        let profile_file = self.profile_to_write(&candidates)?;
        let mut columns = Vec::new();
        for (index, candidate) in candidates.iter().enumerate() {
            if self.selection.origin.has_built_in() {
                warn_of_unknown_ids(&candidate.profile, &all_cases);
            }
            if let Some(warning) = candidate.profile.warning_about_unexplained() {
                progress::warn(&warning);
            }
            let progress = Progress::new(cases.len(), &candidate.implementation.label, self.quiet);
            let verdicts = candidate.run_cases(&cases, &self.workers, progress)?;
            // Ignore errors in saving the list of failed cases. The cache folder may be read-only,
            // and only `--failed` needs the list.
            let _ = self.history(candidate).and_then(|history| history.add(candidate, &verdicts));
            let options = options_to_reproduce(candidate, &self.selection.origin.cases);
            let profile =
                paired(&self.profiles, index).map(|name| name.as_os_str().as_bytes().to_vec());
            columns.push(Column { candidate, verdicts, options, profile });
        }
        let mut verdicts = columns.iter().flat_map(|column| &column.verdicts);
        let unmet_need = verdicts.clone().find_map(|verdict| verdict.unmet_need);
        let cause = unmet_need
            .map_or("applies to the edition and levels asked for".to_owned(), |reason| {
                format!("can be run here: {reason}")
            });
        ensure!(
            self.selection.shard.is_some()
                || cases.is_empty()
                || verdicts.clone().any(|verdict| verdict.status != Status::Skip),
            "none of these cases {cause}"
        );
        let conclusion =
            Conclusion::difference_if(verdicts.any(|verdict| verdict.status.fails_the_run()));
        let changes = profile_file.map(|file| file.write(&columns[0], &all_cases));
        let report = Report { columns };
        let text = match self.format {
            ReportFormat::Text => terminal::render(&report, self.quiet)?,
            ReportFormat::Json => json::render(&report),
            ReportFormat::Junit => junit::render(&report)?,
            ReportFormat::Tap => tap::render(&report)?,
            ReportFormat::Html => html::render(&report)?,
        };
        anstream::stdout().write_all(text.as_bytes()).context("cannot write to standard output")?;
        if let Some(changes) = changes {
            progress::say(&changes?);
        }
        Ok(conclusion)
    }

    /// Returns the file for `--write-profile` or `--update-profile`, after checking that the option
    /// is usable.
    fn profile_to_write(&self, candidates: &[Candidate]) -> Result<Option<ProfileFile<'_>>> {
        let file = match (&self.write_profile, self.profiles.first()) {
            (Some(file), _) => ProfileFile::to_create(file)?,
            (None, Some(file)) if self.update_profile => ProfileFile::existing(file)?,
            _ => return Ok(None),
        };
        let [Candidate { profile, .. }] = candidates else {
            bail!("a profile is written for one implementation");
        };
        // Without `--impl`, the reference is tested, and it passes every case. Updating another
        // program's profile from that run would wrongly remove all of its expected failures.
        let describes_another_program = !profile.deviations.is_empty() && profile.name != REFERENCE;
        ensure!(
            !(self.update_profile && self.implementations.is_empty() && describes_another_program),
            "--update-profile needs --impl: name the program that the profile describes"
        );
        Ok(Some(file))
    }

    fn history(&self, candidate: &Candidate) -> Result<FailureList> {
        FailureList::of(&candidate.implementation, &self.selection.origin.cases)
    }

    /// Returns the ids of the cases that failed last time on any of the implementations. Every
    /// implementation then runs all of these cases, because each column of a report must have the
    /// same cases.
    fn last_failures(&self, candidates: &[Candidate]) -> Result<BTreeSet<String>> {
        let mut ids = BTreeSet::new();
        for candidate in candidates {
            let failed = self.history(candidate).and_then(|history| history.failed());
            let label = &candidate.implementation.label;
            ids.extend(failed.with_context(|| format!("cannot tell what {label} failed"))?);
        }
        Ok(ids)
    }

    /// Returns the implementations to test. If there are several, `--wrapper` does not apply to the
    /// reference.
    fn implementations(&self) -> Result<Vec<Implementation>> {
        let only_reference = [PathBuf::from(REFERENCE)];
        let given = if self.implementations.is_empty() {
            &only_reference[..]
        } else {
            &self.implementations
        };
        let named = |path: &PathBuf| {
            let is_wrapped = given.len() == 1 || *path != only_reference[0];
            let wrapper = if is_wrapped { self.wrapper.as_deref() } else { None };
            Implementation::wrapped(Some(path), wrapper)
        };
        given.iter().map(named).collect()
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        let implementations = self.implementations()?;
        let profiles: Vec<Profile> =
            self.profiles.iter().map(|name| Profile::named(name)).collect::<Result<_>>()?;
        ensure!(
            profiles.len() <= 1 || profiles.len() == implementations.len(),
            "give --profile once, or once for each --impl"
        );
        let mut candidates = Vec::new();
        for (index, implementation) in implementations.into_iter().enumerate() {
            let profile = paired(&profiles, index).cloned().unwrap_or_default();
            let mut candidate = Candidate::new(implementation, profile, self.workers.timeout);
            candidate.editions = self.scope.editions(candidate.editions);
            candidate.choose_levels(self.scope.levels(*candidate.levels.wanted.end()).wanted);
            candidate.wording |= self.wording;
            candidate.retry.repeats = self.repeat.get();
            candidate.retry.is_pinning = self.update_profile || self.write_profile.is_some();
            candidates.push(candidate);
        }
        Ok(candidates)
    }
}

/// Returns the profile for the implementation at `index`. If only one profile was given, it applies
/// to all implementations.
fn paired<T>(profiles: &[T], index: usize) -> Option<&T> {
    profiles.get(index).or(profiles.first())
}

/// Warns about ids in the profile that match no case. They are not an error, so that a profile still
/// works after a case has been renamed.
fn warn_of_unknown_ids(profile: &Profile, cases: &[Case]) {
    for pattern in profile.deviations.iter().flat_map(|deviation| &deviation.cases) {
        if !cases.iter().any(|case| pattern.matches(&case.id)) {
            progress::warn(&format!("the profile lists '{}', which matches no case", pattern.0));
        }
    }
}
