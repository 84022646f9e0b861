//! Tiers, editions and levels, which classify the clauses of the specification and the test cases. A
//! tier says why a behaviour is expected. An edition is a dated version of the language. A level is the
//! strict level that a Mamfile selects.

use std::fmt;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub type Level = u8;

pub const EDITION_VARIABLE: &str = "MAMAKE_EDITION";
/// The highest strict level in the specification.
pub const HIGHEST_LEVEL: Level = 5;
/// The highest level that a user's cases and profile may name. It is above the specification's
/// highest level, because the ksh project adds new levels now and then.
pub const HIGHEST_USER_LEVEL: Level = 99;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// Upstream's documentation for the edition requires it
    Required,
    /// The documentation is silent, but the original behaves this way
    Compatible,
    /// No work is lost, files are read however they were saved, and limits are generous
    Robust,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, ValueEnum,
)]
pub enum Edition {
    #[serde(rename = "2024-07")]
    #[value(name = "2024-07")]
    July2024,
    #[default]
    #[serde(rename = "2024-12")]
    #[value(name = "2024-12")]
    December2024,
    #[serde(rename = "2026-03")]
    #[value(name = "2026-03")]
    March2026,
}

impl Edition {
    pub fn highest_level(self) -> Level {
        if self == Edition::July2024 { 4 } else { HIGHEST_LEVEL }
    }

    /// Whether a case may run at `level` in this edition. An edition that has `HIGHEST_LEVEL` also
    /// allows every higher level, so that users can test levels that are newer than the specification.
    pub fn allows(self, level: Level) -> bool {
        level <= self.highest_level() || self.highest_level() == HIGHEST_LEVEL
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&name_of(self))
    }
}

impl fmt::Display for Edition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&name_of(self))
    }
}

pub fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Parses a tier or an edition. `kind` is the word for it in the error message.
pub fn parse_named<T: ValueEnum>(kind: &str, word: &str) -> Result<T> {
    T::from_str(word, false).map_err(|_| {
        let known: Vec<String> = T::value_variants().iter().map(name_of).collect();
        anyhow!("unknown {kind} '{word}': choose from {}", known.join(", "))
    })
}

/// Reads a list such as `2024-12 2026-03`.
pub fn parse_editions(list: &str) -> Result<Vec<Edition>> {
    let editions = list.split_whitespace().map(|word| parse_named("edition", word));
    sorted(editions.collect::<Result<_>>()?)
}

/// Reads a list such as `0 2-4`.
pub fn parse_levels(list: &str) -> Result<Vec<Level>> {
    let mut levels = Vec::new();
    for word in list.split_whitespace() {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let level = |digits: &str| {
            digits.parse::<Level>().ok().filter(|&level| level <= HIGHEST_USER_LEVEL)
        };
        let range = level(first).zip(level(last)).filter(|(first, last)| first <= last);
        let (first, last) = range.with_context(|| {
            format!("'{word}' is no level or range within 0-{HIGHEST_USER_LEVEL}")
        })?;
        levels.extend(first..=last);
    }
    sorted(levels)
}

/// Formats sorted levels in the form that [`parse_levels`] reads.
pub fn level_ranges(levels: &[Level]) -> String {
    let ranges = levels.chunk_by(|level, next| level + 1 == *next).map(|range| match range {
        [first, .., last] => format!("{first}-{last}"),
        _ => listed(range),
    });
    listed(&ranges.collect::<Vec<String>>())
}

fn sorted<T: Ord>(mut list: Vec<T>) -> Result<Vec<T>> {
    ensure!(!list.is_empty(), "the list is empty");
    list.sort();
    list.dedup();
    Ok(list)
}

pub fn listed<T: ToString>(items: &[T]) -> String {
    items.iter().map(T::to_string).collect::<Vec<String>>().join(" ")
}
