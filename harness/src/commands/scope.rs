//! The options that choose editions and levels, for `run` and `bundle`.

use clap::builder::RangedI64ValueParser;
use clap::{Args, value_parser};

use crate::conformance::terms::{Editions, Levels};
use crate::support::scope::{HIGHEST_USER_LEVEL, Level};

#[derive(Args, Debug)]
pub struct ScopeArgs {
    /// The edition to test: 2024-07, 2024-12, 2026-03 or all [default: the profile's edition, or else
    /// 2024-12; for the reference, an edition that suits each case]
    #[arg(long, value_parser = Editions::named)]
    edition: Option<Editions>,
    /// The highest strict level to test. A level above 5 is tested with the cases of level 5
    /// [default: the profile's highest level]
    #[arg(long, value_name = "N", value_parser = level_parser())]
    max_level: Option<Level>,
    /// Test only this strict level
    #[arg(long, value_name = "N", conflicts_with = "max_level", value_parser = level_parser())]
    level: Option<Level>,
}

impl ScopeArgs {
    pub fn editions(&self, by_default: Editions) -> Editions {
        self.edition.unwrap_or(by_default)
    }

    pub fn levels(&self, highest_by_default: Level) -> Levels {
        let highest = self.level.or(self.max_level).unwrap_or(highest_by_default);
        // `wanted` holds the levels to run, and `claimed` is the highest level that the implementation
        // supports. Running fewer levels does not lower `claimed` below the profile's highest level.
        let claimed = Levels::claim(Some(highest)).max(Levels::claim(Some(highest_by_default)));
        Levels { wanted: self.level.unwrap_or(0)..=highest, claimed }
    }
}

fn level_parser() -> RangedI64ValueParser<Level> {
    value_parser!(Level).range(..=i64::from(HIGHEST_USER_LEVEL))
}
