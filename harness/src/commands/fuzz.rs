//! `mamtest fuzz` compares two implementations on generated builds, and saves each difference as a
//! case. In this module, the *subject* is the implementation under test. The *model* is what it is
//! compared with: the reference, or the executable given to `--baseline`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;

use super::output::{Conclusion, PlainFormat, print};
use crate::conformance::profile::Profile;
use crate::conformance::terms::Levels;
use crate::conformance::{case, suite};
use crate::fuzz::{self, Campaign, Results, SeedCase, Terms, TrialRunner};
use crate::support::implementation::Implementation;
use crate::support::saving::{self, FileKind};
use crate::support::scope::{Edition, HIGHEST_LEVEL};
use crate::support::workers::Workers;
use crate::support::{progress, text};

#[derive(Args, Debug)]
pub struct FuzzArgs {
    /// The executable to compare with the reference. Without this option, the reference's parallel
    /// builds are compared with its serial builds
    #[arg(long = "impl", value_name = "EXE")]
    implementation: Option<PathBuf>,
    /// Compare with this executable instead of the reference, such as a build of your last commit
    #[arg(long, value_name = "EXE", requires = "implementation")]
    baseline: Option<PathBuf>,
    /// A command that starts the implementation, such as 'valgrind -q' or an emulator
    #[arg(long, value_name = "COMMAND")]
    wrapper: Option<String>,
    /// Test -j: compare the implementation's parallel builds with serial builds
    #[arg(long)]
    parallel: bool,
    /// A profile, as a file or a built-in name. The fuzzer avoids or tolerates the deviations that the
    /// profile lists
    #[arg(long)]
    profile: Option<PathBuf>,
    /// The edition to generate builds for [default: the profile's, or 2024-12]
    #[arg(long)]
    edition: Option<Edition>,
    /// The random seed. The same seed gives the same builds
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// How many builds to generate
    #[arg(long, value_name = "N", default_value = "500")]
    count: std::num::NonZero<usize>,
    /// The folder in which each difference is saved as a case. It is created only if there is a
    /// difference
    #[arg(long, value_name = "DIR", default_value = "findings")]
    out: PathBuf,
    /// Shrink at most N differences to a small case, and only count the rest. Differences that match a
    /// known deviation do not count towards N
    #[arg(long, value_name = "N", default_value = "10")]
    max_shrinks: usize,
    /// Print no progress and no tables
    #[arg(long, short)]
    quiet: bool,
    /// The format of the report
    #[arg(long, default_value = "text")]
    format: PlainFormat,
    #[command(flatten)]
    workers: Workers,
}

impl FuzzArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let mut subject =
            Implementation::wrapped(self.implementation.as_deref(), self.wrapper.as_deref())?;
        let mut model = Implementation::named(self.baseline.as_deref())?;
        let profile =
            self.profile.as_deref().map_or_else(|| Ok(Profile::default()), Profile::named)?;
        subject.environment = profile.environment.clone();
        model.environment = profile.environment.clone();
        let edition = self.edition.or(profile.edition).unwrap_or_default();
        let mut highest_level = profile.highest_level().min(edition.highest_level());
        // The reference has no level above `HIGHEST_LEVEL`, but a baseline may implement a newer one.
        if !model.is_reference() && highest_level == HIGHEST_LEVEL {
            highest_level = Levels::claim(profile.max_level);
        }
        let is_parallel = self.parallel || self.implementation.is_none();
        ensure!(
            !is_parallel || highest_level >= HIGHEST_LEVEL,
            "-j needs level {HIGHEST_LEVEL}, which this edition or profile lacks"
        );
        ensure!(self.out.is_dir() || !self.out.exists(), "{} is not a folder", self.out.display());
        let known = self.deviations_to_avoid(&profile, &model);
        // The fuzzer generates builds from scratch, and also makes *mutants* by changing built-in
        // cases. Only the generator can steer around a known deviation. So mutants are used only if
        // there is no deviation to avoid.
        let has_mutants = !is_parallel && known.is_empty();
        let cases = if has_mutants { suite::load(None)? } else { Vec::new() };
        let campaign = Campaign {
            runner: TrialRunner {
                seed_cases: SeedCase::all_among(&cases, edition, highest_level),
                subject: &subject,
                model: &model,
                is_parallel,
                judges_actions: profile.trace_headers,
                time_limit: self.workers.timeout,
            },
            terms: Terms { edition, highest_level, known },
            seed: self.seed,
            count: self.count.get(),
            max_shrinks: self.max_shrinks,
            is_quiet: self.quiet,
        };
        let started = Instant::now();
        let mut files = Vec::new();
        let results = campaign.run(&self.workers, &mut |finding| {
            files.push(self.save(finding)?);
            Ok(())
        })?;
        let is_judged_enough =
            results.tried == self.count.get() && 2 * results.unjudged <= results.tried;
        ensure!(
            results.differing > 0 || is_judged_enough,
            "{} crashed, hung or varied in {} of {} builds, so there is too little to compare with",
            model.label,
            results.unjudged,
            results.tried
        );
        let seconds = started.elapsed().as_secs_f64();
        let tried = results.tried;
        let rate = tried as f64 / seconds;
        if !self.quiet {
            progress::say(&format!("{tried} builds in {seconds:.1} s, {rate:.0} a second"));
        }
        let report = match self.format {
            PlainFormat::Text => self.describe(&results, &files)?,
            PlainFormat::Json => self.as_json(&results, &files),
        };
        print(report.as_bytes())?;
        Ok(Conclusion::difference_if(results.differing > 0))
    }

    fn deviations_to_avoid(&self, profile: &Profile, model: &Implementation) -> BTreeSet<String> {
        let listed = profile.deviations.iter().map(|known| known.name.clone());
        if model.is_reference() || self.parallel && self.profile.is_some() {
            listed.collect()
        } else if self.parallel {
            fuzz::DEVIATIONS_UNDER_JOBS.map(str::to_owned).into()
        } else {
            // The baseline is expected to have the same deviations as the implementation, so they
            // cause no differences.
            BTreeSet::new()
        }
    }

    /// Saves `finding` as a case file, and returns the file's name. A file that holds a different
    /// finding is never overwritten.
    fn save(&self, finding: &fuzz::Counterexample) -> Result<String> {
        let likeness = finding
            .resembles
            .map(|name| format!(", as in the original's '{name}'"))
            .unwrap_or_default();
        let seed = self.seed;
        let build = finding.build;
        let aspect = finding.aspect.name();
        let comment =
            format!("# Seed {seed}, build {build}: a difference in {aspect}{likeness}.\n");
        let report = finding.report.as_ref().map(|report| format!("# {}\n", report.kind));
        let content =
            [comment.as_bytes(), report.unwrap_or_default().as_bytes(), &finding.case].concat();
        let mut stem = format!("{}-{seed}-{build}", finding.resembles.unwrap_or("finding"));
        let path_of = |stem: &str| self.out.join(stem).with_extension(case::EXTENSION);
        while fs::read(path_of(&stem)).is_ok_and(|other| other != content) {
            stem += "-new";
        }
        let file = path_of(&stem);
        fs::create_dir_all(&self.out)
            .with_context(|| format!("cannot write {}", file.display()))?;
        saving::save(&file, &content, FileKind::ANY)?;
        Ok(text::path(&file))
    }

    fn describe(&self, results: &Results, files: &[String]) -> Result<String> {
        let mut out = String::new();
        for (finding, file) in results.findings.iter().zip(files) {
            let aspect = finding.aspect.name();
            let builds = finding.builds;
            writeln!(out, "{file}: a difference in {aspect}, seen in {builds} of the builds")?;
            writeln!(out, "{}", text::indented(&text::excerpt(&finding.case), "    "))?;
            if let Some(report) = &finding.report {
                writeln!(
                    out,
                    "  The sanitizer's report:\n{}",
                    text::indented(&report.text, "    ")
                )?;
            }
        }
        if !self.quiet {
            out += &table("Builds with each feature", &results.features);
            out += &table("Builds steered around a known deviation", &results.avoided);
            out += &table("Builds in which a known deviation was recognised", &results.recognised);
        }
        if results.unshrunk > 0 {
            let count = results.unshrunk;
            writeln!(out, "{count} more differing builds were not shrunk; see --max-shrinks.")?;
        }
        if results.unjudged > 0 {
            let builds = text::counted(results.unjudged, "build");
            writeln!(
                out,
                "Not judged to the end: {builds}, in which the baseline crashed, hung or varied."
            )?;
        }
        if results.tried < self.count.get() {
            let is_enough = results.differing >= self.workers.max_failures();
            let cause = if is_enough { "as --fail-fast asks" } else { "after repeated time-outs" };
            writeln!(out, "Stopped early, {cause}.")?;
        }
        if !files.is_empty() {
            let implementation = self.implementation.iter().map(|path| ("--impl", path));
            let words = [("--cases", &self.out)].into_iter().chain(implementation);
            let words = words.flat_map(|(option, path)| {
                [option.as_bytes(), path.as_os_str().as_encoded_bytes()]
            });
            let wrapper = self.wrapper.iter().flat_map(|line| [b"--wrapper", line.as_bytes()]);
            let options = text::command_line(words.chain(wrapper));
            writeln!(out, "To see each difference: mamtest run --edition all {options}")?;
        }
        let tried = text::counted(results.tried, "build");
        writeln!(out, "Seed {}: {tried}, {} differed", self.seed, results.differing)?;
        Ok(out)
    }

    fn as_json(&self, results: &Results, files: &[String]) -> String {
        let findings = results.findings.iter().zip(files).map(|(finding, file)| {
            json!({
                "file": file,
                "aspect": finding.aspect.name(),
                "resembles": finding.resembles,
                "builds": finding.builds,
                "sanitizer": finding.report,
            })
        });
        let report = json!({
            "seed": self.seed,
            "builds": results.tried,
            "differing": results.differing,
            "unshrunk": results.unshrunk,
            "unjudged": results.unjudged,
            "findings": findings.collect::<Vec<serde_json::Value>>(),
            "features": results.features,
            "avoided": results.avoided,
            "recognised": results.recognised,
        });
        format!("{report:#}\n")
    }
}

fn table<K: Display>(title: &str, counts: &BTreeMap<K, usize>) -> String {
    let cells: Vec<String> =
        counts.iter().map(|(name, count)| format!("{count:>7} {:24}", name.to_string())).collect();
    let rows: String =
        cells.chunks(3).map(|row| row.concat().trim_end().to_owned() + "\n").collect();
    if rows.is_empty() { rows } else { format!("{title}:\n{rows}\n") }
}
