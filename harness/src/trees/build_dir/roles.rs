//! Tells sources from targets by the text of a tree's Mamfiles, without running them.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::outline::{self, Names, Outline};
use crate::trees::copy::source::{FileKind, Source};
use crate::trees::copy::{Listing, git};

pub struct Roles<'a> {
    copy: &'a Path,
    mamfiles: BTreeSet<&'a Path>,
    /// Of rules with an action.
    targets: Names,
    /// Those such as `%{PROGRAM}`, which match any file.
    vague_targets: Names,
    sources: Names,
    optional: Names,
}

/// Reads no more than the start of a file that is not MAM.
pub fn outline_of(file: &Path) -> Option<Outline> {
    if !file.is_file() {
        return None;
    }
    let mut reader = File::open(file).ok()?;
    let mut content = Vec::new();
    reader.by_ref().take(256).read_to_end(&mut content).ok()?;
    if !outline::looks_like_mam(&content) && !file.ends_with("Mamfile") {
        return None;
    }
    reader.read_to_end(&mut content).ok()?;
    Outline::of(file, &content)
}

pub fn outline_of_source(source: &Source) -> Option<Outline> {
    let original = source.original.as_ref().filter(|_| matches!(source.kind, FileKind::File))?;
    outline_of(&original.path)
}

impl<'a> Roles<'a> {
    pub fn of(listing: &'a Listing) -> Roles<'a> {
        let files = listing.sources.iter().filter(|(name, _)| !git::is_in_repository(name));
        let outlines: Vec<(&PathBuf, Outline)> =
            files.filter_map(|(name, source)| Some((name, outline_of_source(source)?))).collect();
        let names = |is_wanted: &dyn Fn(&Outline, &outline::OutlineRule) -> bool| -> Names {
            let all =
                outlines.iter().flat_map(|(_, one)| one.rules.iter().map(move |rule| (one, rule)));
            all.filter(|(one, rule)| is_wanted(one, rule))
                .map(|(_, rule)| rule.name.as_str())
                .collect()
        };
        Roles {
            copy: &listing.copy,
            targets: names(&|_, rule| rule.has_action && outline::is_definite(&rule.name)),
            vague_targets: names(&|_, rule| rule.has_action && !outline::is_definite(&rule.name)),
            sources: names(&|_, rule| {
                !rule.has_action && !rule.is_virtual && outline::is_definite(&rule.name)
            }),
            optional: names(&|one, rule| !rule.has_action && one.is_optional(rule)),
            mamfiles: outlines.iter().map(|(name, _)| name.as_path()).collect(),
        }
    }

    pub fn is_target(&self, name: &Path) -> bool {
        self.targets.has(&self.copy.join(name))
    }

    pub fn is_source(&self, name: &Path) -> bool {
        !self.is_target(name)
            && (self.mamfiles.contains(name) || self.sources.has(&self.copy.join(name)))
    }

    pub fn may_be_target(&self, name: &Path) -> bool {
        self.is_target(name)
            || !self.is_source(name) && self.vague_targets.has(&self.copy.join(name))
    }

    pub fn is_optional(&self, name: &Path) -> bool {
        self.optional.has(&self.copy.join(name))
    }
}
