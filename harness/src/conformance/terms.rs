//! The editions and levels at which an implementation is judged.

use std::ops::RangeInclusive;

use anyhow::Result;

use super::case::Case;
use super::profile::Profile;
use crate::support::scope::{self, Edition, HIGHEST_LEVEL, HIGHEST_USER_LEVEL, Level, listed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Editions {
    Only(Edition),
    /// Each case runs at one edition only. That is the default edition if the case applies to it, and
    /// otherwise the last edition of the case.
    Home,
    All,
}

#[derive(Clone, Debug)]
pub struct Levels {
    /// The levels at which cases are run.
    pub wanted: RangeInclusive<Level>,
    /// The highest level that the implementation claims to support. It is never below
    /// `HIGHEST_LEVEL`, the highest level in the specification.
    pub claimed: Level,
}

impl Levels {
    /// Returns all levels that `profile` covers.
    fn of(profile: &Profile) -> Levels {
        Levels { wanted: 0..=profile.highest_level(), claimed: Levels::claim(profile.max_level) }
    }

    /// Returns the highest level that the implementation is taken to support. That is `max_level` if
    /// the user has set it above `HIGHEST_LEVEL`, the specification's highest level. Otherwise it is
    /// `HIGHEST_LEVEL`. A `max_level` of `HIGHEST_USER_LEVEL` means "no limit", and counts as not set.
    pub fn claim(max_level: Option<Level>) -> Level {
        match max_level {
            Some(level @ HIGHEST_LEVEL..HIGHEST_USER_LEVEL) => level,
            _ => HIGHEST_LEVEL,
        }
    }
}

impl Editions {
    /// Parses the value of `--edition`, which is the name of one edition or `all`.
    pub fn named(word: &str) -> Result<Editions> {
        if word == "all" {
            return Ok(Editions::All);
        }
        scope::parse_named("edition", word).map(Editions::Only)
    }

    /// Returns each pair of edition and level at which `case` runs.
    pub fn variants(self, case: &Case, levels: &Levels) -> Vec<(Edition, Level)> {
        let is_wanted = |edition: &&Edition| match self {
            Editions::Only(only) => **edition == only,
            Editions::Home => **edition == case.home_edition(),
            Editions::All => true,
        };
        let own_levels = case.levels_up_to(levels.claimed);
        let mut variants: Vec<(Edition, Level)> = Vec::new();
        for &edition in case.editions.iter().filter(is_wanted) {
            for &level in &own_levels {
                if levels.wanted.contains(&level) && edition.allows(level) {
                    variants.push((edition, level));
                }
            }
        }
        variants
    }

    /// Whether running `case` at these editions and `levels` tests all that `profile` says about it.
    /// The case must run at the profile's edition, and at each of its levels that the profile covers.
    pub fn runs_all_claimed(self, case: &Case, levels: &Levels, profile: &Profile) -> bool {
        let variants = self.variants(case, levels);
        let is_claimed =
            |edition: Edition| profile.edition.is_none_or(|claimed| edition == claimed);
        self.variants(case, &Levels::of(profile)).iter().all(|claimed| variants.contains(claimed))
            && variants.iter().any(|&(edition, _)| is_claimed(edition))
    }
}

/// Returns the reason for skipping `case` when it applies to none of the chosen editions and levels.
pub fn out_of_scope(case: &Case) -> String {
    let (levels, editions) = (listed(&case.levels), listed(&case.editions));
    let scope = format!("only for levels {levels} of editions {editions}");
    match case.unknown_level {
        Some(level) => format!("{scope}, and for a program that lacks level {level}"),
        None => scope,
    }
}
