//! The editions and levels at which an implementation is judged.

use super::case::Case;
use super::profile::Profile;
use crate::support::scope::{Edition, Level, listed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Editions {
    Only(Edition),
    /// Each case once, at its home edition.
    Home,
    All,
}

impl Editions {
    /// The ways in which `case` is run.
    pub fn variants(self, case: &Case, levels: &[Level]) -> Vec<(Edition, Level)> {
        let is_wanted = |edition: &&Edition| match self {
            Editions::Only(only) => **edition == only,
            Editions::Home => **edition == case.home_edition(),
            Editions::All => true,
        };
        let editions = case.editions.iter().filter(is_wanted);
        let pairs =
            editions.flat_map(|&edition| case.levels.iter().map(move |&level| (edition, level)));
        pairs.filter(|&(edition, level)| levels.contains(&level) && edition.allows(level)).collect()
    }

    /// Whether `case` is run at each level that `profile` claims, and at its edition.
    pub fn runs_all_claimed(self, case: &Case, levels: &[Level], profile: &Profile) -> bool {
        let claimed_levels: Vec<Level> = (0..=profile.highest_level()).collect();
        let is_claimed =
            |edition: Edition| profile.edition.is_none_or(|claimed| edition == claimed);
        self.variants(case, &claimed_levels).iter().all(|(_, level)| levels.contains(level))
            && self.variants(case, levels).iter().any(|&(edition, _)| is_claimed(edition))
    }
}

/// Why `case` is skipped if it has no variant.
pub fn out_of_scope(case: &Case) -> String {
    format!("only for levels {} of editions {}", listed(&case.levels), listed(&case.editions))
}
