//! Loads cases from the built-in suite or from folders, and selects those that the command line
//! asks for.

use std::borrow::Cow;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use include_dir::{Dir, DirEntry, include_dir};
use walkdir::WalkDir;
use wildmatch::WildMatch;

use super::case::{self, Case};
use super::profile::{Deviation, Profile};
use super::spec;
use crate::support::scope::Tier;
use crate::support::text;

static EMBEDDED: Dir = include_dir!("$CARGO_MANIFEST_DIR/cases");

#[derive(Args, Debug)]
pub struct CaseSources {
    /// Use the cases in this folder or file instead of the built-in ones; may be repeated. The value
    /// `built-in` adds the built-in cases
    #[arg(long, value_name = "DIR")]
    pub cases: Vec<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Selection {
    /// Select the cases that match FILTER. It can be an id, part of an id, a pattern with `*`, or the
    /// name of a clause or a deviation
    #[arg(value_name = "FILTER")]
    pub filters: Vec<String>,
    /// Leave out the cases that this filter matches; may be repeated
    #[arg(long = "exclude", value_name = "FILTER")]
    pub exclusions: Vec<String>,
    /// Select only the cases of this tier; may be repeated [default: all]
    #[arg(long = "tier", value_name = "TIER", value_delimiter = ',')]
    pub tiers: Vec<Tier>,
    /// Split the cases into N equal parts and select only part I, counted from 1
    #[arg(long, value_name = "I/N", value_parser = parse_shard)]
    pub shard: Option<(usize, usize)>,
    #[command(flatten)]
    pub origin: CaseSources,
}

/// A case file that has been read but not yet parsed.
pub struct CaseFile {
    pub id: String,
    origin: String,
    source: Cow<'static, [u8]>,
}

impl CaseFile {
    fn new(relative: &Path, origin: &Path, source: Cow<'static, [u8]>) -> CaseFile {
        CaseFile { id: text::path(relative.with_extension("")), origin: text::path(origin), source }
    }

    fn read(relative: &Path, file: &Path) -> Result<CaseFile> {
        let source = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        Ok(CaseFile::new(relative, file, source.into()))
    }

    pub fn parse(&self) -> Result<Case> {
        Case::parse(&self.id, &self.origin, &self.source)
    }
}

impl CaseSources {
    /// Reads and parses all cases, and returns them sorted by id.
    pub fn load(&self) -> Result<Vec<Case>> {
        self.files()?.iter().map(CaseFile::parse).collect()
    }

    /// Reads all case files, and returns them sorted by id. Two different cases with one id are an
    /// error.
    pub fn files(&self) -> Result<Vec<CaseFile>> {
        let mut files = if self.has_built_in() { files_in(None)? } else { Vec::new() };
        for path in self.cases.iter().filter(|path| !names_built_in(path)) {
            files.extend(files_in(Some(path))?);
        }
        files.sort_by(|one, other| one.id.cmp(&other.id));
        // Two copies of a case count as the same even if their line endings differ.
        let lines =
            |file: &CaseFile| text::clean_lines(&file.source).ok().map(|lines| lines.join(&b'\n'));
        files.dedup_by(|one, other| one.id == other.id && lines(one) == lines(other));
        if let Some([one, other]) = files.windows(2).find(|pair| pair[0].id == pair[1].id) {
            bail!("{} and {} have the same id, '{}': rename one", one.origin, other.origin, one.id);
        }
        Ok(files)
    }

    pub fn has_built_in(&self) -> bool {
        self.cases.is_empty() || self.cases.iter().any(|path| names_built_in(path))
    }

    pub fn find(&self, id: &str) -> Result<Case> {
        let mut cases = self.load()?;
        if let Some(index) = cases.iter().position(|case| case.id == id) {
            return Ok(cases.swap_remove(index));
        }
        let ids: Vec<&str> = cases.iter().map(|case| case.id.as_str()).collect();
        match similar::get_close_matches(id, &ids, 1, 0.6).first() {
            Some(nearest) => bail!("no case has the id '{id}'; the nearest is '{nearest}'"),
            None => bail!("no case has the id '{id}'; 'mamtest list' shows them all"),
        }
    }
}

fn names_built_in(path: &Path) -> bool {
    ["built-in", "builtin"].iter().any(|name| path.as_os_str() == *name) && !path.exists()
}

impl Selection {
    /// Returns the selected cases. A filter that matches no case is an error.
    pub fn apply<'a>(&self, cases: &'a [Case], profiles: &[&Profile]) -> Result<Vec<&'a Case>> {
        let mut wanted = vec![self.filters.is_empty(); cases.len()];
        for (filters, is_wanted) in [(&self.filters, true), (&self.exclusions, false)] {
            for filter in filters {
                let matching = matching(filter, cases, profiles)?;
                ensure!(!matching.is_empty(), "no case matches '{filter}'");
                for index in matching {
                    wanted[index] = is_wanted;
                }
            }
        }
        ensure!(wanted.contains(&true), "--exclude leaves no case");
        let in_tier = |case: &Case| self.tiers.is_empty() || self.tiers.contains(&case.tier);
        let chosen = cases.iter().zip(wanted).filter(|(case, wanted)| *wanted && in_tier(case));
        let chosen: Vec<&Case> = chosen.map(|(case, _)| case).collect();
        ensure!(!chosen.is_empty(), "none of these cases is in the tier asked for");
        let (part, parts) = self.shard.unwrap_or((1, 1));
        Ok(chosen.into_iter().skip(part - 1).step_by(parts).collect())
    }
}

/// Returns the indices of the cases that `filter` matches.
///
/// A complete id selects only that case, even if it is also part of other ids. The name of a deviation
/// in `profiles` selects only that deviation's cases. Any other filter is matched against ids and
/// clauses, and against the deviations of the built-in profiles.
fn matching(filter: &str, cases: &[Case], profiles: &[&Profile]) -> Result<Vec<usize>> {
    if let Some(index) = cases.iter().position(|case| case.id == filter) {
        return Ok(vec![index]);
    }
    let named_in = |profile: &Profile| -> Vec<Deviation> {
        profile.deviations.iter().filter(|known| known.name == filter).cloned().collect()
    };
    let mut deviations: Vec<Deviation> =
        profiles.iter().flat_map(|profile| named_in(profile)).collect();
    // The filter may be the name of both a deviation and a clause of the specification, because
    // `--update-profile` names new deviations after clauses. It must then select all cases of the
    // clause too.
    let is_deviation_only = !deviations.is_empty() && spec::clause(filter).is_none();
    if deviations.is_empty() && !filter.contains(['/', '.', '*']) {
        deviations
            .extend(Profile::all_built_in()?.iter().flat_map(|(_, profile)| named_in(profile)));
    }
    let pattern = WildMatch::new(filter);
    let matches = |case: &Case| {
        let by_text = case.id.contains(filter)
            || case.clauses.iter().any(|clause| clause == filter)
            || pattern.matches(&case.id);
        by_text && !is_deviation_only || deviations.iter().any(|known| known.covers(&case.id))
    };
    Ok((0..cases.len()).filter(|&index| matches(&cases[index])).collect())
}

fn parse_shard(text: &str) -> Result<(usize, usize)> {
    let numbers =
        text.split_once('/').and_then(|(part, parts)| part.parse().ok().zip(parts.parse().ok()));
    numbers
        .filter(|&(part, parts)| (1..=parts).contains(&part))
        .context("write I/N, with I from 1 to N")
}

/// Loads the cases under `full_path`, or the built-in cases for `None`, and returns them sorted by id.
pub fn load(full_path: Option<&Path>) -> Result<Vec<Case>> {
    files_in(full_path)?.iter().map(CaseFile::parse).collect()
}

pub fn load_file(file: &Path) -> Result<Case> {
    read_alone(file)?.parse()
}

fn read_alone(file: &Path) -> Result<CaseFile> {
    CaseFile::read(Path::new(file.file_name().unwrap_or_default()), file)
}

fn files_in(full_path: Option<&Path>) -> Result<Vec<CaseFile>> {
    let mut files = Vec::new();
    match full_path {
        None => add_embedded(&EMBEDDED, &mut files),
        Some(file) if file.is_file() => files.push(read_alone(file)?),
        Some(folder) => add_folder(folder, &mut files)?,
    }
    files.sort_by(|one, other| one.id.cmp(&other.id));
    Ok(files)
}

fn add_embedded(folder: &'static Dir, files: &mut Vec<CaseFile>) {
    for entry in folder.entries() {
        match entry {
            DirEntry::Dir(inner) => add_embedded(inner, files),
            DirEntry::File(file) if is_case(file.path()) => {
                let origin = Path::new("cases").join(file.path());
                files.push(CaseFile::new(file.path(), &origin, file.contents().into()));
            }
            DirEntry::File(_) => {}
        }
    }
}

fn add_folder(folder: &Path, files: &mut Vec<CaseFile>) -> Result<()> {
    fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_hidden =
        |path: &Path| path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
    let entries = WalkDir::new(folder).min_depth(1).follow_links(true).into_iter();
    for entry in entries.filter_entry(|entry| !is_hidden(entry.path())) {
        // An Emacs lock file is a hidden, dangling symbolic link. Reading it fails before
        // `filter_entry` can skip it as hidden, so ignore that error here.
        if entry.as_ref().is_err_and(|error| error.path().is_some_and(is_hidden)) {
            continue;
        }
        let entry = entry?;
        if entry.file_type().is_file() && is_case(entry.path()) {
            files.push(CaseFile::read(entry.path().strip_prefix(folder)?, entry.path())?);
        }
    }
    ensure!(!files.is_empty(), "{} holds no *.{} file", folder.display(), case::EXTENSION);
    Ok(())
}

fn is_case(file: &Path) -> bool {
    file.extension().is_some_and(|extension| extension == case::EXTENSION)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_level_inherits_every_case_of_the_highest_but_those_that_take_it_to_be_unknown() {
        for case in load(None).unwrap().iter().filter(|case| case.levels.contains(&5)) {
            let is_inherited = case.levels_up_to(6).contains(&6);
            assert_eq!(is_inherited, case.unknown_level != Some(6), "{}", case.id);
        }
    }

    #[test]
    fn the_table_of_extreme_values_names_only_cases_that_exist() {
        let cases = load(None).unwrap();
        let quoted = include_str!("../../../docs/extremes.md").split('`').skip(1).step_by(2);
        let ids: Vec<&str> =
            quoted.filter(|word| word.contains('/') && word.contains('-')).collect();
        assert!(ids.len() > 100);
        for id in ids {
            assert!(cases.iter().any(|case| case.id == id), "{id}");
        }
    }

    /// This test finds only the long paths that a case contains literally. `tests/cli/portability.rs`
    /// finds the long paths that a case's shell code constructs.
    #[test]
    fn a_case_that_spells_out_a_long_path_declares_that_need() {
        let context = case::template::Context { level: 0, root: b"/root", search_path: b"/bin" };
        let is_long_path = |word: &[u8]| word.len() > 950 && word.contains(&b'/');
        let mut declared = 0;
        let mut undeclared = Vec::new();
        for case in load(None).unwrap() {
            let runs = case.steps.iter().filter_map(|step| match &step.kind {
                case::StepKind::Run(run) => match &run.program {
                    case::Program::Implementation(text) | case::Program::Shell(text) => Some(text),
                },
                case::StepKind::SetVariable { value, .. } => Some(value),
                _ => None,
            });
            let mut texts = runs.chain(case.files.iter().map(|file| &file.content));
            let has_long_path = texts.any(|text| {
                let text = text.render(context);
                text.split(|byte| b" \t\n:;=".contains(byte)).any(is_long_path)
            });
            if has_long_path && case.needs.iter().any(|need| need.name == "long-paths") {
                declared += 1;
            } else if has_long_path {
                undeclared.push(case.id);
            }
        }
        assert!(declared > 0 && undeclared.is_empty(), "{undeclared:?}");
    }

    #[test]
    fn every_file_under_cases_is_a_built_in_case() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("cases");
        let entries = WalkDir::new(&folder).into_iter().map(Result::unwrap);
        let mut on_disk: Vec<_> = entries
            .filter(|entry| !entry.file_type().is_dir())
            .map(|entry| entry.path().strip_prefix(&folder).unwrap().to_str().unwrap().to_owned())
            .collect();
        let mut built_in: Vec<_> =
            load(None).unwrap().iter().map(|case| format!("{}.case", case.id)).collect();
        on_disk.sort();
        built_in.sort();
        assert_eq!(on_disk, built_in);
        assert!(on_disk.iter().all(|name| !name.contains("/.")), "cargo test skips hidden files");
    }
}
