//! `mamtest run`

use std::collections::BTreeSet;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedI64ValueParser;
use clap::{Args, ValueEnum, value_parser};

use super::output::{Finding, check_folder_of};
use crate::conformance::case::Case;
use crate::conformance::history::History;
use crate::conformance::profile::Profile;
use crate::conformance::report::{Column, Report, html, json, junit, tap, terminal};
use crate::conformance::suite::{self, Selection};
use crate::conformance::verdict::{Candidate, Editions, Liveness, Status};
use crate::support::implementation::Implementation;
use crate::support::progress::{self, Progress};
use crate::support::scope::{self, HIGHEST_LEVEL, Level};
use crate::support::workers::Workers;

#[derive(Args, Debug)]
pub struct Run {
    /// An executable to test, or `reference`; may be repeated [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementations: Vec<PathBuf>,
    /// Known deviations: a file, a built-in name or `none`; once for all, or once for each --impl
    #[arg(long = "profile", value_name = "PROFILE")]
    profiles: Vec<PathBuf>,
    /// 2024-07, 2024-12, 2026-03 or all [default: the profile's, or 2024-12; the reference runs every case]
    #[arg(long, value_parser = parse_editions)]
    edition: Option<Editions>,
    /// Skip the strict levels above N [default: the profile's, or 5]
    #[arg(long, value_name = "N", value_parser = level_parser())]
    max_level: Option<Level>,
    /// Run at this strict level alone
    #[arg(long, value_name = "N", conflicts_with = "max_level", value_parser = level_parser())]
    level: Option<Level>,
    /// Judge the text of diagnostics too, as is always done for the reference
    #[arg(long)]
    wording: bool,
    #[command(flatten)]
    selection: Selection,
    /// Play only the cases that failed when this implementation last played them
    #[arg(long, conflicts_with = "write_profile")]
    failed: bool,
    /// Show no progress, and only one line for each failure
    #[arg(long, short)]
    quiet: bool,
    /// The kind of report to print
    #[arg(long, default_value = "text")]
    format: Format,
    /// Write a first profile, which excuses each failure of this run, to a new file
    #[arg(long, value_name = "FILE", conflicts_with = "fail_fast")]
    write_profile: Option<PathBuf>,
    #[command(flatten)]
    workers: Workers,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Format {
    Text,
    Json,
    Junit,
    Tap,
    Html,
}

fn level_parser() -> RangedI64ValueParser<Level> {
    value_parser!(Level).range(..=i64::from(HIGHEST_LEVEL))
}

fn parse_editions(word: &str) -> Result<Editions> {
    if word == "all" {
        Ok(Editions::All)
    } else {
        scope::parse_named("edition", word).map(Editions::Only)
    }
}

impl Run {
    pub fn execute(self) -> Result<Finding> {
        let all_cases = suite::load(self.selection.origin.cases.as_deref())?;
        let mut cases = self.selection.apply(&all_cases)?;
        let candidates = self.candidates()?;
        if self.failed {
            let failed = self.last_failures(&candidates)?;
            cases.retain(|case| failed.contains(&case.id));
            if cases.is_empty() {
                progress::say("None of these cases failed last time.");
            }
        }
        if let Some(file) = &self.write_profile {
            ensure!(candidates.len() == 1, "--write-profile takes one implementation");
            check_folder_of(file)?;
            Profile::check_new(file)?;
        }
        let mut columns = Vec::new();
        for (index, candidate) in candidates.iter().enumerate() {
            if self.selection.origin.cases.is_none() {
                warn_of_unknown_ids(&candidate.profile, &all_cases);
            }
            let progress = Progress::new(cases.len(), &candidate.implementation.label, self.quiet);
            let verdicts = candidate.try_all(&cases, &self.workers, progress)?;
            // The cache may be read-only, and a run is as good without it.
            let _ = self.history(candidate).and_then(|history| history.add(&verdicts));
            let options = self.options_to_repeat(candidate, index);
            columns.push(Column { candidate, verdicts, options });
        }
        let mut verdicts = columns.iter().flat_map(|column| &column.verdicts);
        ensure!(
            self.selection.shard.is_some()
                || cases.is_empty()
                || verdicts.clone().any(|verdict| verdict.status != Status::Skip),
            "none of these cases applies to the edition and levels asked for"
        );
        let finding =
            Finding::difference_if(verdicts.any(|verdict| verdict.status.fails_the_run()));
        if let Some(file) = &self.write_profile {
            candidates[0].first_profile(&columns[0].verdicts).save(file)?;
        }
        let report = Report { columns };
        let text = match self.format {
            Format::Text => terminal::render(&report, self.quiet)?,
            Format::Json => json::render(&report),
            Format::Junit => junit::render(&report)?,
            Format::Tap => tap::render(&report)?,
            Format::Html => html::render(&report)?,
        };
        anstream::stdout().write_all(text.as_bytes()).context("cannot write to standard output")?;
        Ok(finding)
    }

    fn history(&self, candidate: &Candidate) -> Result<History> {
        History::of(&candidate.implementation, self.selection.origin.cases.as_deref())
    }

    /// Of any of them, since all columns of a report have the same cases.
    fn last_failures(&self, candidates: &[Candidate]) -> Result<BTreeSet<String>> {
        let mut ids = BTreeSet::new();
        for candidate in candidates {
            let failed = self.history(candidate).and_then(|history| history.failed());
            let label = &candidate.implementation.label;
            ids.extend(failed.with_context(|| format!("cannot tell what {label} failed"))?);
        }
        Ok(ids)
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        let implementations = Implementation::all_named(&self.implementations)?;
        let profiles: Vec<Profile> =
            self.profiles.iter().map(|name| Profile::named(name)).collect::<Result<_>>()?;
        ensure!(
            profiles.len() <= 1 || profiles.len() == implementations.len(),
            "give --profile once, or once for each --impl"
        );
        let candidates = implementations.into_iter().enumerate().map(|(index, implementation)| {
            let profile = paired(&profiles, index).cloned().unwrap_or_default();
            let by_default = match profile.edition {
                None if implementation.is_reference() => Editions::Home,
                claimed => Editions::Only(claimed.unwrap_or_default()),
            };
            let highest = self.level.or(self.max_level).unwrap_or(profile.max_level);
            Candidate {
                editions: self.edition.unwrap_or(by_default),
                levels: (self.level.unwrap_or(0)..=highest).collect(),
                wording: self.wording || implementation.is_reference(),
                time_limit: self.workers.timeout,
                liveness: Liveness::default(),
                implementation,
                profile,
            }
        });
        Ok(candidates.collect())
    }

    /// The options that a command needs to reproduce a failure, but for the edition and level.
    fn options_to_repeat(&self, candidate: &Candidate, index: usize) -> Vec<Vec<u8>> {
        let mut words: Vec<&[u8]> = Vec::new();
        if let Some(given) = &candidate.implementation.given {
            words.extend([b"--impl", given.as_os_str().as_bytes()]);
        }
        if let Some(cases) = &self.selection.origin.cases {
            words.extend([b"--cases", cases.as_os_str().as_bytes()]);
        }
        // Nothing else in a profile changes how a run is judged.
        if let Some(profile) = paired(&self.profiles, index)
            && !candidate.profile.trace_headers
        {
            words.extend([b"--profile", profile.as_os_str().as_bytes()]);
        }
        if self.wording {
            words.push(b"--wording");
        }
        let timeout = format!("--timeout={}", self.workers.timeout.as_secs_f64());
        words.push(timeout.as_bytes());
        words.into_iter().map(<[u8]>::to_vec).collect()
    }
}

/// The profile of the implementation at `index`: its own, or the one for all.
fn paired<T>(profiles: &[T], index: usize) -> Option<&T> {
    profiles.get(index).or(profiles.first())
}

/// Not an error, so that a profile outlives the renaming of a case.
fn warn_of_unknown_ids(profile: &Profile, cases: &[Case]) {
    for pattern in profile.deviations.iter().flat_map(|deviation| &deviation.cases) {
        if !cases.iter().any(|case| pattern.matches(&case.id)) {
            progress::warn(&format!("the profile excuses '{}', which is no case", pattern.0));
        }
    }
}
