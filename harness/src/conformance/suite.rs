//! Where cases come from, and which of them are wanted.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use include_dir::{Dir, DirEntry, include_dir};
use walkdir::WalkDir;
use wildmatch::WildMatch;

use super::case::{self, Case};
use crate::support::scope::Tier;
use crate::support::text;

static EMBEDDED: Dir = include_dir!("$CARGO_MANIFEST_DIR/cases");

#[derive(Args, Debug)]
pub struct Origin {
    /// Take the cases from this folder or file instead of the built-in ones
    #[arg(long, value_name = "DIR")]
    pub cases: Option<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Selection {
    /// A case's id, a part of ids, a pattern with `*`, or a clause's name
    #[arg(value_name = "FILTER")]
    pub filters: Vec<String>,
    /// Only this tier; may be repeated [default: all]
    #[arg(long = "tier", value_name = "TIER", value_delimiter = ',')]
    pub tiers: Vec<Tier>,
    /// Only the Ith of N equal parts, counted from 1
    #[arg(long, value_name = "I/N", value_parser = parse_shard)]
    pub shard: Option<(usize, usize)>,
    #[command(flatten)]
    pub origin: Origin,
}

impl Origin {
    pub fn find(&self, id: &str) -> Result<Case> {
        let mut cases = load(self.cases.as_deref())?;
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

impl Selection {
    /// The wanted ones among `cases`. A filter that matches nothing is a mistake.
    pub fn apply<'a>(&self, cases: &'a [Case]) -> Result<Vec<&'a Case>> {
        let mut wanted = vec![self.filters.is_empty(); cases.len()];
        for filter in &self.filters {
            let matching = matching(filter, cases);
            ensure!(!matching.is_empty(), "no case matches '{filter}'");
            matching.into_iter().for_each(|index| wanted[index] = true);
        }
        let in_tier = |case: &Case| self.tiers.is_empty() || self.tiers.contains(&case.tier);
        let chosen = cases.iter().zip(wanted).filter(|(case, wanted)| *wanted && in_tier(case));
        let chosen: Vec<&Case> = chosen.map(|(case, _)| case).collect();
        ensure!(!chosen.is_empty(), "none of these cases is in the tier asked for");
        let (part, parts) = self.shard.unwrap_or((1, 1));
        Ok(chosen.into_iter().skip(part - 1).step_by(parts).collect())
    }
}

/// A whole id means that case alone, even if it is a part of other ids.
fn matching(filter: &str, cases: &[Case]) -> Vec<usize> {
    if let Some(index) = cases.iter().position(|case| case.id == filter) {
        return vec![index];
    }
    let pattern = WildMatch::new(filter);
    let matches = |case: &Case| {
        case.id.contains(filter)
            || case.clauses.iter().any(|clause| clause == filter)
            || pattern.matches(&case.id)
    };
    (0..cases.len()).filter(|&index| matches(&cases[index])).collect()
}

fn parse_shard(text: &str) -> Result<(usize, usize)> {
    let numbers =
        text.split_once('/').and_then(|(part, parts)| part.parse().ok().zip(parts.parse().ok()));
    numbers
        .filter(|&(part, parts)| (1..=parts).contains(&part))
        .context("write I/N, with I from 1 to N")
}

/// All cases under `place`, or all built-in ones, in the order of their ids.
pub fn load(place: Option<&Path>) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    match place {
        None => load_embedded(&EMBEDDED, &mut cases)?,
        Some(file) if file.is_file() => cases.push(load_file(file)?),
        Some(folder) => load_folder(folder, &mut cases)?,
    }
    cases.sort_by(|one, other| one.id.cmp(&other.id));
    Ok(cases)
}

pub fn load_file(file: &Path) -> Result<Case> {
    read(Path::new(file.file_name().unwrap_or_default()), file)
}

fn load_embedded(folder: &Dir, cases: &mut Vec<Case>) -> Result<()> {
    for entry in folder.entries() {
        match entry {
            DirEntry::Dir(inner) => load_embedded(inner, cases)?,
            DirEntry::File(file) if is_case(file.path()) => {
                let origin = Path::new("cases").join(file.path());
                cases.push(parse(file.path(), &origin, file.contents())?);
            }
            DirEntry::File(_) => {}
        }
    }
    Ok(())
}

fn load_folder(folder: &Path, cases: &mut Vec<Case>) -> Result<()> {
    fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_hidden = |entry: &walkdir::DirEntry| entry.file_name().as_bytes().starts_with(b".");
    let entries = WalkDir::new(folder).min_depth(1).follow_links(true).into_iter();
    for entry in entries.filter_entry(|entry| !is_hidden(entry)) {
        let entry = entry?;
        if entry.file_type().is_file() && is_case(entry.path()) {
            cases.push(read(entry.path().strip_prefix(folder)?, entry.path())?);
        }
    }
    ensure!(!cases.is_empty(), "{} holds no *.{} file", folder.display(), case::EXTENSION);
    Ok(())
}

fn is_case(file: &Path) -> bool {
    file.extension().is_some_and(|extension| extension == case::EXTENSION)
}

fn read(relative: &Path, file: &Path) -> Result<Case> {
    let source = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    parse(relative, file, &source)
}

fn parse(relative: &Path, file: &Path, source: &[u8]) -> Result<Case> {
    Case::parse(&text::path(relative.with_extension("")), &text::path(file), source)
}

#[cfg(test)]
mod tests {
    use super::*;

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
